"""Made-up rows and events, for tests of what stores and shows them."""

import os

import numpy as np

from streampsd.conditioning.plan import plan_for
from streampsd.core.events import Event
from streampsd.core.rows import Flag, Result, Row
from streampsd.settings.analysis import Analysis
from streampsd.store import eventlog
from streampsd.store.files import disk, shared_sync
from streampsd.store.writer import MonitorWriter

START = 1_400_000_000.0
SETTINGS = Analysis(segment=4.0)
SPREAD = np.array([[-0.05], [0.0], [0.05]])


def result(index, rate=32.0, settings=SETTINGS, level=-46.0, start=START, events=(), flags=0):
    """Row `index` of a run. Its `ess` is its index, and its spectra tell the index too."""
    plan = plan_for(settings, rate)
    rolling = level - np.log10(plan.frequencies) + SPREAD + 0.001 * (index % 10)
    row = Row(
        gps_start=start + index * plan.duration,
        log10_psd=rolling + 0.002 * (index % 50 + 1),
        log10_rolling_psd=rolling,
        ess=float(index),
        rhat=1.01,
        swap_rate=np.nan,
        pool_segments=min(index + 1, 32),
        flags=Flag(flags),
        change_probability=0.25,
        band_rms=10 ** (level / 2 + SPREAD) * np.arange(1, len(plan.rms_bands) + 1),
        bns_range_mpc=np.array([99.0, 100.0, 101.0]) if level < -30 else np.full(3, np.nan),
        wander_sd=0.125 * np.arange(1, len(plan.rms_bands) + 1),
        wander_seconds=np.full(len(plan.rms_bands), 64.0),
    )
    return Result(row, tuple(events), rate, plan.frequencies, rolling[1])


def results(indices, **options):
    return [result(index, **options) for index in indices]


def change(gps, monitor="h1", delay=10.0, **details):
    fields = {
        "probability": 0.999,
        "gps_low": gps - 0.5,
        "gps_high": gps + 0.5,
        "f_low": 2.0,
        "f_high": 6.0,
        "power_ratio": 1.5,
        "supersedes": [],
    }
    return Event(monitor, "change", gps, gps + delay, fields | details)


def gap(gps, duration=8.0, monitor="h1", **details):
    return Event(monitor, "gap", gps, gps + duration, {"duration": duration, **details})


def write(store, rows, events=(), name="h1", settings=SETTINGS, **options):
    with MonitorWriter(store, name, settings, **options) as writer:
        writer.append(rows, events)
    return store


def skip_syncs(patch):
    """For tests that make hundreds of stores, and would spend their time waiting for the disk."""
    patch.setattr(os, "fsync", lambda descriptor: None)
    patch.setattr(shared_sync, "_sync_file_system", lambda descriptor: None)
    for module in (disk, eventlog):
        patch.setattr(module, "sync_data", lambda descriptor: None)
