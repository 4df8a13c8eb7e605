"""TEMPORARY: use `fit.inference.draw_findings`."""  # TEMPORARY

from bayes_issa.fit.inference.draw_findings import improper_kernel_findings
from bayes_issa.model.hierarchy.effects import Hierarchy


def improper_kernel_cautions(design, strata, values, idata):  # type: ignore  # noqa
    return improper_kernel_findings(Hierarchy.of(design), strata, values, idata)
