"""Used steps with their controls (Avgar et al. 2016, Appendix S4)."""
