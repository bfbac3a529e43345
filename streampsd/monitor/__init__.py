"""One channel's analysis: the pure `step`, and `Monitor`, which feeds it."""
