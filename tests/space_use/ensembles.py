"""Maps of given draws, without a fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

import bayes_issa as bi
from bayes_issa.model.design.from_labels import design_from_labels
from bayes_issa.movement.kernel import Kernel
from bayes_issa.space_use.maps.ensemble import Subject, posterior_ud
from bayes_issa.space_use.maps.options import MapOptions
from bayes_issa.space_use.maps.plan import Tracked

# Steps cover a small map evenly, so that each UD is just the weights.
EVEN = Kernel(None, None, fixed_length=bi.Gamma(2, 1e7))


def make_design(labels, kernel=EVEN, **learnt):
    design = design_from_labels(labels, kernel, pd.Timedelta("6h"))
    variables = (replace(v, **learnt.get(v.name, {})) for v in design.variables)
    return replace(design, variables=tuple(variables))


def run(design, betas, land, conditions=None, tracked=None, **options):
    betas = np.asarray(betas, float)
    betas = betas.reshape(len(betas), -1, len(design.columns))
    subject = Subject(
        design,
        lambda n, _: (betas[:n], {name: v[:n] for name, v in (conditions or {}).items()}),
        len(betas),
        "an animal",
        tracked or Tracked(),
    )
    options = MapOptions(**{"prob": 0.5} | options, seed=1, progress=False)
    return posterior_ud(subject, land, options)
