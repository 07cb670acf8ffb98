"""Skeletons: read from a tracing, or made from labels."""

from neuropil.annotations.skeletons.graph import Skeletons
from neuropil.annotations.skeletons.opening import SkeletonUnit, read_skeletons
from neuropil.annotations.skeletons.thinning import skeletonise

__all__ = ["SkeletonUnit", "Skeletons", "read_skeletons", "skeletonise"]
