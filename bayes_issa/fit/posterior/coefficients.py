"""The animals that stand behind each posterior draw, at one level."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special
from scipy.stats import qmc

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.seeds import stream
from bayes_issa.fit.posterior.levels import OF_POPULATION
from bayes_issa.fit.posterior.study import Study
from bayes_issa.fit.posterior.summaries import spread_factor, tier_suffixes
from bayes_issa.fit.samplers.own_estimates import student_widening
from bayes_issa.model.hierarchy.link import (
    FREEDOM,
    T_SCALE,
    Link,
    baseline_lengths,
    heavy_tailed,
    user_coefficients,
)

POPULATION_ANIMALS = 32
# A quantile. Beyond it the spread of a few animals overflows, and hardly moves a 95% interval.
_WIDEST_SPREAD = 0.99
_WILD_SPREAD = 4.0  # an sd of the log of the mean step

OTHER_METHOD = "Merge classes or remove the term, or use method='nuts'."


class Coefficients(NamedTuple):
    """Those of a level, in the user's units.

    Attributes
    ----------
    betas
        ``[draw, animal, term]``. Only ``"population"`` has more than one animal.
    like, traits
        ``[draw, animal]``: the tracked animal whose traits each has, and those by name. The
        typical animal has none.
    """

    betas: Floats
    like: Ints | None
    traits: dict[str, np.ndarray]


def vanishing_terms(study: Study, held: Collection[str] = ()) -> Bools:
    """``[animal, term]``: the columns that an animal's traits, unless `held`, make 0 anywhere."""
    traits = {name: value for name, value in study.trait_values.items() if name not in held}
    vanishing = np.zeros((len(study.animals), len(study.design.columns)), bool)
    for term, column in enumerate(study.design.columns):
        for factor in column.factors:
            if set(factor.variables) <= set(traits):
                vanishing[:, term] |= factor.evaluate(traits) == 0
    return vanishing


def require_estimate(
    posterior: xr.Dataset, study: Study, level: str, held: Collection[str] = ()
) -> None:
    """Refuse a level for which maximum likelihood found no walk, with some values `held`."""
    if level in OF_POPULATION or "theta" not in posterior:
        lacking = posterior["mu"].isnull().any(["chain", "draw"]).to_numpy()
    else:
        own = posterior[["beta", "theta"]].sel(id=level).isnull().any(["chain", "draw"])
        lacking = own["beta"].to_numpy() & ~vanishing_terms(study, held)[study.animals.index(level)]
        lacking |= own["theta"].to_numpy() & (Link.of(study.design).gain != 0)
    if lacking.any():
        raise BayesIssaError(
            f"level='{level}' has no estimate, or no proper step-length distribution: maximum "
            f"likelihood left {quoted(np.array(study.design.labels)[lacking], 5)} empty, and "
            f"fit.diagnose() says why. {OTHER_METHOD}"
        )
    kernel = study.design.kernel
    if study.method == "two-stage" and level in ("new", "population") and kernel and kernel.family:
        means = posterior["theta"].mean(["chain", "draw"]).to_numpy()
        logs = np.log(baseline_lengths(study.design, means).mean)
        logs = logs[np.isfinite(logs)]
        if len(logs) > 1 and logs.std(ddof=1) * _widths(len(logs), _WIDEST_SPREAD) > _WILD_SPREAD:
            raise BayesIssaError(
                f"The {len(logs)} animals of this two-stage fit leave their spread so open that a "
                "fresh one's steps could be thousands of times as long as theirs. Give "
                "level='typical' or an animal's id, or use method='nuts'."
            )


def level_draws(
    posterior: xr.Dataset, study: Study, level: str, picks: Ints, seed: int
) -> tuple[Floats, Ints | None]:
    """Coefficients ``[pick, animal, term]``, and the tracked animal whose traits each one has."""

    def picked(draws: Any) -> Floats:
        return np.reshape(draws, (-1, *draws.shape[2:]))[picks]

    tracked, terms = posterior.sizes["id"], posterior.sizes["term"]
    if level not in OF_POPULATION:
        index = posterior["id"].to_numpy().tolist().index(level)
        betas = picked(posterior["beta"].to_numpy()[:, :, [index]])
        betas = np.where(np.isnan(betas) & vanishing_terms(study)[index], 0, betas)
        return betas, np.full(betas.shape[:2], index)
    mu = picked(posterior["mu"].to_numpy())[:, None]
    if level == "typical":
        return user_coefficients(study.design, mu), None

    rng, varies = stream(seed, "animals of the map"), study.pooling == "partial"
    suffixes = tier_suffixes(study)
    width = terms * max(len(suffixes), 1)  # a fresh animal is in a fresh group too
    if level == "population" and (varies or study.traits):
        # The same animals in every draw, so that the band holds only posterior uncertainty.
        herd = POPULATION_ANIMALS
        if "id" in study.traits:  # or else some home ranges would count double, or not at all
            herd = tracked * math.ceil(herd / tracked)
        normals = _even_normals(width, herd, rng)[None]
        like = _even_animals(study, tracked, herd, rng)[None]
    else:
        # Each is a fair draw, but together they cover the tails evenly, which steadies the mean.
        shares = qmc.LatinHypercube(width, rng=rng).random(len(picks))
        normals = special.ndtri(shares.clip(1e-9))[:, None]
        like = _even_animals(study, tracked, len(picks), rng)[:, None]
    factors = [picked(spread_factor(posterior, study, suffix)) for suffix in suffixes]
    factor = np.concatenate(factors, axis=-1) if varies else np.zeros((terms, terms))
    if study.method == "two-stage":
        mu, factor = _with_unknown_spread(posterior, study, picks, mu, factor)
    betas = fresh_animals(study, mu, factor, normals)
    return betas, np.broadcast_to(like, betas.shape[:2])


def fresh_animals(study: Study, mu: Floats, factor: Floats, normals: Floats) -> Floats:
    """The user's coefficients of animals that lie ``normals[..., animal, :]`` away from `mu`."""
    if (heavy := heavy_tailed(study.design, study.slopes)).any():
        student = T_SCALE * special.stdtrit(FREEDOM, special.ndtr(normals))
        normals = np.where(np.pad(heavy, (0, normals.shape[-1] - len(heavy))), student, normals)
    return user_coefficients(study.design, mu + normals @ factor.mT)


def _with_unknown_spread(
    posterior: xr.Dataset, study: Study, picks: Ints, mu: Floats, factor: Floats
) -> tuple[Floats, Floats]:
    """Give each draw of a two-stage fit its own spread, so that a new animal is Student's t."""
    counts = posterior["theta"].isel(chain=0, draw=0).count("id").to_numpy().clip(2)
    even = qmc.LatinHypercube(1, rng=stream(study.settings.get("seed", 0), "spreads"))
    shares = even.random(posterior.sizes["draw"])[picks].clip(max=_WIDEST_SPREAD)
    widths = _widths(counts, shares)
    mean = posterior["mu"].mean(["chain", "draw"]).to_numpy()
    errors = (mu - mean) / student_widening(counts)
    return mean + widths[:, None] * errors, widths[..., None] * factor


def _widths(counts: Ints | int, shares: Floats | float) -> Floats:
    """Quantiles of a population's sd, over that of a sample of `counts` animals."""
    return np.sqrt((counts - 1) / special.chdtri(counts - 1, shares))


def _even_normals(terms: int, count: int, rng: np.random.Generator) -> Floats:
    """Standard normals that are evenly spread, with a mean of exactly 0 and an sd of 1."""
    shares = qmc.Sobol(terms, rng=rng).random_base2(math.ceil(math.log2(count)))[:count]
    normals = special.ndtri(shares.clip(1e-6))
    return (normals - normals.mean(axis=0)) / normals.std(axis=0)


def _even_animals(study: Study, tracked: int, count: int, rng: np.random.Generator) -> Ints:
    """Tracked animals, in random order, whose traits are in the same proportions as all's."""
    ranked = np.lexsort([np.arange(tracked), *map(np.asarray, study.traits.values())])
    return rng.permutation(
        ranked[((np.arange(count) + rng.random()) * tracked / count).astype(int)]
    )
