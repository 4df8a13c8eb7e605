import ast
import re
import struct

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from scipy import ndimage

import bayes_issa as bi
from bayes_issa.cli.model_file.layers import load_landscape
from bayes_issa.cli.model_file.reading import read_model_file
from bayes_issa.data.habitat.sources.band import file_bands
from bayes_issa.data.habitat.sources.coding import Coding
from tests.design.herd import steps_of, walk
from tests.findings import finds
from tests.habitat.rasters import NORTH, UTM, WEST, whole, write_raster

RNG = np.random.default_rng(1)
FIELD = ndimage.gaussian_filter(RNG.normal(size=(60, 60)), 4)
FIELD = (FIELD - FIELD.min()) / np.ptp(FIELD)
PATCHES = RNG.integers(0, 5, (12, 12)).repeat(5, 0).repeat(5, 1)
MOSAIC = np.random.default_rng(2).choice(4, (12, 12), p=[0.5, 0.3, 0.15, 0.05])
MOSAIC = MOSAIC.repeat(5, 0).repeat(5, 1)
DISC = np.hypot(*(np.mgrid[:60, :60] - 29.5)) < 28
NAMES = {1: "Forêt", 2: "Open", 5: "Bog"}
CODED = np.uint8([[1, 2, 5], [5, 1, 1]])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "layer.tif"


def test_round_depths_are_data(path):
    depths = np.float32([[-9990, -10_000, -10_010], [-100_000, -1e6, -1e7]])
    np.testing.assert_array_equal(whole(bi.Layer(write_raster(path, depths))), depths)


def test_a_usual_flag_among_values_like_it_is_the_users_to_settle(path):
    write_raster(path, np.int16([[-9999, -9990, -7000]]))
    with pytest.raises(bi.BayesIssaError, match=r"nodata=-9999.*nodata=nan"):
        bi.Layer(path).read(slice(0, 1), slice(0, 1))
    assert whole(bi.Layer(path, nodata=np.nan))[0, 0] == -9999
    assert np.isnan(whole(bi.Layer(path, nodata=-9999))[0, 0])


@pytest.mark.parametrize("kind", ["float32", "float64"])
@pytest.mark.parametrize("flag", [-9999.9, -99999.99, 1e20, -1e30, 9.999e20])
def test_flags_of_nines_and_vast_powers_are_no_data(path, flag, kind):
    write_raster(path, np.array([[flag, 3, 2e15]], kind))
    with pytest.warns(bi.BayesIssaWarning, match="unflagged-no-data") as said:
        assert np.isnan(whole(bi.Layer(path))).tolist() == [[True, False, False]]
    advised = float(said[0].message.args[0].values["gaps"])
    assert np.isnan(whole(bi.Layer(path, nodata=advised))[0, 0])


def test_tags_of_packing(path):
    def tagged(kind, **tags):
        with rasterio.open(write_raster(path, np.array([[4, 77, 250]], kind)), "r+") as raster:
            raster.update_tags(1, _FillValue=77, **tags)
        return whole(bi.Layer(path))[0]

    packed = tagged("int16", scale_factor=0.5, add_offset=10, valid_range="0, 100")
    np.testing.assert_array_equal(packed, [12, np.nan, np.nan])
    for kind, scale in [("float32", 0.5), ("int16", 1e4)]:
        with finds("unapplied-packing", scale=scale):
            np.testing.assert_array_equal(tagged(kind, scale_factor=scale), [4, np.nan, 250])


def test_a_series_warns_once(tmp_path):
    cells = np.int16([[1, -9999]])
    files = [write_raster(tmp_path / f"2020-01-0{day}.tif", cells) for day in (1, 2)]
    layer = bi.Layer.dated(files)
    with pytest.warns(bi.BayesIssaWarning, match="unflagged-no-data") as said:
        assert all(np.isnan(whole(layer.raster_of(key))[0, 1]) for key in (0, 1))
    assert len(said) == 1


@pytest.mark.parametrize("inner", [1500 + 900 * FIELD, 40 + 50 * FIELD])
def test_a_margin_of_zeros_is_asked(path, inner):
    write_raster(path, cells := np.where(DISC, inner, 0).astype("int16"))
    with pytest.raises(bi.BayesIssaError, match=r"nodata=0.*nodata=nan"):
        whole(bi.Layer(path))
    np.testing.assert_array_equal(whole(bi.Layer(path, nodata=np.nan)), cells)
    np.testing.assert_array_equal(np.isnan(whole(bi.Layer(path, nodata=0))), ~DISC)


@pytest.mark.parametrize(
    "cells",
    [DISC * 1, ndimage.distance_transform_edt(DISC), DISC * (1990 + PATCHES), 255 * FIELD // 1],
    ids=["mask", "island", "fire years", "bytes"],
)
def test_real_zeros_and_255s_pass_in_silence(path, cells):
    np.testing.assert_array_equal(whole(bi.Layer(write_raster(path, cells * 1.0))), cells)


@pytest.mark.parametrize(
    ("cells", "are_codes"),
    [
        (np.array([11, 41, 42, 81, 90])[PATCHES], True),
        (PATCHES + 1, True),
        (10 * PATCHES + 10, True),
        (PATCHES + 41, True),
        (MOSAIC, True),
        (20 * PATCHES + 10, True),
        (10 * (PATCHES + PATCHES.T), True),
        (RNG.negative_binomial(0.1, 0.5, (60, 60)).clip(0, 5), False),
        (10 * (10 * FIELD // 1), False),
        (1990 + PATCHES, False),
        (RNG.integers(1, 5, (60, 60)), True),
        (PATCHES > 2, False),
        (100 * FIELD, False),
        (1 + 12 * FIELD, False),
        (1500 + RNG.integers(0, 9, (60, 60)), False),
        (PATCHES * 25, False),
        (RNG.poisson(2, (60, 60)), False),
        (RNG.poisson(0.3, (60, 60)), False),
        (RNG.negative_binomial(1, 0.5, (60, 60)), False),
        (30 * ndimage.distance_transform_edt(DISC).clip(0, 4), False),
        (np.array([0, *range(15, 96, 10)])[PATCHES + PATCHES.T], False),
        (np.array([21, 41, 71, 90])[(3.99 * FIELD).astype(int)], True),
        (np.array([0, 21, 41, 71, 90])[PATCHES], True),
    ],
)
def test_class_codes_are_told_from_whole_amounts(path, cells, are_codes):
    assert bool(bi.Layer(write_raster(path, cells.astype("int16"))).likely_codes()) == are_codes


def test_real_rasters_are_told_apart(example):
    names = ["elk/landcover", "fisher/landuse", "elk/elevation", "fisher/popden", "deer/forest"]
    found = [bool(bi.Layer(example(f"{name}.tif")).likely_codes()) for name in names]
    assert found == [True, True, False, False, False]


@pytest.mark.parametrize("is_named", [False, True])
def test_a_slope_on_codes_is_asked_and_each_answer_works(path, is_named):
    codes = np.uint8([1, 2, 5, 5, 1] if is_named else [21, 41, 71, 90, 41])
    write_raster(path, codes[np.tile(PATCHES, (4, 4))], size=80)
    if is_named:
        write_categories(path)
    steps, model = steps_of(walk()), path.with_name("model.toml")
    strata = bi.make_strata(steps, {"cover": path}, controls=5, seed=1)
    strata.save(saved := path.with_name("strata.nc"))
    for own in strata, bi.read_strata(saved):
        with pytest.raises(bi.BayesIssaError, match=r"'cover' as a number.*factor") as asked:
            bi.Model(own, "cover")
        bi.Model(own, "factor(cover)")
    bi.Model(strata, f"I(cover == {codes[1]})")
    bi.Model(bi.read_strata(saved, land={"cover": bi.Layer(path, classes=False)}), "cover")
    answers = re.findall(r"classes=(.*?) \(in a model file, (.*?)\)", str(asked.value))
    for (in_python, in_file), has_classes in zip(answers, [True, False], strict=True):
        model.write_text(f'[layers.cover]\npath = "{path.name}"\n{in_file}')
        layer = bi.Layer(path, classes=ast.literal_eval(in_python))
        for land in {"cover": layer}, load_landscape(read_model_file(model), model):
            assert bool(land["cover"].levels) == has_classes
            bi.Model(bi.make_strata(steps, land, controls=5, seed=1), "cover")


def test_a_mean_of_codes_is_asked(path):
    write_raster(path, np.uint8([11, 41, 42, 81, 90])[PATCHES])
    with pytest.raises(bi.BayesIssaError, match=r"indicator first.*classes=False"):
        bi.Layer(path).mean_within(60)
    assert np.nanmax(whole(bi.Layer(path, classes=False).mean_within(60))) == pytest.approx(90)


def write_categories(path):
    names = "".join(f"<Category>{NAMES.get(code, '')}</Category>" for code in range(6))
    write_aux(path, f"<CategoryNames>{names}</CategoryNames>")


def write_attribute_table(path):
    fields = "".join(
        f'<FieldDefn index="{i}"><Name>{name}</Name><Type>{kind}</Type><Usage>0</Usage></FieldDefn>'
        for i, (name, kind) in enumerate([("Value", 0), ("Colour", 2), ("Cover", 2)])
    )
    rows = "".join(
        f'<Row index="{i}"><F>{code}</F><F>#fff</F><F>{name}</F></Row>'
        for i, (code, name) in enumerate(NAMES.items())
    )
    write_aux(path, f"<GDALRasterAttributeTable>{fields}{rows}</GDALRasterAttributeTable>")


def write_aux(path, band):
    text = f'<PAMDataset><PAMRasterBand band="1">{band}</PAMRasterBand></PAMDataset>'
    path.with_suffix(".tif.aux.xml").write_text(text, encoding="utf-8")


def write_dbase(path):
    fields = struct.pack("<11sc4xB15x11sc4xB15x", b"VALUE", b"N", 4, b"LANDCOVER", b"C", 9)
    rows = "".join(f" {code:4}{name:9}" for code, name in NAMES.items()).encode("cp1252")
    head = struct.pack("<4BIHH20x", 3, 99, 1, 1, 3, 97, 14)
    path.with_suffix(".tif.vat.dbf").write_bytes(head + fields + b"\r" + rows + b"\x1a")


@pytest.mark.parametrize("write", [write_categories, write_attribute_table, write_dbase])
def test_class_tables(path, write):
    write(write_raster(path, CODED))
    layer = bi.Layer(path, classes=True)
    assert layer.levels == (*NAMES.values(), "other")
    assert whole(layer).tolist() == [[0, 1, 2], [2, 0, 0]]
    grouped = bi.Layer(path, classes={"wet": "Bog", "dry": ["Forêt", 2]})
    assert whole(grouped).tolist() == [[1, 1, 0], [0, 1, 1]]
    assert bi.Layer(path).likely_codes() == NAMES
    with pytest.raises(bi.BayesIssaError, match="Did you mean 'Open'"):
        bi.Layer(path, classes={"a": "Opn"})


def test_an_ascii_grid(tmp_path):
    path = tmp_path / "dem.asc"
    head = f"NCOLS 2\nNROWS 2\nXLLCENTER {WEST}\nYLLCENTER {NORTH}\nCELLSIZE 30\nNODATA_value -9999"
    path.write_text(f"{head}\n1.5 -9999\n3 4\n", newline="\r\n")
    with pytest.raises(bi.BayesIssaError, match="crs="):
        bi.Layer(path)
    path.with_suffix(".prj").write_text(UTM.to_wkt("WKT1_ESRI"))
    found = bi.Layer(path).sample(
        WEST + np.array([-14, 14, 16]), NORTH + np.array([16, 0, 16]), UTM
    )
    np.testing.assert_array_equal(found, [1.5, 3, np.nan])


def cube(shift=0):
    packing = {"scale_factor": 0.5, "add_offset": 10.0, "valid_range": np.int16([0, 100])}
    flags = {"flag_values": np.int8([1, 2, 5]), "flag_meanings": "wood open bog"}
    variables = {
        "snow": (("x", "y"), np.int16([[0, 100], [101, -1], [4 + shift, 6]]), packing),
        "cover": (("y", "x"), CODED.astype("int8"), flags),
    }
    coordinates = {"x": WEST + np.array([15.0, 45, 75]), "y": NORTH + np.array([15.0, 45])}
    return xr.Dataset(variables, coordinates, {"crs": "EPSG:32633"})


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_and_xarray_agree(tmp_path, engine):
    cube().to_netcdf(path := tmp_path / "a.nc", engine=engine)
    with pytest.raises(bi.BayesIssaError, match=r"'snow'.*variable="):
        bi.Layer(path)
    unpacked = xr.load_dataset(path)
    layers = [
        bi.Layer(path, variable="snow"),
        bi.Landscape(cube())["snow"],
        bi.Landscape({"snow": unpacked["snow"].assign_attrs(crs=32633)})["snow"],
    ]
    for layer in layers:
        np.testing.assert_array_equal(whole(layer), [[60, np.nan, 13], [10, np.nan, 12]])
    assert bi.Layer(path, variable="cover", classes=True).levels == ("wood", "open", "bog", "other")
    cube(shift=2).to_netcdf(path, engine=engine)
    assert layers[0].sample(WEST + 75, NORTH + 15, UTM) == 13


def test_south_up_and_rotated_grids_give_the_same_map(tmp_path):
    cells = FIELD[:20, :24]
    stored = {
        "north": (cells, Affine(30, 0, WEST, 0, -30, NORTH)),
        "south": (cells[::-1], Affine(30, 0, WEST, 0, 30, NORTH - 600)),
        "turned": (np.rot90(cells), Affine(0, -30, WEST + 720, -30, 0, NORTH)),
    }
    process = bi.Process({"x": 3}, step_length=bi.Gamma(2, 30), turning=bi.VonMises(0))
    maps = [
        process.ud({"x": write_raster(tmp_path / f"{name}.tif", own, transform=place)})["mean"]
        for name, (own, place) in stored.items()
    ]
    for other in maps[1:]:
        xr.testing.assert_allclose(maps[0].sortby("y"), other.sortby("y"), rtol=1e-3)
    place = Affine.translation(WEST, NORTH) @ Affine.rotation(30) @ Affine.scale(30, -30)
    oblique = process.ud({"x": write_raster(tmp_path / "o.tif", cells, transform=place)})["mean"]
    assert oblique.sum() == pytest.approx(1)
    assert oblique.count() == pytest.approx(cells.size, rel=0.02)


def mosaic(path, source, extra="", size=3):
    path.write_text(
        f'<VRTDataset rasterXSize="{size}" rasterYSize="{size - 1}"><SRS>EPSG:32633</SRS>'
        f"<GeoTransform>{WEST},30,0,{NORTH},0,-30</GeoTransform>"
        f'<VRTRasterBand dataType="Byte" band="1">{extra}<SimpleSource>'
        f'<SourceFilename relativeToVRT="1">{source}</SourceFilename></SimpleSource>'
        "</VRTRasterBand></VRTDataset>"
    )
    return path


def test_a_vrt_may_only_join_local_rasters(path, tmp_path):
    write_raster(path, CODED)
    np.testing.assert_array_equal(whole(bi.Layer(mosaic(tmp_path / "a.vrt", path.name))), CODED)
    code = "<PixelFunctionLanguage>Python</PixelFunctionLanguage>"
    refused = {
        "pixelfunctionlanguage": mosaic(tmp_path / "disguised.tif", path.name, code),
        "more than join": mosaic(tmp_path / "outer.vrt", "disguised.tif"),
        "local file": mosaic(tmp_path / "memory.vrt", "/vsimem/a.tif"),
        "loop": mosaic(tmp_path / "loop.vrt", "loop.vrt"),
        "the limit": mosaic(tmp_path / "vast.vrt", path.name, size=10**7),
    }
    for cause, file in refused.items():
        with pytest.raises(bi.BayesIssaError, match=cause):
            bi.Layer(file)
    with pytest.raises(bi.BayesIssaError, match="smaller bounds"):
        whole(bi.Layer(mosaic(tmp_path / "large.vrt", path.name, size=10**5)))


def test_features_are_local_and_their_conditions_plain(tmp_path):
    path = tmp_path / "a.geojson"
    point = '"geometry": {"type": "Point", "coordinates": [15, 45]}'
    path.write_text(f'{{"type": "Feature", "properties": {{"a": "it\'s (x);", "n": -2}}, {point}}}')
    assert bi.Features(path, where="(\"a\" = 'it''s (x);' OR a IS NULL) AND n IN (-2, 3)")
    for where in "abs(n) = 2", "n IN (SELECT 1)", "n = 1; n = 2", "n = 1 -- a", "n = 1) OR (1":
        with pytest.raises(bi.BayesIssaError, match="may only compare"):
            bi.Features(path, where=where)
    pointer = tmp_path / "pointer.geojson"
    layer = f'<OGRVRTLayer name="a"><SrcDataSource>{path}</SrcDataSource></OGRVRTLayer>'
    pointer.write_text(f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>")
    with pytest.raises(bi.BayesIssaError, match="points to data elsewhere"):
        bi.Features(pointer)


@pytest.mark.parametrize("cells", ["1.5 NA", "1 nan", "1.5 -", "1.5 nan", "1.5 NaN"])
def test_a_word_in_an_ascii_grid_is_never_zero(tmp_path, cells):
    path = tmp_path / "dem.asc"
    path.write_text(f"ncols 2\nnrows 2\nxllcorner 5\nyllcorner 5\ncellsize 1\n3 -4\n{cells}\n")
    if cells.lower() == "1.5 nan":
        (band,) = file_bands(path, Coding(), 32611)
        assert np.isnan(band.read(slice(0, 2), slice(0, 2))[1, 1])
    else:
        with pytest.raises(bi.BayesIssaError, match=r"Line 7 .* not a number"):
            file_bands(path, Coding(), 32611)
