import numpy as np


def full(bands):
    """The symmetric matrix whose lower bands these are."""
    lower = sum(np.diag(bands[d:, d], -d) for d in range(bands.shape[1]))
    return lower + np.tril(lower, -1).T
