"""Neuron segmentation for volume electron microscopy."""

import sys

from neuropil.renamed import OldNames

__version__ = "0.1.0"

sys.meta_path.insert(0, OldNames())
