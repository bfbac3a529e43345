"""The demo and its simulated site."""

SEGMENT_SECONDS = 4
"""The length of a segment of the demo's strain."""
