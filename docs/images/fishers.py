"""Draw the README's picture: ``python docs/images/fishers.py DIR``, after ``bayes-issa run``."""

import sys
from pathlib import Path

import rasterio
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

import bayes_issa as bi
from bayes_issa.report.coefficients import draw_coefficients
from bayes_issa.report.maps import draw_map, lines_on_map

folder, picture = Path(sys.argv[1]), Path(__file__).with_suffix(".png")
fit = bi.load_fit(folder / "fit.nc")
with rasterio.open(folder / "ud.tif") as raster:
    bands = {name: (("y", "x"), raster.read(i)) for i, name in enumerate(raster.descriptions, 1)}
    x, y = raster.xy(0, range(raster.width))[0], raster.xy(range(raster.height), 0)[1]
    transform = " ".join(map(str, raster.transform.to_gdal()))
    placing = {"crs_wkt": raster.crs.to_wkt(), "GeoTransform": transform}
ud = xr.Dataset(bands, {"x": x, "y": y, "spatial_ref": ((), 0, placing)})

figure = Figure(figsize=(10, 9), layout="constrained")
above, below = figure.subfigures(2, height_ratios=(3, 6))
draw_coefficients(above, fit.summary())
draw_map(below, ud, lines_on_map(ud, fit._study), ["mean", "tracks", "lower", "upper"], columns=2)
figure.savefig(picture, dpi=120)
# A palette keeps the file small.
Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3).save(picture)
