"""Hierarchical Bayesian integrated step-selection analysis (Avgar et al. 2016)."""

import lazy_loader

__version__ = "0.2.0"

# Names load on first use, so that reading tracks or `--help` never waits for PyMC.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
