"""The moves of the engines whose spectrum is a mixture of densities."""
