"""The search for lines that the catalogue lacks.

A line is a peak that stands above *both* its flanks, which a slope or the edge of a raised band
does not. Strong peaks are sought in each segment, and faint ones in running means of the log
spectrum. A glitch or a change of gain only adds a smooth curve to those means.
"""

import math

import numpy as np

from streampsd.core.arrays import Floats, Ints, Singles
from streampsd.inference.compiled import kernel
from streampsd.lines.floor import LOG_CORRELATION, LONG, SHORT, Floor
from streampsd.lines.profile import WIDE, lorentzian
from streampsd.lines.table import Table

POSITION, PEAK, FLANK, HALF_WIDTH, TRIAL, IS_TOOTH = range(6)
"""The columns of a list of peaks: the bin, the log PSD there and beside it, the half width, the
number of segments needed to confirm it, and whether it is a tooth of a dense comb."""
NO_PEAKS = np.empty((0, 6))

LEAST_QUALITY = 5.0
"""A peak whose frequency is under this many times its width is part of the floor."""
TRIAL_SEGMENTS = 3
"""The number of segments in which a new peak must be seen before it counts as a line."""
LEAST_TEETH = 8
"""So many evenly spaced lines are treated as a comb at once, before any event."""

# In standard deviations. White noise then gives a false line about once in a million bins.
_SIGNIFICANT = 4.8
# The same for a height over the nearest valleys, by which lines in a cluster are found.
_OVER_VALLEYS = 6.5
# One bin of noise exceeds the first multiple of its mean once in 500 million, and the second once
# in 3000. The second is enough for a tooth, if its log is also this far above its valleys.
_STRONG, _STRONG_TOOTH, _STRONG_TOOTH_HEIGHT = 20.0, 8.0, 2.0
# A strong peak's flanks are these bins to either side, outside the window's main lobe.
_FLANKS = np.array([[-1], [1]]) * np.arange(3, 11)
# The least heights, as logs, of a narrow and a wide line over their flanks.
_LEAST_NARROW, _LEAST_WIDE = 0.5, math.log(2)
# The teeth of a dense comb are each other's flanks. They are found as a run of peaks, each
# so many standard deviations above its valleys, with equal gaps of at most so many bins.
_TOOTH, _WIDEST_GAP = 3.5, 12.0
# The long mean changes slowly, so after the first segments it is searched only now and then.
_YOUNG_SEGMENTS, _SEARCH_EVERY = 16, 4
_MOST_PEAKS = 512


def sudden_peaks(periodogram: Floats, logs: Floats, expected: Floats, table: Table) -> Floats:
    """Return (peak, column): the teeth and narrow peaks that stand far above the `expected` PSD.

    `logs` is the segment's unbiased log spectrum. All three are (bin,).
    """
    high = np.flatnonzero(periodogram[2:-2] > _STRONG_TOOTH * expected[2:-2]) + 2
    peaks, known = NO_PEAKS, None
    if len(high) >= LEAST_TEETH:
        peaks, known = np.empty((_MOST_PEAKS, 6)), _known(table, len(logs))
        own, teeth = np.log(periodogram).astype(np.float32), np.empty((len(high), 3))
        peaks = peaks[: _add_teeth(own, high, _STRONG_TOOTH_HEIGHT, known, teeth, peaks, 0)]
    high = high[periodogram[high] > _STRONG * expected[high]]
    if not len(high):
        return peaks
    known = _known(table, len(logs)) if known is None else known
    high = high[np.log(periodogram[high]) > known[high]]
    return np.concatenate([peaks, strong_peaks(periodogram, logs, high)]) if len(high) else peaks


def strong_peaks(periodogram: Floats, logs: Floats, bins: Ints) -> Floats:
    """Return (peak, column) for those `bins` that are narrow peaks far above both flanks.

    This needs no compiled code, so that a channel's first row does not wait for the compiler.
    """
    around = periodogram.take(bins[:, None] + np.arange(-3, 4), mode="clip")
    narrow = around[:, 3] > _STRONG / 2 * np.maximum(around[:, 0], around[:, -1])
    narrow &= around.argmax(axis=1) == 3
    bins, (left, middle, right) = bins[narrow], np.sqrt(around[narrow, 2:5].T)
    # At an edge of the band, the inner flank stands in for the outer.
    sides = bins[:, None, None] + _FLANKS
    sides = np.where((sides < 0) | (sides >= len(logs)), sides - 2 * _FLANKS, sides)
    peaks = np.zeros((len(bins), 6))
    # Three magnitudes of a Hann spectrum give a sinusoid's frequency exactly (Grandke 1983).
    peaks[:, POSITION] = bins + 2 * (right - left) / (left + 2 * middle + right)
    peaks[:, PEAK] = np.log((left**2 + middle**2 + right**2) / 1.5)
    peaks[:, FLANK] = logs.take(sides, mode="clip").mean(axis=2).max(axis=1)
    peaks[:, TRIAL] = TRIAL_SEGMENTS
    return peaks[2 * np.log(middle) - peaks[:, FLANK] > math.log(_STRONG)]


def lasting_peaks(floor: Floor, newest: Floats, table: Table, first_bin: int) -> Floats:
    """Return (peak, column) from the running means, and remove those peaks from the means.

    `newest` is (bin,), the PSD of the segment that was added last.
    """
    peaks, count, means = np.empty((_MOST_PEAKS, 6)), 0, floor.means
    known, tops = _known(table, len(newest)), np.empty(len(newest), np.int64)
    thorough = floor.segments <= _YOUNG_SEGMENTS or floor.segments % _SEARCH_EVERY == 0
    for row in (LONG, SHORT) if thorough else (SHORT,):
        start, deviation = count, math.sqrt(floor.variances[row])
        least = max(_TOOTH * deviation, _LEAST_NARROW)
        bins = tops[: _find_tops(means[row], least, np.empty(len(newest), np.float32), tops)]
        if len(bins) >= LEAST_TEETH:
            teeth = np.empty((len(bins), 3))
            count = _add_teeth(means[row], bins, least, known, teeth, peaks, count)
            for tooth in peaks[start:count]:
                _level(means, row, tooth[POSITION], tooth[PEAK], tooth[FLANK])
        count = _add_narrow(means, row, bins, deviation, known, peaks, count)
        if count == start:
            continue
        if row == LONG and floor.segments > TRIAL_SEGMENTS:
            peaks[start:count, TRIAL] = 0
        else:
            # The mean of a line that has just come is still far below its level.
            levels = np.log(newest[np.rint(peaks[start:count, POSITION]).astype(int)])
            peaks[start:count, PEAK] = np.maximum(peaks[start:count, PEAK], levels)
    if thorough and floor.segments > TRIAL_SEGMENTS:
        sums = np.zeros(len(newest) + 1)
        np.cumsum(means[LONG], dtype=float, out=sums[1:])
        deviation = math.sqrt(floor.variances[LONG])
        count = _add_wide(sums, deviation, first_bin, table, known, peaks, count)
    return peaks[:count]


def _known(table: Table, bins: int) -> Floats:
    """Return (bin,): the log PSD up to which a peak may be a part of a known line."""
    known = np.full(bins, -math.inf)
    _mark_known(table, known)
    return known


@kernel
def _mark_known(table: Table, known: Floats) -> None:
    for line in table:
        centre, width = line["centre"], max(line["half_width"], 0.0)
        own = 2 + width if width < 2 * WIDE else -1.0
        # Twice the line's Lorentzian allows for the error of its model.
        power = 2 * line["modelled"]
        reach = math.sqrt(power * width / math.pi / line["floor"])
        reach = max(own, min(reach, 60.0) if width < WIDE else 2 * width)
        for j in range(max(math.ceil(centre - reach), 0), min(int(centre + reach) + 1, len(known))):
            if abs(j - centre) <= own:
                known[j] = math.inf
            else:
                known[j] = max(known[j], math.log(power * lorentzian(j - centre, width) + 1e-300))


@kernel
def mean_between(values: Floats | Singles, first: int, end: int) -> float:
    """Return the mean of a slice, clipped to the array, or -inf if nothing of it is inside."""
    first, end, total = max(first, 0), min(end, len(values)), 0.0
    for j in range(first, end):
        total += values[j]
    return total / (end - first) if end > first else -math.inf


@kernel
def least_between(values: Floats | Singles, first: int, end: int) -> float:
    least = math.inf
    for j in range(max(first, 0), min(end, len(values))):
        least = min(least, values[j])
    return least


@kernel
def _vertex(logs: Singles, j: int) -> float:
    """Return the position of the top of a parabola through the bin `j` and its neighbours."""
    left, right = logs[j - 1], logs[j + 1]
    return j + min(max((right - left) / max(2 * (2 * logs[j] - left - right), 1e-9), -0.5), 0.5)


@kernel
def _put(
    peaks: Floats, count: int, at: float, peak: float, flank: float, tooth: float, known: Floats
) -> int:
    """Append a narrow peak unless it is known, mark it as known, and return the new `count`."""
    if count == len(peaks) or known[round(at)] == math.inf:
        return count
    row = peaks[count]
    row[POSITION], row[PEAK], row[FLANK], row[HALF_WIDTH] = at, peak, flank, 0.0
    row[TRIAL], row[IS_TOOTH] = TRIAL_SEGMENTS, tooth
    for j in range(max(math.ceil(at - 2), 0), min(math.floor(at + 2) + 1, len(known))):
        known[j] = math.inf
    return count + 1


@kernel
def _level(means: Singles, row: int, at: float, peak: float, flank: float) -> None:
    """Remove a peak that was found in `means[row]` from both the short and the long mean."""
    first, end = max(math.ceil(at - 1.7), 0), min(math.floor(at + 1.7) + 1, means.shape[1])
    other = means[1 - row]
    beside = min(other[max(first - 1, 0)], other[min(end, len(other) - 1)])
    for j in range(first, end):
        means[row, j] = flank
        other[j] = max(other[j] - (peak - flank), min(other[j], beside))


@kernel
def _find_tops(logs: Singles, least: float, heights: Singles, tops: Ints) -> int:
    """Fill `tops` with the local maxima that stand `least` above the lower bins on both sides.

    Return their number. This vectorises, and spares the exact tests nearly all of the bins.
    """
    for i in range(len(logs) - 4):
        left, right = min(logs[i], logs[i + 1]), min(logs[i + 3], logs[i + 4])
        is_top = (logs[i + 1] < logs[i + 2]) & (logs[i + 2] >= logs[i + 3])
        heights[i] = (2 * logs[i + 2] - left - right) * is_top
    count = 0
    for i in range(len(logs) - 4):
        if heights[i] > 1.5 * least:
            tops[count] = i + 2
            count += 1
    return count


@kernel
def _add_narrow(
    means: Singles, row: int, tops: Ints, deviation: float, known: Floats, peaks: Floats, count: int
) -> int:
    """Add those `tops` of `means[row]` that are significant, and return the new `count`."""
    logs, least = means[row], max(_SIGNIFICANT * deviation, _LEAST_NARROW)
    for j in tops:
        peak = logs[j]
        if peak < known[j] or peak - min(logs[j - 2], logs[j + 2]) < least / 2:
            continue
        flank = max(mean_between(logs, j - 5, j - 1), mean_between(logs, j + 2, j + 6))
        if peak - flank <= least:
            flank = max(least_between(logs, j - 4, j), least_between(logs, j + 1, j + 5))
            if peak - flank <= max(_OVER_VALLEYS * deviation, 2 * _LEAST_NARROW):
                continue
        at = _vertex(logs, j)
        count = _put(peaks, count, at, peak, flank, 0.0, known)
        _level(means, row, at, peak, flank)
    return count


@kernel
def _valleys(logs: Singles, j: int) -> float:
    return float(min(logs[j - 2], logs[j - 1]) + min(logs[j + 1], logs[j + 2])) / 2


@kernel
def _add_teeth(
    logs: Singles, bins: Ints, least: float, known: Floats, teeth: Floats, peaks: Floats, count: int
) -> int:
    """Add runs of evenly spaced peaks among `bins`. `teeth` is scratch space, a row for each."""
    found = 0
    for j in bins:
        valley = _valleys(logs, j)
        if logs[j] - valley > least and logs[j - 1] < logs[j] >= logs[j + 1] and logs[j] > known[j]:
            teeth[found, POSITION] = _vertex(logs, j)
            teeth[found, PEAK], teeth[found, FLANK] = logs[j], valley
            found += 1
    first = 0
    while first + LEAST_TEETH <= found:
        end, gap = first + 2, teeth[first + 1, POSITION] - teeth[first, POSITION]
        while end < found and abs(teeth[end, POSITION] - teeth[end - 1, POSITION] - gap) < 0.7:
            gap = (teeth[end, POSITION] - teeth[first, POSITION]) / (end - first)
            end += 1
        if end - first < LEAST_TEETH or gap > _WIDEST_GAP:
            first += 1
            continue
        for k in range(first, end):
            at, peak, valley = teeth[k, POSITION], teeth[k, PEAK], teeth[k, FLANK]
            count = _put(peaks, count, at, peak, valley, 1.0, known)
        # Fainter teeth go on from either end, until three in a row are missing.
        for at, step in ((teeth[first, POSITION], -gap), (teeth[end - 1, POSITION], gap)):
            missing = 0
            while missing < 3 and 2 <= at + step < len(logs) - 3:
                at, missing = at + step, missing + 1
                j = int(at) + (logs[int(at) + 1] > logs[int(at)])
                valley = _valleys(logs, j)
                if logs[j] - valley > least / 2 and logs[j] > known[j]:
                    at += (_vertex(logs, j) - at) / 4
                    count, missing = _put(peaks, count, at, logs[j], valley, 1.0, known), 0
        first = end
    return count


@kernel
def _add_wide(
    sums: Floats,
    deviation: float,
    first_bin: int,
    table: Table,
    known: Floats,
    peaks: Floats,
    count: int,
) -> int:
    """Add peaks of means over 3, 6, 12, ... bins. `sums` is the cumulative log spectrum."""
    size, bins = 3, len(sums) - 1
    while 8 * size < bins:
        least = max(_SIGNIFICANT * deviation * math.sqrt(1.5 * LOG_CORRELATION / size), _LEAST_WIDE)
        apart, step = 3 * size, size // 3
        first = max(apart, round(2 * LEAST_QUALITY * size) - first_bin)
        for j in range(first, bins - apart - size, step):
            peak = (sums[j + size] - sums[j]) / size
            left = right = math.inf
            # Each flank is the lowest of three, since another resonance may be near.
            for away in (size, 2 * size, apart):
                left = min(left, sums[j - away + size] - sums[j - away])
                right = min(right, sums[j + away + size] - sums[j + away])
            flank = max(left, right) / size
            if peak - flank < least or count == len(peaks):
                continue
            top, at = peak > known[j] and peak > known[j + size - 1], j + (size - 1) / 2
            for other in range(j - size, j + size + 1, step):
                top &= sums[other + size] - sums[other] <= sums[j + size] - sums[j]
            for line in table:
                # A strong narrow line has a pedestal, which is no line of its own.
                top &= abs(line["centre"] - at) > line["half_width"] / 2 + size
            for found in peaks[:count]:
                top &= abs(found[POSITION] - at) > found[HALF_WIDTH] / 2 + size
            if top:
                row = peaks[count]
                row[POSITION], row[PEAK], row[FLANK] = at, peak, flank
                row[HALF_WIDTH], row[TRIAL], row[IS_TOOTH] = 0.7 * size, 0.0, 0.0
                count += 1
        size *= 2
    return count
