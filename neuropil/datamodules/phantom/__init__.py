"""Synthetic tissue with exact labels, for trying the framework without any data."""

from neuropil.datamodules.phantom.dataset import Phantom, generate_tissue

__all__ = ["Phantom", "generate_tissue"]
