"""The types that every layer shares: samples, rows, events, times and errors."""
