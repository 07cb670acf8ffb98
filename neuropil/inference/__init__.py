"""Segmenting a volume with a trained model, in memory or block by block."""
