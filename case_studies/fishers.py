"""Do fishers in the suburbs of Albany prefer forest, and where would an untracked one be found?

The data are those of LaPoint et al. (2013), doi:10.5441/001/1.2tp2j43g. Run this file to print the
estimates, and to write the map to fishers.tif.
"""

import bayes_issa as bi

tracks = bi.read_tracks(bi.example_data("fisher/fishers.csv.gz"))
classes = {"built": [21, 22, 23, 24], "forest": [41, 42, 43, 90]}
cover = bi.Layer(bi.example_data("fisher/landuse.tif"), classes=classes)
land = bi.Landscape({"cover": cover, "popden": bi.example_data("fisher/popden.tif")})

# The collars' schedules run from 2 to 15 minutes. This one serves all but the fisher M1.
steps = bi.make_steps(tracks, interval="10min", tolerance="2min")
strata = bi.make_strata(steps, land, seed=1)

fit = bi.Model(strata, "cover + popden").fit(seed=1)
print(fit.summary().query("level != 'animal'").to_string())
print(fit.movement().query("level == 'population'").to_string())

ud = fit.ud(land, seed=1)
print(ud.attrs["description"])
bi.write_geotiff(ud, "fishers.tif")
