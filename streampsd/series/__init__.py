"""Analyses of one whole series."""
