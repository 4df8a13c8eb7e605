"""Maps without walkers, after Avgar et al. (2016).

Eq. 1 is in `redistribution`, Eq. 1.1 in `equation` and `transient`, and Eq. 1.2 in `steady_state`.
"""
