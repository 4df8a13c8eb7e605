"""Draws and contrasts, against sums of the coefficients' own draws."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_issa as bi
from bayes_issa.cli.main import main
from tests.cli.small_study import forbid_sampling, write_study
from tests.fit.choices import choices, model_of, quietly

FIGURES = ["mean", "sd", "lower", "upper"]
ONE_MORE = {"forage": 1}, {"forage": 0}
BY_NIGHT = {"forage": 1, "night": [0, 1]}, {"forage": 0}


def described(draws):
    draws = np.ravel(draws)
    return [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])]


@pytest.fixture(scope="module")
def moving(walkers):
    model = bi.Model(walkers, "elev + log_sl_:night + sl_:night", pooling="complete")
    return quietly(model.fit, method="laplace", draws=1000, seed=1, progress=False)


def test_draws_are_the_posteriors_in_its_order(herd_fit, tmp_path):
    draws = bi.draws_of(herd_fit.log_rss, {"forage": 3}, {"forage": 1}, level="animal")
    beta = herd_fit.idata["posterior"]["beta"].sel(term="forage", drop=True)
    assert np.abs(draws.swap_dims(row="id") - 2 * beta).max() < 1e-12
    assert draws["id"].to_numpy().tolist() == beta["id"].to_numpy().tolist()
    draws.to_netcdf(tmp_path / "draws.nc", engine="h5netcdf")
    with xr.open_dataarray(tmp_path / "draws.nc", engine="h5netcdf") as stored:
        assert stored.equals(draws)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("summary", {}),
        ("summary", {"form": "adjustment"}),
        ("movement", {}),
        ("movement", {"at": {"night": [0, 1]}}),
    ],
)
def test_each_table_is_the_summary_of_its_draws(moving, name, options):
    table = getattr(moving, name)
    found = [described(row) for row in bi.draws_of(table, **options).transpose("row", ...)]
    np.testing.assert_allclose(found, table(**options)[FIGURES], rtol=1e-9)


def test_animals_and_levels_are_contrasted_draw_by_draw(herd_fit):
    posterior = herd_fit.idata["posterior"].sel(term="forage")
    found = bi.contrast(herd_fit.log_rss, *ONE_MORE, level="animal", by="id", reference="a3")
    gap = posterior["beta"].sel(id="a0") - posterior["beta"].sel(id="a3")
    assert found[["id", "id_reference"]].iloc[0].tolist() == ["a0", "a3"]
    assert found.iloc[0][[*FIGURES, "prob_greater"]].tolist() == pytest.approx(
        [*described(gap), float((gap > 0).mean())]
    )
    levels = ["population", "animal"]
    found = bi.contrast(herd_fit.log_rss, *ONE_MORE, level=levels, by="level", ratio=True)
    gap = posterior["beta"].sel(id="a7") - posterior["beta_population"]
    assert found[FIGURES].iloc[7].tolist() == pytest.approx(described(np.exp(gap)), rel=1e-5)


def test_the_ratio_of_speeds_has_its_closed_form(moving):
    beta = moving.idata["posterior"]["beta_population"].to_dataset("term")
    shape, rate = 1 + beta["log_sl_"], -beta["sl_"]
    ratio = (shape + beta["log_sl_:night"]) / (rate - beta["sl_:night"]) / (shape / rate)
    found = bi.contrast(moving.movement, at={"night": [0, 1]}, by="night", ratio=True)
    speed = found.set_index("parameter").loc["speed"]
    assert speed[FIGURES].tolist() == pytest.approx(described(ratio), rel=1e-5)
    found = bi.contrast(moving.movement, at={"night": [0, 1]}, by="night")
    assert np.isnan(found.set_index("parameter")["prob_greater"]["kappa"])


@pytest.mark.parametrize("night", [1, 1.0, "1"])
def test_a_number_can_be_the_reference(moving, night):
    table = partial(bi.contrast, moving.movement, at={"night": [0, 1]}, by="night")
    np.testing.assert_allclose(table(reference=night)["mean"], -table()["mean"])


@pytest.mark.parametrize(("method", "pooling"), [("ml", "complete"), ("two-stage", "partial")])
def test_a_classical_contrast_is_the_interactions_own_row(method, pooling):
    table = choices([200] * 4).assign(night=lambda rows: rows["step_id_"] % 2)
    model = quietly(model_of, table, "forage + forage:night", pooling=pooling)
    fit = quietly(model.fit, method=method, draws=500, seed=1)
    found = bi.contrast(fit.log_rss, *BY_NIGHT, by="night")
    np.testing.assert_allclose(found[FIGURES].iloc[0], fit.summary()[FIGURES].iloc[1])


def test_what_cannot_be_contrasted_is_refused(herd_fit):
    refusals = {
        "without brackets": lambda: bi.draws_of(herd_fit.summary()),
        "no label": lambda: bi.contrast(herd_fit.summary, by="night"),
        "two values or more": lambda: bi.contrast(herd_fit.log_rss, *ONE_MORE, by="level"),
        "reference": lambda: bi.contrast(herd_fit.summary, by="id", reference="zebra"),
    }
    for said, attempt in refusals.items():
        with pytest.raises(bi.BayesIssaError, match=said):
            attempt()


@pytest.mark.usefixtures("brief_reports")
def test_a_model_file_writes_both(tmp_path, monkeypatch, capsys):
    effects = '[effects.terms]\nof = "summary"\nby = "term"\n[effects.kernel]\nof = "movement"\n'
    run = ["run", str(write_study(tmp_path, effects)), "--out", str(tmp_path / "out")]
    assert main(run) == 0
    summary, found = (pd.read_csv(tmp_path / "out" / f"{n}.csv") for n in ("summary", "contrasts"))
    np.testing.assert_allclose(found["mean"], summary["mean"][1:] - summary["mean"][0])
    with xr.open_datatree(tmp_path / "out" / "effects.nc", engine="h5netcdf") as tree:
        assert tree["kernel"]["movement"].sizes == {"chain": 1, "draw": 100, "row": 4}
    forbid_sampling(monkeypatch)
    write_study(tmp_path, '[effects.fast]\nof = "movement"\nat = { nite = 1 }\n')
    assert main(run) != 0
    assert "[effects.fast]: at gives 'nite'" in capsys.readouterr().err
