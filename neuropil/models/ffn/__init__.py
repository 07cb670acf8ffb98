"""Flood-filling networks (Januszewski et al. 2016), which grow one object at a time."""
