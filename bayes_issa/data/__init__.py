"""From files of fixes and rasters to used steps with their controls."""
