"""Alarms on the long real records, and steps put into them, beside CUSUM at the same alarm rate."""

import argparse
import copy
from collections import Counter

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streampsd import Monitor
from streampsd.conditioning.plan import plan_for
from streampsd.products.text.events import headline
from streampsd.settings.analysis import Analysis
from testbed import records, scores
from testbed.alarms import standing, with_step
from testbed.slow_faults import unreturned

WITHIN, DATED = 16, 2
"""Segments."""


def trial(monitor, samples, plan, first, time, ratio):
    """The alarm for a step at `time`, in a copy of a monitor that has had `first` segments."""
    monitor, size = copy.deepcopy(monitor), plan.segment_samples
    rest = samples[first * size : (first + WITHIN) * size]
    centre = rest[:size].mean()
    rest = centre + with_step(rest - centre, plan.sample_rate, time - first * plan.duration, ratio)
    for segment in rest.reshape(-1, size):
        for alarm in (e for result in monitor.push(segment) for e in result.events if e.alarm):
            if alarm.kind == "change" and abs(alarm.gps - time) <= DATED * plan.duration:
                return alarm
    return None


def run(name, ratios, trials):
    """The record's own events, and for each ratio its trials, as (time, alarm)."""
    samples, rate = records.record(name)
    plan, monitor, rng = plan_for(Analysis(), rate), Monitor("m", rate), np.random.default_rng(0)
    size = plan.segment_samples
    segments = len(samples) // size
    starts = set(rng.permutation(np.arange(48, segments - WITHIN))[:trials].tolist())
    events, tried = [], {ratio: [] for ratio in ratios}
    for index in range(segments):
        for ratio in ratios if index in starts else ():
            time = (index + rng.random()) * plan.duration
            tried[ratio].append((time, trial(monitor, samples, plan, index, time, ratio)))
        for result in monitor.push(samples[index * size : (index + 1) * size]):
            events += result.events
    return events, tried, plan


class Cusum:
    """Two-sided, on the log power of each octave and of all, against a median of the past.

    It is told each band's spread over the whole record, need not date a step, and may raise as
    many alarms as we raise changes, returns included.
    """

    def __init__(self, name, plan, allowed, allowance):
        frames = scores.hann_frames(records.record(name)[0], plan)[::2]
        logs = np.log(frames / np.median(frames, axis=0))
        bands = np.vstack([scores.octaves(plan.frequencies), np.ones(logs.shape[1])])
        levels = logs @ bands.T / bands.sum(axis=1)
        past = np.median(sliding_window_view(levels, 32, axis=0), axis=2)
        self._moves = np.zeros_like(levels)
        self._moves[48:] = levels[48:] - past[: len(levels) - 48]
        self._spread = np.median(np.abs(self._moves[48:]), axis=0) / 0.6745
        self._allowance = allowance
        own = self._statistic(self._moves)
        heights = np.unique(own)[::-1]
        too_many = (np.sum(np.diff((own > h) * 1) > 0) > allowed for h in heights)
        first = next((i for i, many in enumerate(too_many) if many), len(heights))
        self._threshold = heights[max(first - 1, 0)]

    def _statistic(self, moves):
        scaled = np.clip(moves / self._spread, -3 * self._allowance - 3, 3 * self._allowance + 3)
        terms = np.pad(np.hstack([scaled, -scaled]) - self._allowance, ((WITHIN, 0), (0, 0)))
        sums = sliding_window_view(np.cumsum(terms, axis=0), WITHIN + 1, axis=0)
        return (sums[..., -1] - sums.min(axis=2)).max(axis=1)

    def finds(self, segment, ratio):
        first = int(segment)
        moves = self._moves[first - WITHIN : first + WITHIN].copy()
        moves[WITHIN:] += np.log(ratio) * np.r_[first + 1 - segment, np.ones(WITHIN - 1)][:, None]
        above = self._statistic(moves)[WITHIN - 1 :] > self._threshold
        return bool(np.any(np.diff(above * 1) > 0))


def report(name, ratios, trials, listed):
    events, tried, plan = run(name, ratios if trials else (), trials)
    changes, alarms = standing(events, "change"), [event for event in events if event.alarm]
    counts = [len(standing(events, kind)) for kind in ("transient", "line")]
    kinds, still = Counter(alarm.kind for alarm in alarms), len(unreturned(events))
    print(f"{name}: alarms {dict(kinds)}, {still} left standing, {counts} transients and lines")
    for alarm in alarms if listed else ():
        print(f"    {alarm.gps / 3600:.2f} h, {alarm.kind}: {headline(alarm)}")
    rivals = [Cusum(name, plan, len(changes), k) for k in (0.5, 1, 2, 4)] if tried else []
    for ratio, each in tried.items():
        found = [(time, alarm) for time, alarm in each if alarm]
        held = [a.details["gps_low"] <= time <= a.details["gps_high"] for time, a in found]
        delays = [(alarm.raised_gps - time) / plan.duration for time, alarm in found]
        rival = max(np.mean([c.finds(t / plan.duration, ratio) for t, _ in each]) for c in rivals)
        print(f"    x{ratio:g}: found {len(found) / len(each):.0%}, CUSUM {rival:.0%}", end="")
        print(f", delay {np.median(delays):.1f}, covers {np.mean(held):.0%}" if found else "")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", nargs="*", default=[*records.SENSORS, *records.STRAIN])
    parser.add_argument("--stepped", nargs="*", default=["ANMO 122", "STS2"], help="get steps")
    parser.add_argument("--ratios", type=float, nargs="+", default=[1.5, 2, 10], help="of power")
    parser.add_argument("--trials", type=int, default=100, help="steps of each size in a record")
    parser.add_argument("--list", action="store_true", help="print each alarm")
    options = parser.parse_args()
    for name in options.records:
        report(name, options.ratios, options.trials * (name in options.stepped), options.list)


if __name__ == "__main__":
    main()
