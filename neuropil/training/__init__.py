"""A training run and its stages, with its callbacks, loggers, ranks, tuning and planning."""
