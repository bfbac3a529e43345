"""Which bins of a mean periodogram have a level of their own.

The mean of m periodograms is Gamma(m) / m times the true level, whatever the window. Its cube
root is nearly normal, with the mean 1 - 1 / 9m and the variance 1 / 9m (Wilson and Hilferty 1931).
"""

import numpy as np
from scipy.special import ndtri

from streampsd.core.arrays import Floats, Mask

# The normal scores that a bin of plain noise passes with these chances.
_PEAK, _SHOULDER, _NOTCH = -ndtri(3e-5), -ndtri(0.15), ndtri(1e-6)
# With more lines than this, there is no smooth level to speak of.
_MOST_LINES = 0.9


def median_bias(counts: Floats) -> Floats:
    """The log of the median of such a mean, over the true level."""
    return 3 * np.log1p(-1 / (9 * counts))


def find_lines(log_ratio: Floats, counts: Floats) -> Mask:
    """Peaks over the smooth level with the shoulders that touch them, and notches."""
    variance = 1 / (9 * counts)
    scores = (np.exp(np.minimum(log_ratio / 3, 100)) - 1 + variance) / np.sqrt(variance)
    lines = with_shoulders(scores > _PEAK, scores > _SHOULDER) | (scores < _NOTCH)
    return lines & (lines.mean() <= _MOST_LINES)


def with_shoulders(peaks: Mask, raised: Mask) -> Mask:
    """The runs of raised bins that hold a peak. Every peak is raised."""
    run = np.cumsum(~raised)
    held = np.zeros(run[-1] + 1, bool)
    held[run[peaks]] = True
    return raised & held[run]
