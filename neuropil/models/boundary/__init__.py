"""N4, VD2D and the recursive VD2D3D (Lee et al. 2015)."""
