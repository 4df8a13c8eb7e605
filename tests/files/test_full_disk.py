import signal

import numpy as np
import pytest

import bayes_issa as bi
from bayes_issa.space_use.products.netcdf import write_netcdf
from tests.files.make import FOLDER
from tests.habitat.rasters import write_raster

resource = pytest.importorskip("resource")


@pytest.fixture(scope="module")
def writers(tmp_path_factory):
    cells = np.random.default_rng(1).normal(size=(90, 90))
    land = {"x": write_raster(tmp_path_factory.mktemp("land") / "x.tif", cells)}
    ud = bi.Process({"x": 0.1}, step_length=bi.Gamma(2, 30), turning=bi.VonMises(0)).ud(land)
    return {
        "ud.tif": lambda path: bi.write_geotiff(ud, path),
        "ud.nc": lambda path: write_netcdf(ud, path),
        "fit.nc": bi.load_fit(FOLDER / "fit_1.nc").save,
    }


@pytest.mark.parametrize("name", ["ud.tif", "ud.nc", "fit.nc"])
def test_a_full_disk_is_an_error_and_leaves_the_earlier_file(writers, name, tmp_path):
    writers[name](path := tmp_path / name)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(bi.BayesIssaError, match="disk has room"):
            writers[name](path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == before
