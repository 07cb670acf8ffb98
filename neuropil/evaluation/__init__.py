"""Scoring files and models, comparing runs, and reporting on them."""
