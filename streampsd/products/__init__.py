"""What an analyst takes out of a store."""
