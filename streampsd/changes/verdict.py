"""From sampled cuts to what an operator should hear: a change, a long transient, or nothing."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from streampsd.changes.blocks import BLOCKS_A_SEGMENT, WINDOW_BLOCKS
from streampsd.changes.evidence import Contrast, Evidence, inner
from streampsd.changes.rjmcmc import Draws
from streampsd.changes.timing import PowerTrack, is_drift, step_time
from streampsd.changes.transients import Transient
from streampsd.core.arrays import Floats

LEAST_PROBABILITY = 0.9

# A change must last this many blocks. In a narrow band it might be a line, which takes longer
# to know, or scattered light, which takes longer to end.
_LASTING, _LASTING_NARROW = 13, 20
_NARROW_SHARE, _NARROW_BINS = 0.05, 24
_LONGEST_WAIT = 23
_LEAST_CLEAN = 6
_WOBBLE_BLOCKS = 18
_LOUD_RATIO = 1.5
_CLICKING_RATIO = 3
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
    from_start: bool
    """Whether the window starts with the stream, and not at a change."""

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

    @property
    def _needed(self) -> float:
        """The log Bayes factor at one place that makes a change near it probable."""
        return max(-self.log_odds - 2, 1)

    def _margin(self, contrast: Contrast) -> float:
        """At least 1 if the contrast is both clear and large enough."""
        clear = contrast.log_bayes_factor / self._needed
        return min(clear, math.log(contrast.size) / max(math.log(self.least_change), 1e-9))

    def _solid_edges(self) -> list[int]:
        """The window's ends and the best cuts, less the faint ones that real noise is full of."""
        edges = [0, *self.draws.best.tolist(), len(self.evidence.power)]
        margins: dict[tuple[int, ...], float] = {}
        while triples := list(zip(edges, edges[1:], edges[2:], strict=False)):
            for first, cut, last in set(triples) - set(margins):
                contrast = self.evidence.contrast(slice(first, cut), slice(cut, last))
                margins[first, cut, last] = self._margin(contrast)
            weakest = min(triples, key=margins.__getitem__)
            if margins[weakest] >= 1:
                break
            edges.remove(weakest[1])
        return edges

    def _judge(self, edges: list[int]) -> Verdict:
        """Judges the cut `edges[1]`, together with those that follow it closely."""
        first, cut, last = edges[:3]
        before, after = slice(first, cut), slice(cut, last)
        onset = net = self.evidence.contrast(before, after)
        probability = self.draws.probability((first + cut) / 2, (cut + last) / 2)
        if cut < BLOCKS_A_SEGMENT and self.from_start and onset.ratio * _LOUD_RATIO < 1:
            # Nothing tells a loud start from a burst.
            return Verdict(probability, excursion=self._excursion(onset, before, 1 / onset.ratio))
        if cut < _LEAST_CLEAN and not self.from_start:
            # The last change has not quite settled.
            excursion = replace(self._excursion(onset, before, 1 / onset.ratio), part=True)
            return Verdict(probability, excursion=excursion)
        lasting = _LASTING_NARROW if self._is_narrow(onset) else _LASTING
        for resume, end in pairwise(edges[2:]):
            if self._age(cut) - self._age(resume) >= lasting:
                break
            after = slice(resume, end)
            net = self.evidence.contrast(before, after)
            if self._margin(net) < 1:
                excursion = self._excursion(onset, slice(cut, resume), onset.ratio)
                return Verdict(probability, excursion=excursion)
        # What is on its way back must first come to rest.
        growth = math.log(net.ratio) / math.log(onset.ratio)  # 1 if the onset was all
        age = self._age(cut if 0.7 < growth < 2 else after.start)
        if (age < lasting and self._age(cut) < _LONGEST_WAIT) or (
            len(self.evidence.power) - cut < _LEAST_CLEAN
        ):
            loud = onset.size >= _LOUD_RATIO
            return Verdict(probability, pending_gps=self._time(cut) if loud else math.inf)
        if not self._convinces(net, before, after):
            return Verdict(0.0)
        if after.start == cut and is_drift(*self._clean_series(net), cut):
            return Verdict(0.0, drift_gps=self._time(cut))
        change = self._change(net, before, slice(cut, last), after, growth, probability)
        return Verdict(probability, change=change)

    def _convinces(self, contrast: Contrast, before: slice, after: slice) -> bool:
        """Real noise wobbles for a few segments at a time, most of all in narrow bands."""
        if before.stop < BLOCKS_A_SEGMENT and contrast.size < _LOUD_RATIO:
            return False
        shortest = min(before.stop - before.start, len(self.evidence.power) - before.stop)
        wobble = _WOBBLE_BLOCKS * (2 if self._is_narrow(contrast) else 1) / max(shortest, _LASTING)
        power, shape = self._clean_series(contrast)
        scatter = _scatter([power[before], power[after]], shape)
        # A few bursts can raise the mean, but not the quietest part.
        quiet = np.quantile(power[after], 1 / 3) / np.quantile(power[before], 1 / 3)
        even = math.log(max(quiet, 1e-100)) / math.log(contrast.ratio) > 0.4
        return even and contrast.log_bayes_factor >= self._needed * max(1 + wobble, scatter)

    def _change(
        self,
        net: Contrast,
        before: slice,
        first: slice,
        after: slice,
        growth: float,
        probability: float,
    ) -> Change:
        """`first` is the stretch after the onset, and `after` the one that lasted."""
        evidence = self.evidence
        # Fitted to the blocks in doubt, the band would only confirm the sampled place.
        late = slice(
            max(min((after.start + after.stop) // 2, after.stop - 10), after.start), after.stop
        )
        sure = evidence.contrast(before, late)
        if sure.log_bayes_factor < self._needed or (sure.ratio > 1) != (net.ratio > 1):
            sure, late = net, after
        level_between = growth < 2 and after != first and first.stop - first.start >= _LEAST_CLEAN
        sure = evidence.sharpened(sure, before, late)
        low, gps, high = self._when(sure, before, first if level_between else late)
        # A sudden step is part way in two blocks at most. More are a slope.
        if growth >= 2 and self._age(first.start) - self._age(after.start) > 3:
            low = min(low, self._time(first.start))
        settled = high if after == first else max(high, self._time(after.start))
        if after == first:
            cut = np.clip(np.searchsorted(evidence.times, gps), before.start + 1, after.stop - 1)
            before, after = slice(before.start, cut), slice(cut, after.stop)
        net = evidence.sharpened(evidence.contrast(before, after), before, after)
        ratio = evidence.ratio(net.cells, before, after)
        return Change(gps, low, high, settled, probability, *self._band(net), ratio)

    def _when(self, contrast: Contrast, before: slice, after: slice) -> list[float]:
        evidence = self.evidence
        blocks = np.flatnonzero(evidence.clean)
        span = slice(blocks[before.start], blocks[after.stop - 1] + 1)
        # A transient seldom covers a whole wide band, so the rest can still tell the time.
        dirty = contrast.size > _CLICKING_RATIO or not evidence.clean[span].all()
        tracks = []
        for cells in evidence.parts(contrast.cells) if dirty else [contrast.cells]:
            series, shape = evidence.series(cells)
            early, late = series[blocks[before]], series[blocks[after]]
            shape /= _scatter([early, late], shape)
            tracks.append(PowerTrack(series[span], shape, _level(early), _level(late)))
        times, clean = evidence.all_times[span], evidence.clean[span]
        around = blocks[before.stop] - span.start
        return list(step_time(times, clean, tracks, around, evidence.layout.duration).tolist())

    def _clean_series(self, contrast: Contrast) -> tuple[Floats, float]:
        series, shape = self.evidence.series(contrast.cells)
        return series[self.evidence.clean], shape

    def _excursion(self, contrast: Contrast, stretch: slice, ratio: float) -> Transient:
        times, layout = self.evidence.times[stretch], self.evidence.layout
        power, shape = self._clean_series(contrast)
        power = power[stretch]
        gps = float(np.average(times, weights=power if ratio > 1 else None))
        snr = math.sqrt(2 * abs(ratio - 1) * shape * len(times))
        faint = contrast.size < _LOUD_RATIO or snr < self.least_snr
        low, high = float(times[0]) - layout.hop / 2, float(times[-1]) + layout.hop / 2
        return Transient(gps, low, high, *self._band(contrast), snr, ratio, 1.0, silent=faint)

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


def _level(power: Floats) -> float:
    return max(float(inner(power).mean()), 1e-100)


def _scatter(stretches: list[Floats], shape: float) -> float:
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
