"""What a run leaves on disk, and how objects are built again from it."""
