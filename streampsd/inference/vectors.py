"""Loops over short vectors, for kernels that may not allocate as NumPy's operators do."""

from streampsd.core.arrays import Floats
from streampsd.inference.compiled import kernel


@kernel
def copy(source: Floats, target: Floats) -> None:
    """Writes all of `source` over the start of `target`."""
    for i in range(source.size):
        target[i] = source[i]


@kernel
def copy_range(source: Floats, target: Floats, start: int, stop: int) -> None:
    """Writes source[start:stop] over the same places of `target`."""
    copy(source[start:stop], target[start:stop])


@kernel
def add_scaled(target: Floats, scale: float, source: Floats) -> None:
    """Adds scale * source to `target`."""
    for i in range(target.size):
        target[i] += scale * source[i]


@kernel
def square(x: Floats) -> float:
    """The sum of the squares of x."""
    total = 0.0
    for i in range(x.size):
        total += x[i] * x[i]
    return total


@kernel
def multiply(matrix: Floats, x: Floats, product: Floats) -> None:
    """Writes matrix @ x into `product`. Either vector may be longer than the matrix needs."""
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * x[j]
        product[i] = total


@kernel
def combine(rows: Floats, weights: Floats, out: Floats) -> None:
    """Writes weights @ rows into `out`."""
    for i in range(out.size):
        out[i] = 0.0
    for k in range(weights.size):
        weight = weights[k]
        for i in range(out.size):
            out[i] += weight * rows[k, i]
