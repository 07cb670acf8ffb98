"""Correcting a segmentation: its pieces, the edits and their log, and the page."""
