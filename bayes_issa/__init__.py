"""Hierarchical Bayesian integrated step-selection analysis (Avgar et al. 2016)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayes_issa import plot
    from bayes_issa.checks.comparison import compare
    from bayes_issa.checks.control_count import control_sensitivity
    from bayes_issa.checks.cross_validation import cross_validate
    from bayes_issa.checks.estimable import estimability
    from bayes_issa.checks.leave_one_out import loo
    from bayes_issa.checks.lineups import lineup
    from bayes_issa.checks.predictive import predictive_check
    from bayes_issa.checks.prior_scaling import prior_sensitivity
    from bayes_issa.checks.serial import serial_dependence
    from bayes_issa.checks.used_habitat import habitat_calibration
    from bayes_issa.core.errors import BayesIssaError, BayesIssaWarning
    from bayes_issa.data.habitat.features import Features
    from bayes_issa.data.habitat.landscape import Landscape
    from bayes_issa.data.habitat.layer import Layer
    from bayes_issa.data.strata.controls import make_strata
    from bayes_issa.data.strata.imported import read_strata
    from bayes_issa.data.strata.strata import Strata
    from bayes_issa.data.telemetry.reader import read_tracks
    from bayes_issa.data.telemetry.steps import Steps, make_steps
    from bayes_issa.data.telemetry.tracks import Tracks
    from bayes_issa.datasets import example_data
    from bayes_issa.fit.fit import Fit, load_fit
    from bayes_issa.fit.model import Model
    from bayes_issa.fit.rank_step_lengths import rank_step_lengths
    from bayes_issa.fit.rsa import fit_rsa
    from bayes_issa.movement.lengths import Exponential, Gamma, HalfNormal, LogNormal
    from bayes_issa.movement.proposals import Uniform
    from bayes_issa.movement.turns import VonMises
    from bayes_issa.report.page import write_report
    from bayes_issa.space_use.maps.process import Process
    from bayes_issa.space_use.products.change import ud_change
    from bayes_issa.space_use.products.deciles import deciles
    from bayes_issa.space_use.products.distance import ud_distance
    from bayes_issa.space_use.products.geotiff import write_geotiff
    from bayes_issa.space_use.products.isopleths import core_probability, isopleths
    from bayes_issa.space_use.products.netcdf import write_netcdf
    from bayes_issa.space_use.products.shares import use_within

__version__ = "0.2.0"

__all__ = [
    "BayesIssaError",
    "BayesIssaWarning",
    "Exponential",
    "Features",
    "Fit",
    "Gamma",
    "HalfNormal",
    "Landscape",
    "Layer",
    "LogNormal",
    "Model",
    "Process",
    "Steps",
    "Strata",
    "Tracks",
    "Uniform",
    "VonMises",
    "compare",
    "control_sensitivity",
    "core_probability",
    "cross_validate",
    "deciles",
    "estimability",
    "example_data",
    "fit_rsa",
    "habitat_calibration",
    "isopleths",
    "lineup",
    "load_fit",
    "loo",
    "make_steps",
    "make_strata",
    "plot",
    "predictive_check",
    "prior_sensitivity",
    "rank_step_lengths",
    "read_strata",
    "read_tracks",
    "serial_dependence",
    "ud_change",
    "ud_distance",
    "use_within",
    "write_geotiff",
    "write_netcdf",
    "write_report",
]

# Names load on first use, so that reading tracks or `--help` never waits for PyMC.
_MODULE_OF = {
    "BayesIssaError": "core.errors",
    "BayesIssaWarning": "core.errors",
    "Exponential": "movement.lengths",
    "Features": "data.habitat.features",
    "Fit": "fit.fit",
    "Gamma": "movement.lengths",
    "HalfNormal": "movement.lengths",
    "Landscape": "data.habitat.landscape",
    "Layer": "data.habitat.layer",
    "LogNormal": "movement.lengths",
    "Model": "fit.model",
    "Process": "space_use.maps.process",
    "Steps": "data.telemetry.steps",
    "Strata": "data.strata.strata",
    "Tracks": "data.telemetry.tracks",
    "Uniform": "movement.proposals",
    "VonMises": "movement.turns",
    "compare": "checks.comparison",
    "control_sensitivity": "checks.control_count",
    "core_probability": "space_use.products.isopleths",
    "cross_validate": "checks.cross_validation",
    "deciles": "space_use.products.deciles",
    "estimability": "checks.estimable",
    "example_data": "datasets",
    "fit_rsa": "fit.rsa",
    "habitat_calibration": "checks.used_habitat",
    "isopleths": "space_use.products.isopleths",
    "lineup": "checks.lineups",
    "load_fit": "fit.fit",
    "loo": "checks.leave_one_out",
    "make_steps": "data.telemetry.steps",
    "make_strata": "data.strata.controls",
    "predictive_check": "checks.predictive",
    "prior_sensitivity": "checks.prior_scaling",
    "rank_step_lengths": "fit.rank_step_lengths",
    "read_strata": "data.strata.imported",
    "read_tracks": "data.telemetry.reader",
    "serial_dependence": "checks.serial",
    "ud_change": "space_use.products.change",
    "ud_distance": "space_use.products.distance",
    "use_within": "space_use.products.shares",
    "write_geotiff": "space_use.products.geotiff",
    "write_netcdf": "space_use.products.netcdf",
    "write_report": "report.page",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(f"{__name__}.plot")
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
