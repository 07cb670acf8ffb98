"""Agglomeration by a classifier, after GALA (Nunez-Iglesias et al. 2013)."""
