"""The model contract, and one folder for each family of models."""
