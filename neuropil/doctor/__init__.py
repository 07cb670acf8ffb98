"""Checking an installation and its device."""
