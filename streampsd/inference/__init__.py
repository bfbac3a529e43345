"""Statistics that every prior shares."""
