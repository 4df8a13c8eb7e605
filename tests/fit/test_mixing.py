"""Our ranks give ArviZ's own ESS and R-hat."""

import numpy as np
import pytest
from arviz_stats.base import array_stats

from bayes_issa.fit.samplers.mixing import bulk_ess, ess_and_r_hat


@pytest.mark.parametrize(
    ("chains", "count"), [(4, 250), (3, 101), (1, 200), (2, 5), (2, 3), (2, 1)]
)
def test_they_are_arvizs_with_ties_gaps_and_chains_that_disagree(chains, count):
    rng = np.random.default_rng(1)
    draws = rng.standard_t(3, (chains, count, 40)).cumsum(axis=1)
    draws[..., :10] = rng.normal(size=(chains, count, 10))
    draws[0, :, 5:10] *= 3  # which only the folded draws show
    draws[..., 10:20] = draws[..., 10:20].round()
    draws[0, 0, 20] = np.nan
    axes = {"chain_axis": 0, "draw_axis": 1}
    with np.errstate(all="ignore"):
        ess, r_hat = array_stats.ess(draws, method="bulk", **axes), array_stats.rhat(draws, **axes)
        np.testing.assert_allclose(ess_and_r_hat(draws), [ess, r_hat], rtol=1e-9)
        np.testing.assert_allclose(bulk_ess(draws), ess, rtol=1e-9)
