"""Segmenting a volume block by block, on any number of workers."""
