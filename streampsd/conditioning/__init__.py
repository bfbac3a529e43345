"""From a segment of samples to its periodogram: the plan, the filters and the window."""
