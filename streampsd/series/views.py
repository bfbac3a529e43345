"""What an engine is shown of a whole series: its periodogram, plain or prewhitened, or both."""

import math
from dataclasses import dataclass

import numpy as np

from streampsd.arrays import Floats
from streampsd.engines.logspline import LogSpline
from streampsd.inference.protocol import Engine, Ordinates
from streampsd.series.autoregression import Autoregression, fit_autoregression
from streampsd.series.cells import Cells

_LEAKY_RANGE = 1e5
"""Beyond this ratio of highest to lowest power, leakage buries the valleys of a periodogram."""
_EVIDENCE_POWER = 1 / 3
"""Both evidences are approximate, and neither model is the truth: their ratio is overconfident."""
_LEAST_SHARE = 0.03


@dataclass(frozen=True)
class View:
    cells: Cells
    whitening: Autoregression | None
    data: Ordinates
    level: float
    """What the ordinates were divided by."""

    def periodogram(self) -> Floats:
        colour = self.cells.mean(self.whitening.spectrum()) if self.whitening else 1.0
        return np.where(self.data.count > 0, self.data.power * self.level * colour, np.nan)

    def spectra(self, log_psd: Floats, rng: np.random.Generator) -> Floats:
        """An engine's draws as spectra of the series, each with its own draw of the filter."""
        draws = np.exp(log_psd) * self.level
        if self.whitening and len(draws):
            colours = self.whitening.draw_spectra(rng, len(draws))
            for draw, colour in zip(draws, colours, strict=True):
                draw *= self.cells.mean(colour)
        return draws

    def log_evidence(self, engine: LogSpline) -> float:
        count = self.data.count
        evidence = engine.log_evidence(self.data) - count.sum() * math.log(self.level)
        if model := self.whitening:
            evidence -= count @ self.cells.mean(np.log(model.spectrum()))
            evidence -= model.order * math.log(model.samples) / 2 + math.log(model.chances.max())
        return evidence


def weighed_views(
    x: Floats, cells: Cells, taper: float, engine: Engine, prewhiten: bool | None
) -> list[tuple[View, float]]:
    """One or two views of a centred series, each with its share of the posterior, largest first."""

    def view(model: Autoregression | None) -> View:
        return View(cells, model, *cells.ordinates(model.whiten(x) if model else x, taper))

    plain = view(None)
    if prewhiten is not None:
        return [(view(fit_autoregression(x)) if prewhiten else plain, 1.0)]
    model = fit_autoregression(x)
    spectrum = model.spectrum()[1:]
    if not isinstance(engine, LogSpline):
        return [(view(model) if spectrum.max() > _LEAKY_RANGE * spectrum.min() else plain, 1.0)]
    whitened = view(model)
    log_odds = _EVIDENCE_POWER * (whitened.log_evidence(engine) - plain.log_evidence(engine))
    better, worse = (whitened, plain) if log_odds > 0 else (plain, whitened)
    share = 1 / (1 + math.exp(-abs(log_odds)))
    return [(better, 1.0)] if share > 1 - _LEAST_SHARE else [(better, share), (worse, 1 - share)]
