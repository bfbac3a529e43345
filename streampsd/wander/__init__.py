"""How a channel's bands move by themselves: what it has taught, and where they are now."""
