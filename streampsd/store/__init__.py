"""Everything kept on disk: rows, events, journal and saved state."""
