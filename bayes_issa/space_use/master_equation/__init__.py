"""Maps by the master equation (Avgar et al. 2016, Eq. 1.1 and 1.2)."""
