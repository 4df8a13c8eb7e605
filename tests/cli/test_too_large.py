"""Counts in a model file that cannot be held are refused before any sampling."""

import pytest

from tests.cli.small_study import forbid_sampling


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ("controls = 1000000000", "controls=1,000,000,000 would need about"),
        ("[fit]\ndraws = 1e9", "draws=1,000,000,000 would need about"),
        ("[ud]\nsteps = 1e12\nstart = [505000, 5705000]", "[ud]: steps=1,000,000,000,000"),
        ("[fit]\ndraws = 100.5", "has 100.5 where it needs a whole number"),
        ("[ud]\ndraws = 4001", "draws=4,001, but the fit will have only 4,000. Use draws=400,"),
    ],
)
def test_a_count_is_refused_before_the_fit(study, command, monkeypatch, tables, message):
    forbid_sampling(monkeypatch)
    text = (study / "model.toml").read_text().split("[ud]")[0]
    is_table = tables.startswith("[")
    text = text + tables if is_table else text.replace("controls = 20", tables)
    (study / "large.toml").write_text(text)
    status, _, said = command("run", study / "large.toml", "--out", study / "new")
    assert status == 1
    assert message in " ".join(said.split())
