"""The ways to fit a whole series, plain or prewhitened, and their shares of the posterior."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from streampsd.core.arrays import Floats
from streampsd.engines.logspline import LogSpline
from streampsd.inference.protocol import Engine, Ordinates
from streampsd.series.autoregression import Autoregression, fit_autoregression
from streampsd.series.cosines import Cosines
from streampsd.series.fourier_cells import FourierCells

_LEAKY_RANGE = 1e5
"""Beyond this ratio of highest to lowest power, leakage buries the valleys of a periodogram."""
_EVIDENCE_POWER = 1 / 2
"""The evidences are approximate, and no model is the truth: their ratios are overconfident."""
_LEAST_SHARE = 0.03
"""A fit with a smaller share of the posterior is not worth the cost of its chain."""


@dataclass(frozen=True)
class View:
    """A periodogram, as an engine is shown it."""

    cells: FourierCells
    data: Ordinates
    level: float
    """The ordinates were divided by this."""
    divisor: Autoregression | None
    """If there is one, they were divided by its spectrum as well."""
    prewhitened: bool

    def periodogram(self) -> Floats:
        return np.where(self.data.count > 0, self.data.power * self.level * self._colour(), np.nan)

    def recoloured(self) -> "View":
        """Multiplies the divisor back, which gives the series' periodogram less its leakage."""
        colour = self._colour()
        scale = float(np.exp(np.average(np.log(colour), weights=self.data.count)))
        data = replace(self.data, power=self.data.power * colour / scale)
        return replace(self, data=data, level=self.level * scale, divisor=None)

    def spectra(self, log_psd: Floats, rng: np.random.Generator) -> Floats:
        """Turns an engine's draws into spectra of the series, each with a draw of the filter."""
        draws = np.exp(log_psd) * self.level
        if self.divisor and len(draws):
            colours = self.divisor.draw_spectra(rng, len(draws))
            for draw, colour in zip(draws, colours, strict=True):
                draw *= self.cells.mean(colour)
        return draws

    def log_evidence(self, engine: LogSpline | Cosines) -> float:
        """The log evidence of the series itself, which can be compared between views."""
        count = self.data.count
        evidence = engine.log_evidence(self.data) - count.sum() * math.log(self.level)
        if model := self.divisor:
            evidence -= count @ self.cells.mean(np.log(model.spectrum()))
            evidence -= model.order * math.log(model.samples) / 2 + math.log(model.chances.max())
        return evidence

    def _colour(self) -> Floats:
        if self.divisor:
            return self.cells.mean(self.divisor.spectrum())
        return np.ones_like(self.data.power)


@dataclass(frozen=True)
class Component:
    """One fit of the mixture, with its share of the posterior."""

    engine: Engine
    view: View
    share: float = 1.0


def posterior_components(
    x: Floats, cells: FourierCells, taper: float, engine: Engine, prewhiten: bool | None
) -> list[Component]:
    """Chooses the fits whose mixture is the posterior of a centred series, largest share first."""

    def view(model: Autoregression | None) -> View:
        ordinates = cells.ordinates(model.whiten(x) if model else x, taper)
        return View(cells, *ordinates, divisor=model, prewhitened=model is not None)

    plain = view(None)
    if prewhiten is not None:
        return [Component(engine, view(fit_autoregression(x)) if prewhiten else plain)]
    model = fit_autoregression(x)
    if not isinstance(engine, LogSpline):
        leaky = model.dynamic_range() > _LEAKY_RANGE
        return [Component(engine, view(model) if leaky else plain)]
    whitened = view(model)
    rivals: list[tuple[LogSpline | Cosines, View]] = [(engine, plain), (engine, whitened)]
    effort = {field.name: getattr(engine, field.name) for field in fields(Engine)}
    if engine == LogSpline(**effort):  # Whoever shapes the spline's prior wants the spline.
        rivals.append((Cosines(**effort), whitened.recoloured()))
    return _weighed(rivals)


def _weighed(rivals: list[tuple[LogSpline | Cosines, View]]) -> list[Component]:
    scores = _EVIDENCE_POWER * np.array([view.log_evidence(engine) for engine, view in rivals])
    odds = np.exp(scores - scores.max())
    odds[odds < _LEAST_SHARE * odds.sum()] = 0
    shares = (odds / odds.sum()).tolist()
    components = [
        Component(engine, view, share) for (engine, view), share in zip(rivals, shares, strict=True)
    ]
    return sorted(
        (component for component in components if component.share),
        key=lambda component: -component.share,
    )
