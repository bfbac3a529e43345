"""How a channel is analysed, and how settings are read and validated."""
