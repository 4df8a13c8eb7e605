"""The posterior predictive map: one UD for each draw, summarised cell by cell."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.executors import require_executor
from bayes_issa.core.seeds import resolve_seed
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.model.design.design import Design
from bayes_issa.space_use.maps import cost
from bayes_issa.space_use.maps import doubts as trust
from bayes_issa.space_use.maps.accumulation import Draws, gather_draws
from bayes_issa.space_use.maps.bands import fingerprint, summarise
from bayes_issa.space_use.maps.class_use import ClassTally
from bayes_issa.space_use.maps.description import (
    Findings,
    finished_map,
    solver_findings,
    use_moved_by,
    walker_findings,
)
from bayes_issa.space_use.maps.equation_engine import EquationEngine, equation_size
from bayes_issa.space_use.maps.extrapolation import Extrapolation
from bayes_issa.space_use.maps.noise import remove_noise
from bayes_issa.space_use.maps.options import SIMULATOR, MapOptions
from bayes_issa.space_use.maps.plan import Ground, Plan, Tracked
from bayes_issa.space_use.maps.planning import make_plan
from bayes_issa.space_use.maps.recipe import Recipe, with_recipe
from bayes_issa.space_use.maps.solutions import NEARLY_ALL_IMPROPER, PILOTS, Animal, Engine, Size
from bayes_issa.space_use.maps.walker_engine import WalkerEngine, walker_size
from bayes_issa.space_use.master_equation.motion import Motion
from bayes_issa.space_use.scene.schedule import Moment
from bayes_issa.space_use.scene.terms import kernel_of

type Coefficients = Callable[[int, int], tuple[Floats, Mapping[str, np.ndarray]]]

_NOTABLE_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Subject:
    """Whose map it is.

    Attributes
    ----------
    coefficients
        Takes a number of draws, to be spread evenly over the `most_draws` that there are, and an
        attempt: after 0, each has other animals of the same draws. Gives coefficients
        ``[draws, animals, columns]``, and each trait's values ``[draws, animals]``.
    name
        For a sentence.
    """

    design: Design
    coefficients: Coefficients
    most_draws: int
    name: str = "an animal"
    tracked: Tracked = field(default_factory=Tracked)


def posterior_ud(
    subject: Subject,
    land: Landscape,
    options: MapOptions,
    like: Recipe | None = None,
    **old: object,  # TEMPORARY
) -> xr.Dataset:
    """Average the UDs of each draw's animals, and summarise over the draws. See `Fit.ud`."""
    options = replace(options, **old)  # TEMPORARY
    seed, executor, progress = resolve_seed(options.seed), options.executor, options.progress
    require_executor(executor)
    most = subject.most_draws
    if like and not (
        like.size.draws <= most
        and like.draws_id == fingerprint(*subject.coefficients(like.size.draws, 0))
    ):
        raise BayesIssaError(
            "like= is a map of another fit, so its draws are not this one's. To compare two "
            "fits, give both maps the same bounds= and resolution=, and use ud_distance."
        )
    if options.draws is not None and options.draws > most:
        raise BayesIssaError(f"draws={options.draws}, but the fit has only {most}. Ask for fewer.")
    trial = _herds(*subject.coefficients(min(cost.MOST_DRAWS, most), 0))
    herd = len(trial[0])
    # The first few are spread over the posterior and the herd.
    order = np.argsort(np.arange(len(trial)) % max(len(trial) // PILOTS, 1), kind="stable")
    pilots = [trial[draw][count % herd] for count, draw in enumerate(order)]
    length = _baseline_length(subject.design, pilots[:PILOTS], 0.9 if options.steps else 0.5)
    frame = like.size.frame if like else None
    plan = make_plan(subject.design, land, options, subject.tracked, length=length, frame=frame)
    plan.require_values(pilots[0].traits)

    grounds = _Grounds(plan, pilots[0])
    sizing = walker_size if grounds.engine_name == SIMULATOR else equation_size
    size = like.size if like else sizing(plan, grounds.first(), pilots, herd, most)
    chosen = subject.coefficients(size.draws, 0)
    herds = _herds(*chosen)
    alike = len({tuple(plan.whose(a.traits).values()) for own in herds for a in own}) == 1
    draws = gather_draws(
        plan,
        size.frame,
        herds,
        lambda whose: grounds.prepare(whose, size, tallied=alike),
        spares=lambda attempt: subject.coefficients(size.draws, attempt)[0],
        noisy=grounds.engine_name == SIMULATOR,
        seed=seed,
        executor=executor,
        progress=progress,
    )
    if len(draws.kept) < 2:
        raise BayesIssaError(NEARLY_ALL_IMPROPER)

    found = _summary(plan, size, draws, grounds, herd)
    found.attrs["draws_id"] = fingerprint(*chosen)
    found.bands["use"] = draws.maps
    ud = finished_map(plan, size.frame, subject.name, found)
    ud = with_recipe(ud.assign_coords(draw=draws.kept * most // size.draws), plan, size)
    return grounds.tally.added_to(ud, draws.classes) if grounds.tally else ud


class _Grounds:
    """Reads each ground when its turn comes, and keeps what there is to say of them all."""

    def __init__(self, plan: Plan, animal: Animal) -> None:
        self._plan, self._whose = plan, plan.whose(animal.traits)
        self._ground: Ground | None = plan.ground(self._whose)
        self.engine_name, self.why = plan.engine(self._ground.sites)
        self.extrapolation = Extrapolation(plan.options.extrapolate)
        self.doubts: list[str] = []
        self.count = 0
        self.tally: ClassTally | None = None

    def first(self) -> Ground:
        assert self._ground is not None
        return self._ground

    def prepare(self, whose: Moment, size: Size, *, tallied: bool) -> tuple[Ground, Engine]:
        plan, kept, self._ground = self._plan, self._ground, None
        ground = kept if kept and whose == self._whose else plan.ground(whose)
        self.count += 1
        start = plan.start(size.frame, ground.sites)
        self.doubts += start.doubts if start else ()
        self.extrapolation.add(ground.sites, size.frame, plan.inside)
        if self.engine_name == SIMULATOR:
            return ground, WalkerEngine(plan, ground, size, start)
        engine = EquationEngine(plan, ground, size, start, tallied=tallied)
        self.tally = engine.tally
        return ground, engine


def _summary(plan: Plan, size: Size, draws: Draws, grounds: _Grounds, herd: int) -> Findings:
    prob, kept = plan.options.prob, len(draws.kept)
    noise = None if draws.differences is None else remove_noise(draws.maps, draws.differences)
    bands = summarise(draws.maps, prob)
    error = use_moved_by(bands["sd"] / math.sqrt(kept))
    averaged = f", each the average of {herd} animals" if herd > 1 else ""
    sentences = [
        f"Its mean, sd and {100 * prob:g}% band come from {kept} draws{averaged}.",
        f"With endless draws, about {error:.1%} of the mean's use would lie in other cells.",
    ]
    if noise and noise.swamps:
        bands |= {name: np.full(bands["mean"].shape, np.nan) for name in ("sd", "lower", "upper")}
    attrs = {
        "draws": kept,
        "improper_draws": size.draws - kept,
        "improper_animals": draws.replaced,
        "prob": float(prob),
        "sampling_error": error,
    }
    doubts = [*grounds.doubts, *trust.draws_doubts(kept, size.draws, prob)]
    doubts += trust.herd_doubts(draws.replaced, kept * herd)
    if unheld := [key for key in plan.keys if key not in plan.held and grounds.count > 1]:
        sentences.append(
            f"Animals take the layers and centre of a tracked one, by {quoted(unheld)}."
        )
    else:
        sentences.append(_describe_outliers(bands))
    found = Findings(bands, [*sentences, grounds.why], doubts, attrs)
    found.within = float(draws.within.mean())
    if noise:
        walker_findings(found, size, draws.notes, draws.variance, noise)
    else:
        solver_findings(found, plan, draws.notes, size.frame.resolution / size.effort)
    grounds.extrapolation.report(found, draws.notes, whole=plan.inside is None)
    return found


def _herds(betas: Floats, traits: Mapping[str, np.ndarray]) -> list[list[Animal]]:
    if not np.isfinite(betas).all():
        raise BayesIssaError("Some draws of the coefficients are not finite. Fit the model again.")

    def animal(draw: int, number: int) -> Animal:
        given = {name: values[draw, number] for name, values in traits.items()}
        own = {n: str(v) if isinstance(v, str) else float(v) for n, v in given.items()}
        return Animal(betas[draw, number], own, number)

    return [[animal(draw, k) for k in range(betas.shape[1])] for draw in range(len(betas))]


def _baseline_length(design: Design, animals: list[Animal], quantile: float) -> float:
    """A rough mean length for the margin, with each interaction at the centre of its data."""
    kernel, lengths = kernel_of(design), []
    for animal in animals:
        slopes = kernel.fixed_coefficients
        for column, beta in zip(design.columns, animal.beta, strict=True):
            split = column.movement
            if split and split.length in slopes and not split.turn:
                centres = dict(zip(column.factors, column.centres, strict=True))
                slopes[split.length] += beta * math.prod(centres[f] for f in split.others)
        motion = Motion(kernel, {name: np.array(slope) for name, slope in slopes.items()})
        lengths += [motion.mean_length] if motion.is_proper else []
    return float(np.quantile(lengths, quantile)) if lengths else 0.0


def _describe_outliers(bands: Mapping[str, Floats]) -> str:
    """Point out hot spots of the mean that most draws do not have."""
    share = bands["mean"][bands["sd"] > 2 * bands["mean"]].sum()
    if share < _NOTABLE_SHARE:
        return ""
    return (
        f"Cells whose sd is over twice their mean hold {share:.1%} of use: a few draws crowd "
        "there, often at a covariate's extreme. Compare level='typical', or take the log of a "
        "skewed covariate."
    )
