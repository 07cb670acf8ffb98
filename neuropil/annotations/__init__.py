"""Skeletons, points and synapses, and the text files that hold them."""
