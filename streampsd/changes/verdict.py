"""From sampled cuts to what an operator should hear: a change, a long transient, or nothing."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streampsd.changes.blocks import BLOCKS_A_SEGMENT, WINDOW_BLOCKS
from streampsd.changes.evidence import Contrast, Evidence
from streampsd.changes.rjmcmc import Draws
from streampsd.changes.timing import is_drift, step_time
from streampsd.changes.transients import Transient

LEAST_PROBABILITY = 0.9

# A change must last this many blocks. In a narrow band it might be a line, which takes longer
# to know, or scattered light, which takes longer to end.
_LASTING, _LASTING_NARROW = 12, 20
_NARROW_SHARE, _NARROW_BINS = 0.05, 24
_LEAST_CLEAN = 6
_LOUD_RATIO = 1.5
# A cut this near the old end of a full window has lost the data that it was judged by.
_FADING_BLOCKS = 8 * BLOCKS_A_SEGMENT


@dataclass(frozen=True)
class Change:
    gps: float
    gps_low: float
    gps_high: float
    settled_gps: float
    """Data from here on are of the new state."""
    probability: float
    f_low: float
    f_high: float
    power_ratio: float


@dataclass(frozen=True)
class Verdict:
    probability: float
    """Of a change that is large enough, whether or not it has lasted yet."""
    change: Change | None = None
    excursion: Transient | None = None
    """A stretch that differed and has ended."""
    pending_gps: float = math.inf
    """From here on the data differ much, and it is too early to say how."""
    drift_gps: float = -math.inf
    """Older data differ from the present by a slow drift."""


@dataclass(frozen=True)
class Judge:
    evidence: Evidence
    draws: Draws
    log_odds: float
    least_change: float
    least_snr: float

    def verdict(self) -> Verdict:
        """On the oldest cut that calls for one."""
        count = len(self.evidence.power)
        edges = self._solid_edges()
        probability = 0.0 if len(self.draws.best) else self.draws.probability(0, count)
        drift_gps = -math.inf
        for index in range(1, len(edges) - 1):
            if len(self.evidence.all_times) == WINDOW_BLOCKS and edges[index] < _FADING_BLOCKS:
                continue
            verdict = self._judge(edges[index - 1 :])
            if verdict.drift_gps == -math.inf and verdict.probability >= LEAST_PROBABILITY:
                return verdict
            probability = max(probability, verdict.probability)
            drift_gps = max(drift_gps, verdict.drift_gps)
        return Verdict(probability, drift_gps=drift_gps)

    def _contrast(self, first: int, cut: int, resume: int, last: int) -> Contrast:
        return self.evidence.contrast(slice(first, cut), slice(resume, last))

    def _margin(self, contrast: Contrast) -> float:
        """At least 1 if the contrast is both clear and large enough."""
        clear = contrast.log_bayes_factor / max(-self.log_odds - 2, 1)
        return min(clear, math.log(contrast.size) / max(math.log(self.least_change), 1e-9))

    def _solid_edges(self) -> list[int]:
        """The window's ends and the best cuts, less the faint ones that real noise is full of."""
        edges = [0, *self.draws.best.tolist(), len(self.evidence.power)]
        margins: dict[tuple[int, ...], float] = {}
        while triples := list(zip(edges, edges[1:], edges[2:], strict=False)):
            for first, cut, last in set(triples) - set(margins):
                margins[first, cut, last] = self._margin(self._contrast(first, cut, cut, last))
            weakest = min(triples, key=margins.__getitem__)
            if margins[weakest] >= 1:
                break
            edges.remove(weakest[1])
        return edges

    def _judge(self, edges: list[int]) -> Verdict:
        """Judges the cut `edges[1]`, with those that follow it closely."""
        first, cut, last = edges[:3]
        onset = self._contrast(first, cut, cut, last)
        probability = self.draws.probability((first + cut) / 2, (cut + last) / 2)
        lasting = _LASTING_NARROW if self._is_narrow(onset) else _LASTING
        if cut < BLOCKS_A_SEGMENT and first == 0 and onset.ratio * _LOUD_RATIO < 1:
            # Nothing tells a loud start from a burst.
            return Verdict(probability, excursion=self._excursion(onset, 0, cut, 1 / onset.ratio))
        resume = cut
        for later, end in pairwise(edges[2:]):
            if self._age(cut) - self._age(later) >= lasting:
                break
            resume, last = later, end
            if not self._stays(onset, first, cut, resume, last):
                excursion = self._excursion(onset, cut, resume, onset.ratio)
                return Verdict(probability, excursion=excursion)
        waited = self._age(resume) >= lasting or self._age(cut) >= _LASTING_NARROW + 3
        if not waited or last - resume < min(_LEAST_CLEAN, len(self.evidence.power) - resume + 1):
            if self._age(cut) < _LASTING_NARROW + 3 or last == len(self.evidence.power):
                loud = onset.size >= _LOUD_RATIO
                return Verdict(probability, pending_gps=self._time(cut) if loud else math.inf)
        return self._lasting(slice(first, cut), slice(resume, last), probability)

    def _stays(self, onset: Contrast, first: int, cut: int, resume: int, last: int) -> bool:
        """Whether the spectrum after a short stretch still differs from that before it."""
        return self._margin(self._contrast(first, cut, resume, last)) >= 1

    def _lasting(self, before: slice, after: slice, probability: float) -> Verdict:
        evidence = self.evidence
        contrast = evidence.contrast(before, after)
        series, shape = evidence.series(contrast.cells)
        power = series[evidence.clean]
        scatter = _scatter([power[before], power[after]], shape)
        if contrast.log_bayes_factor / scatter < -self.log_odds - 2 and scatter > 1:
            return Verdict(0.0)
        if before.stop < BLOCKS_A_SEGMENT and contrast.size < _LOUD_RATIO:
            return Verdict(0.0)
        if before.stop == after.start and is_drift(power, before.stop):
            return Verdict(0.0, drift_gps=self._time(after.start))
        contrast = evidence.sharpened(contrast, before, after)
        series, shape = evidence.series(contrast.cells)
        power = series[evidence.clean]
        levels = _level(power[before]), _level(power[after])
        blocks = np.flatnonzero(evidence.clean)
        span = slice(blocks[before.start], blocks[after.stop - 1] + 1)
        low, gps, high = step_time(
            evidence.all_times[span],
            series[span],
            evidence.clean[span],
            shape / scatter,
            levels,
            blocks[before.stop] - span.start,
            evidence.layout.duration,
        ).tolist()
        settled = high if before.stop == after.start else max(high, self._time(after.start))
        change = Change(
            gps, low, high, settled, probability, *self._band(contrast), levels[1] / levels[0]
        )
        return Verdict(probability, change=change)

    def _excursion(self, contrast: Contrast, first: int, last: int, ratio: float) -> Transient:
        times, layout = self.evidence.times[first:last], self.evidence.layout
        series, shape = self.evidence.series(contrast.cells)
        power = series[self.evidence.clean][first:last]
        gps = float(np.average(times, weights=power if ratio > 1 else None))
        snr = math.sqrt(2 * abs(ratio - 1) * shape * len(times))
        faint = contrast.size < _LOUD_RATIO or snr < self.least_snr
        low, high = float(times[0]) - layout.hop / 2, float(times[-1]) + layout.hop / 2
        return Transient(gps, low, high, *self._band(contrast), snr, ratio, silent=faint)

    def _band(self, contrast: Contrast) -> tuple[float, float]:
        hertz = self.evidence.layout.cell_hz
        return float(hertz[contrast.cells.start]), float(hertz[contrast.cells.stop])

    def _is_narrow(self, contrast: Contrast) -> bool:
        layout = self.evidence.layout
        bins = layout.widths[contrast.cells].sum()
        return bool(bins < max(_NARROW_SHARE * layout.bins, _NARROW_BINS))

    def _time(self, cut: int) -> float:
        return float(self.evidence.times[cut - 1 : cut + 1].mean())

    def _age(self, cut: int) -> int:
        """Blocks since a cut, those with a transient included."""
        return int((self.evidence.all_times > self._time(cut)).sum())


def _level(power: np.ndarray) -> float:
    """The mean without the end blocks, which may hold a part of a step."""
    return max(float(np.mean(power[1:-1] if len(power) > 4 else power)), 1e-100)


def _scatter(stretches: list[np.ndarray], shape: float) -> float:
    """The variance of half segments about their stretch's level, over that of Gaussian noise."""
    squares, freedom = 0.0, 0
    for power in stretches:
        groups = (len(power) - 2) // 4
        if groups > 1:
            logs = np.log(power[1 : 1 + 4 * groups].reshape(groups, 4).mean(axis=1) + 1e-300)
            squares, freedom = squares + float(logs.var()) * groups, freedom + groups - 1
    if not freedom:
        return 1.0
    return max(squares / freedom * 4 * shape / (1 + math.sqrt(2 / freedom)), 1.0)
