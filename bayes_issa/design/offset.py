"""The offset: the density that the controls were drawn from (Avgar et al. 2016, Eq. 3.2)."""

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.design.strata import Strata
from bayes_issa.movement.gamma import gamma_log_density
from bayes_issa.movement.kernel import Kernel
from bayes_issa.movement.von_mises import von_mises_log_density


def log_proposal(strata: Strata, kernel: Kernel | None) -> Floats | None:
    """log q on every row, for the parts whose family is modelled. None if no part is."""
    if strata._tentative is None or kernel is None or not kernel.main_terms:
        return None
    lengths, cosines = (strata._steps[name].to_numpy() for name in ("sl_", "cos_ta_"))
    log_q = np.zeros(len(lengths))
    ends = np.cumsum(np.bincount(strata._animal, strata._sizes)).astype(int)
    for animal, start, end in zip(strata._animals, [0, *ends], ends, strict=False):
        proposal, rows = strata._tentative.by_animal[animal], slice(start, end)
        if kernel.step_length:
            shortest = strata._tentative.shortest
            log_q[rows] += gamma_log_density(proposal.lengths, lengths[rows], shortest)
        if kernel.turning:
            log_q[rows] += von_mises_log_density(proposal.turns, cosines[rows])
    return log_q
