"""Draws of the posterior that a quadratic likelihood gives, to propose to the exact one."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayes_issa.core.arrays import Floats
from bayes_issa.core.parallel import map_on
from bayes_issa.fit.samplers.approximation import Approximation, Quadratic
from bayes_issa.fit.samplers.gaussian import chain_kernel
from bayes_issa.fit.samplers.gaussian.layout import Layout
from bayes_issa.fit.samplers.mixing import array_stats
from bayes_issa.model.hierarchy.correlation import LKJ_ETA
from bayes_issa.model.hierarchy.effects import Hierarchy
from bayes_issa.model.hierarchy.link import FREEDOM

CHAINS = 4
_HARMLESS_EXCESS, _LEAST_FREEDOM = 0.3, 3
# Each wide variable costs a share of the draws. Under Student-t slopes, any member may stray.
_MOST_WIDE = (10, 40)
_SPARED_BY_EXCESS, _MOST_SPARED = 0.1, 0.75  # of the precision of a prior


@dataclass(frozen=True)
class Pairs:
    """Draws, which take turns among the chains, each with two mirrored ones of ``x[side, draw]``.

    Attributes
    ----------
    entries
        ``[draw, entry]`` of the levels' factors.
    log_weights
        ``[draw, variable]``, for the wider tails that were given to those of `Chains.wide`.
    of_priors
        The log weight of each draw for the looser priors of sigmas.
    """

    entries: Floats
    x: Floats
    log_weights: Floats
    of_priors: Floats


class Chains:
    """Markov chains that go on from where they last stopped.

    Attributes
    ----------
    mirrored
        The effect whose members, with all that is in them, are independent given the rest.
    wide
        The variables that are drawn from a Student's t in place of a normal.
    """

    def __init__(
        self, hierarchy: Hierarchy, approximation: Approximation, rng: np.random.Generator
    ) -> None:
        self._hierarchy, self._layout = hierarchy, (layout := approximation.layout)
        self._laws, self._rngs = _laws(hierarchy, layout), rng.spawn(CHAINS)
        self._factors = np.stack([layout.factors(approximation.spreads)] * CHAINS)
        self._weights = np.ones((CHAINS, layout.size))
        blocks, estimated = self._laws.kinds[..., chain_kernel.BLOCK], self._laws.precisions > 0
        self._kept = np.tril(blocks[..., None] == blocks[:, None]) & estimated[..., None]

        effects, depth = hierarchy.effects, hierarchy.effects.index(hierarchy.animals)
        if not all(effects[depth] in hierarchy.above(effect) for effect in effects[depth + 1 :]):
            depth = len(effects) - 1
        self.mirrored = effects[depth]
        self._members = sum(len(each.members) for each in effects[depth:] if each.terms.any())
        self.wide, self._freedom = np.empty(0, int), np.empty(0)
        self._spared = np.zeros_like(self._laws.precisions)

    def widen(self, excess: Floats) -> None:
        """Give heavier tails to the variables whose log density has an `excess` at three sds."""
        excess = np.nan_to_num(excess).clip(0, 100)
        harmless = np.sort(excess)[: -_MOST_WIDE[self._hierarchy.has_heavy_tails]].max(
            initial=_HARMLESS_EXCESS
        )
        self.wide = np.flatnonzero(excess > harmless)
        # There a t with n degrees of freedom has an excess of roughly 6 / n over the normal.
        self._freedom = np.maximum(6 / (excess[self.wide] - harmless), _LEAST_FREEDOM)
        # Such members let their sigma be larger than a normal would, so its prior is loosened too.
        for spared, level in zip(self._spared, self._layout.filled, strict=True):
            total = _SPARED_BY_EXCESS * excess[level.places].sum(axis=0) * (level.sharing == 1)
            spared[: len(total)] = np.minimum(total, _MOST_SPARED)[level.order]
        self._spared *= self._laws.precisions
        self._laws.precisions[:] -= self._spared

    def draw(self, quadratic: Quadratic, each: int, sweeps: int = 1) -> Pairs:
        """So many for `each` chain, so many `sweeps` apart."""
        layout, kept = self._layout, np.flatnonzero(self._kept)
        given = layout.panels, self._laws, layout.values(quadratic.information, quadratic.linear)

        def run(chain: int) -> tuple[Floats, Floats, Floats]:
            rng, state = self._rngs[chain], (self._factors[chain], self._weights[chain])
            normals = rng.standard_normal((each, layout.size))
            log_weights = self._widen_tails(normals, rng)
            options = sweeps, self._members, normals, kept, rng
            entries, x = np.empty((each, len(kept))), np.full((2, each, layout.size + 1), -1.0)
            chain_kernel.advance(*given, *state, *options, entries, x)
            return entries, x[..., :-1].swapaxes(0, 1), log_weights

        parts = zip(*map_on(run, range(CHAINS)), strict=True)
        entries, x, log_weights = (np.concatenate(np.stack(part, axis=1)) for part in parts)
        of_priors = np.square(entries) @ self._spared[np.nonzero(self._kept)[:2]] / -2
        return Pairs(entries, x.swapaxes(0, 1), log_weights, of_priors)

    def spreads(self, entries: Floats) -> dict[str, Floats]:
        """The posterior's ``smooth_sd``, sigmas and dependences, ``[draw, each]``."""
        hierarchy, layout, found = self._hierarchy, self._layout, dict[str, Floats]()
        levels, rows, columns = np.nonzero(self._kept)
        for number, level in enumerate(layout.filled):
            own, rank = levels == number, np.argsort(level.order)
            sigma = np.sqrt(np.square(entries[:, own]) @ (rows[own, None] == rank))
            shares, firsts = np.unique(level.shares, return_index=True)
            distinct = sigma[:, firsts[shares >= 0]]
            if not (hierarchy.has_spread and (depth := layout.levels.index(level))):
                found |= {"smooth_sd": distinct} if own.any() else {}
                continue
            effect = hierarchy.effects[depth - 1]
            found[effect.variable("sigma")] = sigma
            if any(hierarchy.design.columns[term].smooth for term in level.terms):
                found[effect.variable("sigma") + "_shared"] = distinct
            if effect.correlation:
                lower = np.zeros((len(entries), len(rank), len(rank)))
                lower[:, level.order[rows[own]], level.order[columns[own]]] = entries[:, own]
                found[effect.variable("dependence")] = effect.correlation.dependence(lower)
        return found

    def efficiency(self, entries: Floats) -> float:
        """The least share of independent draws that the spreads are worth."""
        if not entries.size:
            return 1.0
        draws = np.hstack(list(self.spreads(entries).values()))
        draws = draws.reshape(-1, CHAINS, draws.shape[1])
        ess = array_stats().ess(draws, method="mean", chain_axis=1, draw_axis=0)
        return float(min(np.nan_to_num(ess, nan=1).min() / len(entries), 1))

    def _widen_tails(self, normals: Floats, rng: np.random.Generator) -> Floats:
        """Replace the `wide` ones, and return the log of the normal density over the t's."""
        normals[:, self.wide] = t = rng.standard_t(self._freedom, (len(normals), len(self.wide)))
        return ((self._freedom + 1) * np.log1p(t**2 / self._freedom) - t**2) / 2


def _laws(hierarchy: Hierarchy, layout: Layout) -> chain_kernel.Laws:
    kinds = np.full((len(layout.filled), len(layout.mean), 6), -1)
    precisions, places, ties = np.zeros(kinds.shape[:2]), _numbered(layout), []
    for number, level in enumerate(layout.filled):
        order, count = level.order, len(level.terms)
        blocks, tails = np.arange(count), np.full(count, -1)
        if depth := layout.levels.index(level):
            effect = hierarchy.effects[depth - 1]
            tails = effect.tails[level.terms]
            for first, second in effect.correlation.pairs if effect.correlation else ():
                blocks[second] = blocks[first]
        mates = blocks[order, None] == blocks[order]
        own = level.shares[order], blocks[order], tails[order], mates.sum(1), np.triu(mates).sum(1)
        sharing = level.sharing
        precisions[number, :count] = ((level.shares >= 0) / level.scale**2 / sharing)[order]
        span = slice(level.places.min(), level.places.max() + 1)
        ties.append(places[span, span].sorted_indices())
        alone = (sharing[order] == 1) & (level.shares[order] >= 0) & (mates.sum(axis=1) == 1)
        alone &= ties[-1].nnz == level.places.size * count
        kinds[number, :count] = np.transpose([*own, alone])
    starts = np.r_[0, np.concatenate([np.diff(own.indptr) for own in ties]).cumsum()]
    others = np.concatenate([own.indices for own in ties]).astype(np.int64)
    where = np.concatenate([own.data for own in ties]).astype(np.int64) - 1
    return chain_kernel.Laws(kinds, precisions, starts, others, where, LKJ_ETA, float(FREEDOM))


def _numbered(layout: Layout) -> sparse.csr_array:
    """The place of each entry among the panels' values, from 1."""
    return layout.matrix(np.arange(layout.panels.members[-1, 2] + 1) + 1.0)
