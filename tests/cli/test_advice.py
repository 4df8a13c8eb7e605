"""Commands advise in the keys of a model file."""

import pytest

import bayes_issa as bi
from bayes_issa.cli.model_file.advice import naming_keys
from tests.cli.small_study import write_study


def test_a_finding_is_given_once_in_keys_on_the_console_and_in_each_report(tmp_path, command):
    model = write_study(tmp_path, mapped=True)
    status, _, said = command("run", model, "--out", tmp_path)
    [warning] = [line for line in said.splitlines() if "much longer than" in line]
    assert (status, "under [ud]" in warning, "resolution=" in said) == (0, True, False)
    assert command("report", tmp_path / "fit.nc", "--out", tmp_path / "again.html")[0] == 0
    for name in "report.html", "again.html":
        page = (tmp_path / name).read_text(encoding="utf-8")
        assert (page.count(warning.split()[-1]), "resolution=" in page) == (1, False)
        assert "under [ud]" in page


@pytest.mark.parametrize(
    ("table", "text", "ending"),
    [
        ("tracks", "Give keep_stays=True.", "keep_stays=true. {} 'keep_stays' under [tracks]."),
        ("model", "Give read_strata step_length=.", "{} 'step_length' under [strata]."),
        ("tracks", "Write distance_to(x=1, y=2), or 'id=3'.", "or 'id=3'."),
        ("fit", "Give resolution=10.", "Give resolution=10."),
    ],
)
def test_an_error_says_where_its_arguments_go(table, text, ending):
    with pytest.raises(bi.BayesIssaError) as caught, naming_keys(table):
        raise bi.BayesIssaError(text)
    assert str(caught.value).endswith(ending.format("The model file takes"))
