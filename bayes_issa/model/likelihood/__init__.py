"""The conditional multinomial likelihood (Avgar et al. 2016, Eq. 3)."""
