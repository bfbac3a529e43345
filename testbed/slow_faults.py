"""Records with slow faults and machine states, for the tests and `benchmarks.alarms_drift`."""

import numpy as np

from streampsd import Monitor
from streampsd.conditioning.snapshots import fitted_to_snapshot
from streampsd.settings.analysis import Analysis
from testbed.alarms import Watcher
from testbed.public_data import DATA

BEARINGS = ("ims-2-bearing4", "femto-1_1", "femto-1_2", "femto-2_2", "femto-3_1")


def with_gain(samples, rate, decibels, f_low=0.0, f_high=np.inf):
    """The samples, with the power in a band raised by so many decibels at each sample."""
    frequencies = np.fft.rfftfreq(len(samples), 1 / rate)
    inside = (frequencies >= f_low) & (frequencies <= f_high)
    band = np.fft.irfft(np.fft.rfft(samples) * inside, len(samples))
    return samples + (10 ** (decibels / 20) - 1) * band


def runs(powers, segments, seed=0, size=1024):
    """White noise that has each power in turn, for so many segments of `size` samples."""
    amplitudes = np.repeat(np.sqrt(powers), round(segments * size))
    return amplitudes * np.random.default_rng(seed).standard_normal(len(amplitudes))


def bearing(name):
    """The snapshots as (snapshot, sample), their rate, and the seconds from one to the next."""
    with np.load(DATA / "machines" / f"{name}.npz") as file:
        return file["milli_g"].astype(float), float(file["rate"]), float(file["every"])


def bearing_events(name):
    """Each event of a monitor at default settings, after the number of its snapshot."""
    snapshots, rate, every = bearing(name)
    monitor = Monitor(name, rate, snapshots=True)
    results = [
        result
        for number, samples in enumerate(snapshots)
        for result in monitor.push(samples, gps_start=number * every)
    ]
    results += monitor.finish()
    return [(round(each.row.gps_start / every), e) for each in results for e in each.events]


def watched_bearing(name):
    """The same from the detectors alone, which is several times quicker."""
    snapshots, rate, every = bearing(name)
    settings = fitted_to_snapshot(Analysis(snapshots=True), snapshots.shape[1], rate)
    watcher, events = Watcher(rate, snapshots=True, segment=settings.segment), []
    for number, samples in enumerate(snapshots):
        watcher.resume(number * every)
        events += [(number, event) for event in watcher.push(samples)]
    return events


def rms_rule(snapshots):
    """The first snapshot that is the third in a row over the first tenth's mean plus five sigma."""
    rms = snapshots.std(axis=1)
    healthy = rms[: len(rms) // 10]
    over = rms > healthy.mean() + 5 * healthy.std()
    return int(np.argmax(over[2:] & over[1:-1] & over[:-2])) + 2


def unreturned(events):
    """The alarms that no event has ended."""
    ended = {event.reverts for event in events}
    return [event for event in events if event.alarm and event.id not in ended]
