"""Whole jobs: a training run, inference and evaluation."""
