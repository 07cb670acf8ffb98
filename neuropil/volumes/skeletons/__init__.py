"""Skeletons: read from a tracing, or made from labels."""

from neuropil.volumes.skeletons.graph import Skeletons
from neuropil.volumes.skeletons.opening import SkeletonUnit, read_skeletons
from neuropil.volumes.skeletons.thinning import skeletonise

__all__ = ["SkeletonUnit", "Skeletons", "read_skeletons", "skeletonise"]
