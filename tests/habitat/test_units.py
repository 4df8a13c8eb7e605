import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr

import bayes_issa as bi
from bayes_issa.cli.model_file.layers import load_landscape
from bayes_issa.cli.model_file.reading import read_model_file
from bayes_issa.model.design.design import design_from_data, design_to_data
from bayes_issa.report.style import units_of
from bayes_issa.space_use.scene.sites import layer_findings
from tests.findings import ignoring
from tests.habitat.rasters import whole, write_raster
from tests.space_use.fits import wandering_strata
from tests.space_use.scenes import hills, landscape

RAMP = np.tile(np.arange(5) * 30.0, (5, 1))  # a rise of one cell's width in each cell


@pytest.fixture
def raster(tmp_path):
    def write(unit=None, cells=RAMP, name="a"):
        path = write_raster(tmp_path / f"{name}.tif", cells)
        with rasterio.open(path, "r+") as file:
            file.units = [unit or ""] * file.count
        return path

    return write


@pytest.mark.parametrize(
    ("stated", "given", "unit"),
    [(None, None, None), ("Metre", None, "m"), ("1", None, ""), ("mm", "cm", "cm"), ("m", "", "")],
)
def test_the_unit_is_the_users_or_else_the_files(raster, stated, given, unit):
    assert bi.Layer(raster(stated), unit=given).unit == unit


def test_cubes_and_stacks_tell_their_unit(raster):
    coords = {"time": pd.date_range("2020", periods=2), "lat": [1.0, 0], "lon": [0.0, 1]}
    cube = xr.DataArray(np.ones((2, 2, 2)), coords, attrs={"units": "degC"})
    assert bi.Layer(cube[0]).unit == bi.Layer.dated(cube).unit == "°C"
    assert bi.Layer.dated(cube, unit="K").unit == "K"
    stack = raster("cm", [RAMP, RAMP])
    assert bi.Layer.dated(stack, times=coords["time"]).unit == "cm"
    assert bi.Layer.dated(stack, times=coords["time"], unit="mm").unit == "mm"


@pytest.mark.parametrize("grouped", [False, True])
def test_derived_layers_know_theirs(raster, grouped):
    path = raster("ft")
    layer = bi.Layer.by("id", {"a": path}) if grouped else bi.Layer(path)
    assert layer.mean_within(40).unit == "ft"
    assert layer.terrain("slope").mean_within(40).unit == "°"
    assert layer.terrain("northness").unit == "cosine"
    assert layer.indicator(30).mean_within(40).unit == "share"
    assert layer.distance_to(30).unit == "m"
    years = bi.Layer(raster(cells=RAMP + 1800, name="years"))
    assert years.time_since(never=100).unit == "years"


def test_a_slope_takes_heights_in_the_layers_unit(raster):
    slope = whole(bi.Layer(raster("feet")).terrain("slope"))[2, 2]
    assert slope == pytest.approx(np.degrees(np.arctan(0.3048)), rel=1e-3)


def test_rasters_that_disagree_are_refused(raster):
    paths = {"a": raster("m", name="a"), "b": raster("ft", name="b"), "c": raster(name="c")}
    with pytest.raises(bi.BayesIssaError, match="'m', 'ft'"):
        bi.Layer.by("id", paths)
    assert bi.Layer.by("id", paths, unit="m").unit == "m"


def test_bad_units(raster):
    assert bi.Layer(raster("m"), classes={"low": [0]}).unit is None
    with pytest.raises(bi.BayesIssaError, match="has classes"):
        bi.Layer(raster(), classes={"low": [0]}, unit="m")
    with pytest.raises(bi.BayesIssaError, match="must be text"):
        bi.Layer(raster(), unit=1)


def test_a_model_file_gives_the_unit_of_the_raster_as_it_is_read(raster):
    model = raster().with_name("model.toml")
    model.write_text(
        '[layers]\nelev = { path = "a.tif", unit = "ft" }\n'
        'slope = { path = "a.tif", unit = "ft", terrain = "slope" }\n'
    )
    land = load_landscape(read_model_file(model), model)
    assert [layer.unit for layer in land.values()] == ["ft", "°"]


@ignoring("separation")
def test_saved_strata_and_designs_keep_units_and_a_map_compares_them(tmp_path):
    land = landscape(tmp_path, unit="m", elev=hills((12, 16), lake=False))
    wandering_strata(land, ["a"]).save(tmp_path / "strata.nc")
    assert bi.read_strata(tmp_path / "strata.nc").landscape["elev"].unit == "m"
    formula = "elev_end + elev_along + along(elev^2) + along(elev > 0) + sl_:elev_start"
    design = bi.Model(bi.read_strata(tmp_path / "strata.nc", land=land), formula).inference.design
    data = json.loads(json.dumps(design_to_data(design)))
    units = units_of(design_from_data(data).variables)
    assert units["elev"] == units["elev_start"] == units["elev_along"] == "m"
    assert [u for n, u in units.items() if n.startswith("along(")] == [None, "share of the step"]
    assert not layer_findings(design, land)
    in_feet = bi.Landscape({"elev": bi.Layer(land["elev"].path, unit="ft")})
    with pytest.raises(bi.BayesIssaError, match="'ft' here, but had 'm'"):
        layer_findings(design, in_feet)


@ignoring("separation")
def test_a_stored_raster_in_place_of_a_derived_one_is_asked(tmp_path):
    dem = landscape(tmp_path, elev=hills((12, 16), lake=False))["elev"]
    corner = SimpleNamespace(geometry=[shapely.Point(dem.grid.bounds[:2])], crs=dem.grid.crs)
    land = bi.Landscape({"x": dem.distance_to(bi.Features(corner))})
    design = bi.Model(wandering_strata(land, ["a"]), "x").inference.design
    with pytest.raises(bi.BayesIssaError, match=r"as stored here.*unit='m'"):
        layer_findings(design, bi.Landscape({"x": dem}))
    assert len(layer_findings(design, bi.Landscape({"x": bi.Layer(dem.path, unit="m")}))) == 1
