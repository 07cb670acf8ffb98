"""The `neuropil` command: one file a command."""
