"""Now `gdal_guard`."""  # TEMPORARY

from bayes_issa.core.gdal_guard import local_vector, require_local, require_plain_condition

__all__ = ["local_vector", "require_local", "require_plain_condition"]
