"""A penalised cubic spline (P-spline) for log S. This is the default engine.

    log S = B c,    c ~ N(0, Q^-1),    Q = D'D / sigma^2 + I / (size * level_sd^2)

B is the matrix (cell, size) of B-splines and c their coefficients. D takes differences of
neighbouring coefficients, so the spline can bend more where the knots are dense. The roughness
sigma is uniform over a geometric grid, and is sampled. The knots are fixed before sampling.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from streampsd.core.arrays import Floats
from streampsd.core.errors import InputError
from streampsd.engines.gaussian.independence import independence_fit
from streampsd.engines.gaussian.transport import TransportSampler, proposal_probabilities
from streampsd.inference import banded
from streampsd.inference.bases import BANDS, SplineBasis, difference_penalty, spline_basis
from streampsd.inference.laplace import BandedFit, fit_path, half_log_det
from streampsd.inference.protocol import Engine, Fit, Ordinates
from streampsd.inference.whittle import contiguous

_GRID_STEP = 0.35
"""Neighbouring values of sigma on its grid differ by this much in their logs."""
_KNOT_ROUNDS = 4
_KNOT_COST = 4.0
"""Adapted knots are used only if they gain this much log evidence, since they also fit noise."""


@dataclass(frozen=True, kw_only=True)
class LogSpline(Engine):
    size: Annotated[int, Field(ge=4, le=4096)] | None = None
    """The number of B-splines. By default it is 4 times the square root of the number of cells."""
    knots: Literal["adaptive", "equal"] = "adaptive"
    order: Literal[1, 2, 3] | None = None
    """The order of the penalised differences. By default both 1 and 2 are sampled."""
    least_sd: Annotated[float, Field(ge=1e-4)] = 0.005
    most_sd: Annotated[float, Field(gt=0)] = 4.0
    """`least_sd` and `most_sd` are the limits of sigma, the standard deviation of a difference."""
    level_sd: Annotated[float, Field(gt=0, le=100)] = 10.0

    STREAM: ClassVar[dict[str, Any]] = {
        "size": 24,
        "knots": "equal",
        "order": 2,  # Order 1 errs less on a flat ratio, but its 90% intervals cover 96%.
        "ess": 200.0,
        "max_sweeps": 4000,
        "burn_in": 16,
    }

    def __post_init__(self) -> None:
        if self.least_sd > self.most_sd:
            raise InputError(f"least_sd ({self.least_sd:g}) is above most_sd ({self.most_sd:g})")

    def bind(self, data: Ordinates) -> "_Sampler":
        data = contiguous(data)
        prior = self._prior_for(data)
        if self.knots == "equal":
            return _Sampler(data, _equal_basis(data.position.tobytes(), prior.size), prior)
        knots, _ = _adapted(data, prior, _KNOT_ROUNDS)
        return _Sampler(data, spline_basis(data.position, knots), prior)

    def quick_fit(self, data: Ordinates, rng: np.random.Generator) -> Fit | None:
        if self.temperatures > 1 or self.knots == "adaptive":
            return None
        prior = self._prior_for(data)
        basis = _equal_basis(data.position.tobytes(), prior.size)
        return independence_fit(self, data, basis, prior.precisions, prior.constants, rng)

    def log_evidence(self, data: Ordinates) -> float:
        """The log evidence of the data by Laplace's method, marginalised over sigma."""
        return _adapted(data, self._prior_for(data), _KNOT_ROUNDS * (self.knots == "adaptive"))[1]

    def _prior_for(self, data: Ordinates) -> "_Prior":
        cells = data.position.size
        size = self.size or max(min(cells, round(4 * math.sqrt(cells))), 4)
        return _prior(size, self.order, self.least_sd, self.most_sd, self.level_sd)


@dataclass(frozen=True)
class _Prior:
    precisions: Floats
    """(grid point, size, 4): Q for each sigma and order, sorted so that neighbours are similar."""
    constants: Floats
    """(grid point,): log det Q / 2."""

    @property
    def size(self) -> int:
        return self.precisions.shape[1]

    def fit(
        self, basis: SplineBasis, power: Floats, count: Floats
    ) -> tuple[list[BandedFit], Floats]:
        """The Laplace fit at each sigma, and its log evidence."""
        fits = fit_path(basis, power, count, self.precisions, tolerance=0.01)
        return fits, self.constants + [fit.log_integral for fit in fits]


@lru_cache(maxsize=16)
def _prior(
    size: int, order: int | None, least_sd: float, most_sd: float, level_sd: float
) -> _Prior:
    sds = np.geomspace(least_sd, most_sd, 1 + round(math.log(most_sd / least_sd) / _GRID_STEP))
    points = [(order or 1, sd) for sd in sds] + [(2, sd) for sd in sds[::-1] if order is None]
    precisions = np.array([difference_penalty(size, order) / sd**2 for order, sd in points])
    precisions[:, :, 0] += 1 / (size * level_sd**2)
    return _Prior(precisions, np.array([half_log_det(precision) for precision in precisions]))


@lru_cache(maxsize=16)
def _equal_basis(positions: bytes, size: int) -> SplineBasis:
    """The basis on equal knots, cached because a monitor needs the same one for every segment."""
    return spline_basis(np.frombuffer(positions), np.linspace(0, 1, size - 2))


def _adapted(data: Ordinates, prior: _Prior, rounds: int) -> tuple[Floats, float]:
    """Moves equal knots towards where the fit is steep, `rounds` times.

    Returns the best set of knots, and its log evidence.
    """
    best = knots = np.linspace(0, 1, prior.size - 2)
    record = -math.inf
    for round_ in range(rounds + 1):
        fits, evidence = prior.fit(spline_basis(data.position, knots), data.power, data.count)
        score = np.logaddexp.reduce(evidence) - math.log(evidence.size) - _KNOT_COST * (round_ > 0)
        if score > record:
            best, record = knots, score
        knots = _spread(knots, fits[evidence.argmax()].mode, 0.5 / data.position.size)
    return best, record


def _spread(knots: Floats, coefficients: Floats, least_width: float) -> Floats:
    """New knots that share out the spline's total variation, plus a part for width, equally."""
    rises = np.diff(coefficients) ** 2
    travel = np.sqrt((rises[:-2] + rises[1:-1] + rises[2:]) / 3)
    widths = np.diff(knots)
    shares = np.minimum(
        travel / (travel.sum() + 1e-12) + 0.3 * widths, widths / least_width / widths.size
    )
    reached = np.append(0, np.cumsum(shares))
    return np.interp(np.linspace(0, reached[-1], knots.size), reached, knots)


class _Sampler(TransportSampler):
    def __init__(self, data: Ordinates, basis: SplineBasis, prior: _Prior) -> None:
        super().__init__(data.power.size, basis.size)
        self._data, self._basis, self._prior = data, basis, prior

    def approximate(self, beta: float) -> "_Map":
        return _Map(self._basis, self._data.power, beta * self._data.count, self._prior)

    def prior(self, rng: np.random.Generator) -> Floats:
        factor = rng.choice(self._prior.precisions).copy()
        coefficients = rng.standard_normal(self._basis.size)
        banded.cholesky(factor)
        banded.solve_upper(factor, coefficients)
        return self._basis.evaluate(coefficients)


class _Map:
    """Maps the coefficients c to z = L' (c - mode), where L L' is the Hessian at the mode."""

    def __init__(self, basis: SplineBasis, power: Floats, count: Floats, prior: _Prior) -> None:
        fits, evidence = prior.fit(basis, power, count)
        self._modes = np.array([fit.mode for fit in fits])
        self._factors = np.array([fit.factor for fit in fits])
        self.probabilities = proposal_probabilities(evidence)
        volumes = prior.constants + np.log(self._factors[:, :, 0]).sum(axis=1)
        posterior = (basis.first, basis.values, power, count, prior.precisions)
        self.model = (
            (*posterior, self._modes, self._factors, volumes - np.log(self.probabilities)),
            None,
        )

    def to_z(self, point: int, coefficients: Floats) -> Floats:
        factor, deviation = self._factors[point], coefficients - self._modes[point]
        z = deviation / factor[:, 0]
        for d in range(1, BANDS):
            z[:-d] += factor[d:, d] * deviation[d:]
        return z

    def from_z(self, point: int, z: Floats) -> Floats:
        deviation = z.copy()
        banded.solve_upper(self._factors[point], deviation)
        return self._modes[point] + deviation
