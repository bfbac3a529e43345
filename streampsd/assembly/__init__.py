"""Chunks as they arrive, put in order and cut into segments."""
