"""Parquet files, and the layers of GeoPackages and shapefiles."""

import pandas as pd
import pyarrow.parquet

from bayes_issa.core import limits
from bayes_issa.core.extras import require_extra
from bayes_issa.core.gdal_guard import local_vector
from bayes_issa.data.tables.archives import File, require_shape, require_unpackable


def read_parquet(file: File) -> pd.DataFrame:
    """Read a Parquet file, with its geometry if it is GeoParquet."""
    with pyarrow.parquet.ParquetFile(file.path) as parquet:
        about = parquet.metadata
        require_shape(file, about.num_rows, about.num_columns)
        stated = sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups))
        # A run of equal values is stored in a few bytes, but is held in full.
        size = max(stated, 8 * about.num_rows * about.num_columns)
        require_unpackable(file, size, limits.MOST_UNPACKED_BYTES)
        if b"geo" not in (about.metadata or {}):
            return parquet.read().to_pandas()
    _require_vector_extra(file)
    import geopandas

    return geopandas.read_parquet(file.path)


def layer_names(file: File) -> list[str]:
    """List the layers and plain tables in a GeoPackage or shapefile."""
    _require_vector_extra(file)
    import pyogrio

    return [str(name) for name, _ in pyogrio.list_layers(local_vector(file.path))]


def read_layer(file: File, layer: str) -> pd.DataFrame:
    """Read one layer, with its geometry."""
    import pyogrio

    about = pyogrio.read_info(file.path, layer=layer, force_feature_count=True)
    require_shape(file, about["features"], len(about["fields"]))
    return pyogrio.read_dataframe(file.path, layer=layer)


def _require_vector_extra(file: File) -> None:
    require_extra("vector", f"The spatial layer '{file}'", "export it as a CSV file")
