"""The HTTP side: status page, metrics and health."""
