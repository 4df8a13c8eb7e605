"""Draw the README's picture: ``python docs/images/fishers.py``."""

import io
from pathlib import Path

from PIL import Image

import bayes_issa as bi

tracks = bi.read_tracks(bi.example_data("fisher/fishers.csv.gz"))
classes = {"built": [21, 22, 23, 24], "forest": [41, 42, 43, 90]}
cover = bi.Layer(bi.example_data("fisher/landuse.tif"), classes=classes)
popden = bi.Layer(bi.example_data("fisher/popden.tif"), unit="people/km²")
land = bi.Landscape({"cover": cover, "popden": popden})
strata = bi.make_strata(bi.make_steps(tracks, interval="10min", tolerance="2min"), land, seed=1)
fit = bi.Model(strata, "cover + popden").fit(seed=1)
print(fit.summary().query("level == 'population'")[["term", "mean", "lower", "upper"]])  # to quote
ud = fit.ud(land, level="M4", seed=1)

figure = bi.plot.ud(
    ud, strata.filter("id == 'M4'"), panels=["tracks", "isopleths", "lower", "upper"]
)
figure.savefig(png := io.BytesIO(), dpi=120)
picture = Image.open(png).convert("RGB")
# A palette keeps the file small.
picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3).save(Path(__file__).with_suffix(".png"))
