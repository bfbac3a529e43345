"""When the noise changed: transients, change points and lines."""
