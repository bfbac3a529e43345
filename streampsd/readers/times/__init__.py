"""Columns of times: which column it is, what its numbers mean, and the rate that they give."""
