"""From chunks of samples to segments and their periodograms."""
