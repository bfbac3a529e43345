"""How Newton's method is damped on Whittle's likelihood.

The banded fit in `laplace` and the dense fit in `engines.gaussian.dense` follow these rules, each
in its own loop. The dense one calls LAPACK from Python, and the banded fits of a segment take
three times as long in such a loop as in their compiled one.
"""

from streampsd.inference.compiled import kernel

LONGEST_STEP = 8.0
"""No step moves log S further than this, since the quadratic model is no guide so far away."""
MOST_HALVINGS = 40
"""A step that does not lower the energy is halved. After so many it is lost in rounding."""


@kernel
def least_curvature(last_step: float) -> float:
    """The floor on a cell's curvature, as a share of its count, after a step of this length.

    Far above the data the likelihood is flat, and the floor keeps the next step finite. It is
    lifted once the steps are short, so that the Hessian at the mode is the true one.
    """
    return 0.2 if last_step > 2 else 0.0
