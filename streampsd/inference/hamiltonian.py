"""The leapfrog step of split Hamiltonian motion (Shahbaba et al. 2014).

Minus the log density of z is |z|^2 / 2 plus an *excess*. Under the first term alone, z and its
momentum turn on a circle, which is followed exactly. The excess acts by a half kick on either side
of each turn. A step is `begin_step`, then the caller's gradient at the new z, then `end_step`.
"""

import math

from streampsd.core.arrays import Floats
from streampsd.inference.compiled import kernel
from streampsd.inference.vectors import add_scaled


@kernel
def begin_step(z: Floats, momentum: Floats, gradient: Floats, angle: float) -> None:
    """Gives the first half kick, by the `gradient` of the excess, and turns by `angle`."""
    add_scaled(momentum, -angle / 2, gradient)
    cos, sin = math.cos(angle), math.sin(angle)
    for j in range(z.size):
        z[j], momentum[j] = cos * z[j] + sin * momentum[j], cos * momentum[j] - sin * z[j]


@kernel
def end_step(momentum: Floats, gradient: Floats, angle: float) -> None:
    """Gives the second half kick, by the `gradient` at the place that the turn reached."""
    add_scaled(momentum, -angle / 2, gradient)


def tuned_steps(steps: float, most: float, shortfall: float, sweeps: int) -> float:
    """The number of steps for the next paths, from 1 to `most`.

    `shortfall` is how far the acceptance of the last `sweeps` fell below its target. The fewer
    those were, the less it counts.
    """
    return min(max(steps * math.exp(min(sweeps / 8, 2) * shortfall), 1), most)
