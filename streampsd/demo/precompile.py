"""Compiles the code of a monitor's first row while the demo starts and its first samples arrive.

The demo's workers then find that code in Numba's cache. Left to themselves, they would begin only
once the first segment had come, and each would compile all of it.
"""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from streampsd.demo import SEGMENT_SECONDS

if TYPE_CHECKING:
    from streampsd.core.rows import Result

_RATE = 4096


@contextmanager
def in_background() -> Iterator[Callable[[], bool]]:
    """Runs this module in another process during the block. Gives a test of whether it runs."""
    # Whatever goes wrong there goes wrong in a worker too, which reports it.
    command = [sys.executable, "-P", "-m", __name__]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield lambda: process.poll() is None
        finally:
            process.kill()


def first_rows() -> "list[Result]":
    """Analyses one segment of noise. The imports wait until here, so the demo starts at once."""
    import numpy as np

    from streampsd import Monitor

    noise = np.random.default_rng(0).standard_normal(_RATE * SEGMENT_SECONDS)
    return Monitor("demo", _RATE, strain=True).push(noise)


if __name__ == "__main__":
    first_rows()
