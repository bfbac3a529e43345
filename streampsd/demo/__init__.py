"""The demo and its simulated site."""
