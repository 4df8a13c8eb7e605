"""What ``run`` makes of a fit alone."""

import hashlib
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bayes_issa.cli.output.results import Result
from bayes_issa.core.folder import Writer
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.field.results import field_map
from bayes_issa.fit.posterior.summaries import MOVEMENT_COLUMNS
from bayes_issa.space_use.products.geotiff import write_geotiff


def fit_tables(fit: Fit) -> dict[str, pd.DataFrame]:
    """By the name of their file."""
    kernel = fit.posterior.design.kernel
    moves = kernel is not None and kernel.main_terms
    movement = fit.movement() if moves else pd.DataFrame(columns=list(MOVEMENT_COLUMNS))
    return {Result.SUMMARY: fit.summary(), Result.MOVEMENT: movement}


def field_files(fit: Fit) -> dict[str, Writer]:
    """The spatial field, if it can be placed. One by animal has each one's mean and sd as bands."""
    term, ids = fit.posterior.design.field, fit.posterior.animals
    if not (term and fit.posterior.study.crs):
        return {}
    if not term.by_animal or len(ids) == 1:
        return {Result.FIELD: partial(write_geotiff, fit.spatial_field())}
    maps = {name: field_map(fit.posterior, name, 0.95, whole=True) for name in ids}
    attrs = maps[ids[0]].attrs | {"description": f"This is {term.label}, for each animal."}
    bands = {f"{band} of {name}": maps[name][band] for name in ids for band in ("mean", "sd")}
    return {Result.FIELD: partial(write_geotiff, xr.Dataset(bands, attrs=attrs))}


def draws_mark(fit: Fit) -> str:
    """A checksum that tells one fit from another."""
    draws = fit.posterior.draws["beta"].transpose("chain", "draw", "id", "term").to_numpy()
    return hashlib.sha256(np.ascontiguousarray(draws, "<f8").data).hexdigest()
