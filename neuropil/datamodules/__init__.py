"""Datasets, patch sampling and augmentation."""
