"""Compiled linear algebra for spline bases and banded symmetric matrices.

B is the design matrix (position, coefficient) of a `bases.SplineBasis`, passed as its two arrays
`first` and `values`. c is a vector of spline coefficients, and a prime marks a transpose. `bands`
and `factor` are matrices in the banded storage that `bases` describes, of shape (coefficient, 4).
"""

import math

from streampsd.core.arrays import Floats, Ints
from streampsd.inference.compiled import kernel
from streampsd.inference.vector_math import vector_sqrt


@kernel
def expand(first: Ints, values: Floats, c: Floats, curve: Floats) -> None:
    """Writes B c into `curve`."""
    for i in range(first.size):
        j = max(first[i], 0)  # The compiler then omits its check for a negative index.
        curve[i] = (values[i, 0] * c[j] + values[i, 1] * c[j + 1]) + (
            values[i, 2] * c[j + 2] + values[i, 3] * c[j + 3]
        )


@kernel
def add_projection(first: Ints, values: Floats, curve: Floats, c: Floats) -> None:
    """Adds B' curve to c."""
    i = 0
    while i < first.size:
        j = first[i]
        s0 = s1 = s2 = s3 = 0.0
        while i < first.size and first[i] == j:
            s0 += values[i, 0] * curve[i]
            s1 += values[i, 1] * curve[i]
            s2 += values[i, 2] * curve[i]
            s3 += values[i, 3] * curve[i]
            i += 1
        c[j] += s0
        c[j + 1] += s1
        c[j + 2] += s2
        c[j + 3] += s3


@kernel
def add_gram(first: Ints, values: Floats, weights: Floats, bands: Floats) -> None:
    """Adds B' diag(weights) B to `bands`."""
    for i in range(first.size):
        j = max(first[i], 0)
        for a in range(4):
            weighted = weights[i] * values[i, a]
            for b in range(a + 1):
                bands[j + a, a - b] += weighted * values[i, b]


@kernel
def expand_variance(first: Ints, values: Floats, bands: Floats, variance: Floats) -> None:
    """Writes the diagonal of B C B' into `variance`. `bands` holds the covariance C."""
    for i in range(first.size):
        j, total = max(first[i], 0), 0.0
        for a in range(4):
            for b in range(a + 1):
                total += (1 if a == b else 2) * values[i, a] * values[i, b] * bands[j + a, a - b]
        variance[i] = total


@kernel
def quadratic(bands: Floats, c: Floats, product: Floats) -> float:
    """Returns c' Q c / 2, and writes Q c into `product`. `bands` holds the matrix Q."""
    c1 = c2 = c3 = 0.0
    for i in range(c.size):
        product[i] = bands[i, 0] * c[i] + bands[i, 1] * c1 + bands[i, 2] * c2 + bands[i, 3] * c3
        c1, c2, c3 = c[i], c1, c2
    total = s1 = s2 = s3 = 0.0
    for back in range(c.size):
        i = max(c.size - 1 - back, 0)
        product[i] += s1
        total += product[i] * c[i]
        s1, s2, s3 = s2 + bands[i, 1] * c[i], s3 + bands[i, 2] * c[i], bands[i, 3] * c[i]
    return total / 2


@kernel
def cholesky(bands: Floats) -> float:
    """Overwrites the banded matrix Q by its Cholesky factor L (Q = L L'), and returns log det L.

    The diagonal of L is stored as its reciprocal. A pivot that rounding has made zero or negative
    is replaced by a small positive number.
    """
    # This is Q = U D U' with a unit diagonal in U, so that no row waits for a square root. d1 to d3
    # are 1 / D in the last three rows, r1 to r3 their roots, and u12 is U[i - 1, i - 2].
    d1 = d2 = d3 = r1 = r2 = r3 = u12 = u13 = u23 = logs = 0.0
    product = 1.0
    for i in range(bands.shape[0]):
        diagonal, a3 = bands[i, 0], bands[i, 3]
        a2 = bands[i, 2] - a3 * u23
        a1 = bands[i, 1] - a3 * u13 - a2 * u12
        pivot = diagonal - a3 * a3 * d3 - a2 * a2 * d2 - a1 * a1 * d1
        u23, u12, u13 = u12, a1 * d1, a2 * d2
        d3, d2, d1 = d2, d1, 1 / max(pivot, 1e-15 * diagonal + 1e-200)
        bands[i, 1], bands[i, 2], bands[i, 3] = a1 * r1, a2 * r2, a3 * r3
        r3, r2, r1 = r2, r1, vector_sqrt(d1)
        bands[i, 0] = r1
        product *= r1
        if not 1e-100 < product < 1e100:
            logs, product = logs + math.log(product), 1.0
    return -logs - math.log(product)


@kernel
def solve_lower(factor: Floats, x: Floats) -> None:
    """Overwrites x by L^-1 x, where `factor` is L as `cholesky` leaves it."""
    x1 = x2 = x3 = 0.0
    for i in range(x.size):
        value = (x[i] - factor[i, 3] * x3 - factor[i, 2] * x2 - factor[i, 1] * x1) * factor[i, 0]
        x[i] = value
        x1, x2, x3 = value, x1, x2


@kernel
def solve_upper(factor: Floats, x: Floats) -> None:
    """Overwrites x by L'^-1 x, where `factor` is L as `cholesky` leaves it."""
    s1 = s2 = s3 = 0.0
    for i in range(x.size - 1, -1, -1):
        value = (x[i] - s1) * factor[i, 0]
        x[i] = value
        s1, s2, s3 = s2 + factor[i, 1] * value, s3 + factor[i, 2] * value, factor[i, 3] * value


@kernel
def invert(factor: Floats, inverse: Floats) -> None:
    """Writes the bands of (L L')^-1 into `inverse`, by Takahashi's recursion."""
    # s21 is the inverse's entry [j + 2, j + 1], and so on. l10, l20 and l30 are column j of L below
    # the diagonal, and next2, next3 and later3 are on their way to those places.
    s11 = s21 = s31 = s22 = s32 = s33 = l10 = l20 = l30 = next2 = next3 = later3 = 0.0
    size = factor.shape[0]
    for back in range(size):
        j = max(size - 1 - back, 0)
        root = factor[j, 0]
        s10 = -root * (l10 * s11 + l20 * s21 + l30 * s31)
        s20 = -root * (l10 * s21 + l20 * s22 + l30 * s32)
        s30 = -root * (l10 * s31 + l20 * s32 + l30 * s33)
        s00 = root * (root - l10 * s10 - l20 * s20 - l30 * s30)
        inverse[j, 0] = s00
        if back > 0:
            inverse[j + 1, 1] = s10
        if back > 1:
            inverse[j + 2, 2] = s20
        if back > 2:
            inverse[j + 3, 3] = s30
        s33, s32, s22, s31, s21, s11 = s22, s21, s11, s20, s10, s00
        l10, l20, l30 = factor[j, 1], next2, next3
        next2, next3, later3 = factor[j, 2], later3, factor[j, 3]
