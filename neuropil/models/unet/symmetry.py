"""`average_over_views` is public under this name too."""

from neuropil.models.symmetry import average_over_views

__all__ = ["average_over_views"]
