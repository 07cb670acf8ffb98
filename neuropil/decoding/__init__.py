"""From affinities to objects: watershed and agglomeration."""
