"""The stored cells of rasters and cubes, and what their numbers mean."""
