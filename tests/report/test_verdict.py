import bayes_issa as bi
from bayes_issa.report.methods import methods
from bayes_issa.report.parts import Part
from bayes_issa.report.verdict import judge
from tests.design.herd import steps_of, walk


def test_a_check_that_was_partly_skipped_or_fired_is_not_passed_over():
    fit = bi.Model(bi.make_strata(steps_of(walk()), controls=3, seed=1), "").fit(
        method="ml", seed=1
    )
    skipped = bi.predictive_check(fit, draws=50, seed=1).attrs["caveat"]
    assert skipped.code == "paths-unchecked"
    assert judge(fit.posterior, [], [Part()]).tone == "good"
    verdict = judge(fit.posterior, [], [Part(caveat=skipped)])
    assert (verdict.tone, verdict.rest) == ("mixed", [skipped])
    assert (
        "weakness showed in a lineup."
        in methods(fit.posterior, ["a lineup"], ["a lineup"], True)[1]
    )
    assert "failed its diagnostics" in methods(fit.posterior, [], [], False)[1]
