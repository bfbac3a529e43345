"""Live sources of samples. Each yields the same Chunk."""
