"""Tracing by diffusion on a hypergraph of superpixels."""
