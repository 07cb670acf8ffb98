"""Neuron segmentation for volume electron microscopy."""

import sys

from neuropil.caches import CacheFinder
from neuropil.renamed import OldNames

__version__ = "0.1.0"

sys.meta_path[:0] = [OldNames(), CacheFinder()]
