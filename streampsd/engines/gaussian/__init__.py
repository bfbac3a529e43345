"""The moves of the engines whose prior on log S is Gaussian."""
