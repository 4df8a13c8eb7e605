"""The analyses that a model file can ask for beside its own: [ranking], [radius] and [rsa]."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from bayes_issa.cli.messages import say
from bayes_issa.cli.model_file.advice import naming_keys
from bayes_issa.cli.model_file.layers import load_landscape
from bayes_issa.cli.model_file.schema import ModelFile
from bayes_issa.cli.output.results import Result
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.core.folder import Writer
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.data.strata.strata import Strata
from bayes_issa.data.tables.spreadsheet import write_csv
from bayes_issa.expressions.calls import MEMORY_CALLS
from bayes_issa.fit.companions.radius import choose_radius, with_radius
from bayes_issa.fit.companions.rank_step_lengths import rank_step_lengths
from bayes_issa.fit.companions.rsa import fit_rsa

OTHER_RADIUS = FindingKind(
    "other-radius",
    "caution",
    "coefficients",
    "The fit gives '{layer}' a radius of {radius:g} m, but the data put it at {lower:.0f} to "
    "{upper:.0f} m.",
    "Set {key} = {median:.0f} there, and run again.",
)


def other_analyses(
    file: ModelFile, path: Path, strata: Strata, land: Landscape
) -> dict[str, Writer]:
    """Compute each table that was asked for, and give its writer by the name of its file."""
    tables = {}
    if file.ranking is not None:
        with naming_keys("ranking"):
            tables[Result.RANKING] = ranks = rank_step_lengths(strata, **file.ranking.given())
        say(f"Families of step length, best first: {', '.join(ranks['step_length'][:4])}")
    if file.radius is not None:
        tables[Result.RADIUS] = _radii(file, path, strata)
    if file.rsa is not None:
        with naming_keys("rsa"):
            tables[Result.RSA] = fit_rsa(strata, land, **file.rsa.given())
    return {name: partial(write_csv, table) for name, table in tables.items()}


def _radii(file: ModelFile, path: Path, strata: Strata) -> pd.DataFrame:
    assert file.radius is not None
    assert file.model is not None
    if file.model.given("states").get("states", 1) > 1:
        raise BayesIssaError("[radius] needs a model without states. Estimate it in such a run.")
    name = file.radius.layer
    options = file.model.given("formula", "step_length", "turning", "pooling", "priors")
    options |= file.radius.given(without=("layer",))
    layers: str | Callable[[float], dict[str, Layer]]
    if name in MEMORY_CALLS and name not in file.layers:
        layers, key, fitted = name, "radius", with_radius(options["formula"], name, 1)[1]
    else:
        layers, key, fitted = _by_radius(file, path, name)
    with naming_keys("radius"):
        table = choose_radius(strata, layers=layers, **options)
    say(table.attrs["description"])
    points = dict(zip(table["point"][:3], table["radius"][:3], strict=True))
    if not points["lower"] <= fitted <= points["upper"]:
        warn(OTHER_RADIUS(layer=name, radius=fitted, key=key, **points))
    return table


def _by_radius(
    file: ModelFile, path: Path, name: str
) -> tuple[Callable[[float], dict[str, Layer]], str, float]:
    """The layers that change with a radius, the key that sets it, and its value in the file."""
    if name not in (able := [n for n, k in file.layers.items() if k.radius or k.mean_within]):
        raise BayesIssaError(
            f"[radius] has layer = '{name}', but needs one with 'influence' or 'mean_within'. "
            f"[layers] has {quoted(able) or 'none'}."
        )
    key = "radius" if file.layers[name].radius else "mean_within"
    fitted = getattr(file.layers[name], key)

    def landscape(radius: float) -> Landscape:
        layers = file.layers | {name: file.layers[name].model_copy(update={key: radius})}
        return load_landscape(file.model_copy(update={"layers": layers}), path)

    # That layer, and all that are made from it.
    one, other = landscape(fitted), landscape(fitted * 1.001)
    changing = [n for n in one if one[n].recipe != other[n].recipe]

    def layers(radius: float) -> dict[str, Layer]:
        return {n: layer for n, layer in landscape(radius).items() if n in changing}

    return layers, key, fitted
