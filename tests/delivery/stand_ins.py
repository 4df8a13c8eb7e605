"""Small files with the names that the manual's examples use: four elk on 8 x 8 km."""

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
import xarray as xr
from affine import Affine
from scipy import ndimage

import bayes_issa as bi

CRS, CELLS, CELL = "EPSG:32611", 80, 100
WEST, SOUTH, EAST, NORTH = 596_000, 5_726_000, 604_000, 5_734_000
FIRST_DAY = "2004-05-20"
ANIMALS = pd.DataFrame(
    {
        "name": ["F1", "GR182", "M1", "M2"],
        "sex": ["f", "f", "m", "m"],
        "pack": ["north", "south", "north", "south"],
    }
)

# A table in an example takes the place of that here.
MODEL_FILE = {
    "tracks": 'path = "elk.csv"\ninterval = "2h"',
    "layers": 'elev = "dem.tif"\n'
    'cover = { path = "cover.tif", classes = { forest = [1, 2, 3], open = [7, 8] } }',
    "model": 'formula = "elev + cover"',
    "strata": "controls = 5",
    "fit": 'method = "laplace"',
    "checks": "quick = false",
}


def model_tables(tables):
    return "".join(f"\n[{name}]\n{keys}\n" for name, keys in tables.items())


def write_stand_ins(folder):
    rng = np.random.default_rng(1)
    _write_rasters(folder, rng)
    _write_features(folder)
    _write_tables(folder, rng)
    (folder / "model.toml").write_text("seed = 1\n" + model_tables(MODEL_FILE))
    by_night = MODEL_FILE | {"model": 'formula = "elev + cover + cover:night"'}
    (folder / "night.toml").write_text("seed = 1\n" + model_tables(by_night))


def _write_rasters(folder, rng):
    def field():
        cells = ndimage.gaussian_filter(rng.standard_normal((CELLS, CELLS)), 2.5, mode="wrap")
        return (cells / cells.std()).astype("float32")

    def classes(*codes):
        return np.array(codes, "uint16")[np.digitize(field(), np.linspace(-1, 1, len(codes) - 1))]

    def write(name, *bands):
        (folder / name).parent.mkdir(exist_ok=True)
        placing = {"crs": CRS, "transform": Affine(CELL, 0, WEST, 0, -CELL, NORTH)}
        shape = CELLS, CELLS, len(bands)
        with rasterio.open(
            folder / name, "w", "GTiff", *shape, dtype=bands[0].dtype, **placing
        ) as f:
            f.write(np.array(bands))

    write("dem.tif", 1900 + 200 * field())
    write("stack.tif", field(), field(), field())
    for name in ("cover", "cover_after_burn", "a", "b"):
        write(f"{name}.tif", classes(1, 2, 3, 7, 8, 9))
    write("fire_year.tif", classes(0, 1990, 2002))
    write("earlier_fires.tif", classes(0, 1960, 1975))
    ndvi = [f"ndvi/MOD13Q1.A2004{day}" for day in (129, 145, 161)]
    for name in ("risk_f", "risk_m", "north", "south", "kernel_density", *ndvi):
        write(f"{name}.tif", np.exp(field() / 2))

    days, centres = pd.date_range(FIRST_DAY, periods=5, freq="7D"), (np.arange(CELLS) + 0.5) * CELL
    xr.Dataset(
        {"depth": (("time", "y", "x"), [field() for _ in days], {"grid_mapping": "crs"})},
        {
            "time": days,
            "y": NORTH - centres,
            "x": WEST + centres,
            "crs": ((), 0, {"crs_wkt": rasterio.CRS.from_string(CRS).to_wkt()}),
        },
    ).to_netcdf(folder / "snow.nc", engine="h5netcdf")


def _write_features(folder):
    def write(file, shapes, **columns):
        gpd.GeoDataFrame(columns, geometry=shapes, crs=CRS).to_file(folder / f"{file}.gpkg")

    north = shapely.box(WEST + 1000, NORTH - 3500, EAST - 2000, NORTH - 500)
    south = shapely.box(WEST + 2000, SOUTH + 500, EAST - 1000, SOUTH + 3500)
    for name in ("parks", "reserves", "packs"):
        write(name, [north, south], pack=["north", "south"], name=["A", "B"])
    write("north", [north])
    write("south", [south])
    write("mine", [shapely.box(WEST + 500, SOUTH + 3000, WEST + 1500, SOUTH + 4000)])
    roads = [[(WEST, SOUTH), (EAST, NORTH)], [(WEST, NORTH), (EAST, SOUTH)]]
    write("roads", list(shapely.linestrings(roads)), surface=["paved", "gravel"])
    write("overpasses", [shapely.linestrings(roads[0]).centroid.buffer(100)])


def _write_tables(folder, rng):
    land = bi.Landscape(
        {"elev": folder / "dem.tif", "forest": bi.Layer(folder / "cover.tif").indicator([1, 2, 3])}
    )
    walk = bi.Process(
        {"elev": -0.002, "forest": 0.6},
        step_length=bi.Gamma(1.2, 200),
        turning=bi.VonMises(0.4),
        interval="2h",
    )
    middle = (WEST + EAST) / 2, (SOUTH + NORTH) / 2
    paths = walk.simulate(land, start=middle, steps=250, paths=4, time=FIRST_DAY, seed=1)
    points = gpd.points_from_xy(paths["x_"], paths["y_"], crs=CRS).to_crs(4326)
    fixes = ANIMALS.iloc[paths["id"] - 1].reset_index(drop=True).rename(columns={"name": "id"})
    fixes = fixes.assign(timestamp=paths["t_"], lon=points.x, lat=points.y)
    fixes.assign(temp=rng.normal(5, 6, len(fixes)).round(1)).to_csv(folder / "elk.csv", index=False)

    ANIMALS[["name"]].assign(age=[3, 5, 4, 8]).to_csv(folder / "animals.csv", index=False)
    dens = fixes.groupby("id")[["lon", "lat"]].median().add_prefix("centre_")
    dens.rename_axis("animal").to_csv(folder / "dens.csv")
    days = pd.date_range(FIRST_DAY, periods=30)
    snow = pd.DataFrame({"date": days, "snow": rng.integers(0, 60, len(days))})
    snow.to_csv(folder / "snow.csv", index=False)

    steps = bi.make_steps(bi.read_tracks(folder / "elk.csv"), "2h")
    drawn = {"step_length": bi.Gamma(0.77, 472.5), "turning": bi.VonMises(0.18)}
    table = bi.make_strata(steps, land, controls=5, seed=1, **drawn).to_frame()
    table = table.drop(columns=table.filter(like="tentative_").columns)
    table.to_csv(folder / "amt_table.csv")
    deer = table[table["id"] == "F1"].drop(columns="id")
    deer[["x1_", "x2_"]] += 3_700_000  # into the middle of EPSG:3035, where its scale is true
    deer[["y1_", "y2_"]] -= 2_500_000
    deer.to_csv(folder / "deer.csv")
    names = {"id": "NA_ANIMAL", "step_id_": "NA_ID", "case_": "Loc"}
    table.rename(columns=names).to_csv(folder / "otters.csv", index=False)
