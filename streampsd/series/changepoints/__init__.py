"""Where the spectrum of one whole series changes."""
