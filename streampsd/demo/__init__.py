"""The demo and its simulated detector."""
