"""The two posteriors of a monitor, and the figures drawn from them."""
