"""What the assembler makes of a file's holes, and of the places where files meet."""

import numpy as np
import obspy
import pytest

from streampsd.core.gpstime import gps_from_unix
from streampsd.readers import open_files
from testbed.clocks import STAMPINGS, Assembled

X = np.random.default_rng(0).standard_normal(12 * 1024)
UNIX = 1718000000.37


def saved(tmp_path, *parts):
    for number, part in enumerate(parts):
        np.save(tmp_path / f"{number}.npy", part)
    return sorted(tmp_path.glob("*.npy"))


def assembled(paths, **options):
    (recording,) = open_files(paths, **options)
    return Assembled(recording.chunks())


def stamped(rate, drift, stamping):
    times = UNIX + np.arange(len(X)) / rate * (1 + drift)
    return np.c_[STAMPINGS[stamping](times, np.random.default_rng(1)), X]


@pytest.mark.parametrize("stamping", ["milliseconds", "gaussian 50 ms", "whole seconds"])
@pytest.mark.parametrize(("rate", "drift", "given"), [(104, 0, None), (10, 0.02, 10)])
def test_each_hole_of_a_table_is_a_gap(tmp_path, stamping, rate, drift, given):
    holes = np.r_[3000 : 3000 + 3 * rate, 6000 : 6000 + 3 * rate, 9000 : 9000 + 3 * rate]
    table = np.delete(stamped(rate, drift, stamping), holes, axis=0)
    made = assembled(saved(tmp_path, table), rate=given)
    assert [e.details["duration"] for e in made.events] == pytest.approx([3] * 3, abs=1)


@pytest.mark.parametrize("stamping", ["milliseconds", "uniform 0.2 s", "whole seconds"])
@pytest.mark.parametrize(("drift", "given"), [(0, None), (0.013, None), (-0.02, 50)])
def test_a_loggers_files_are_one_run(tmp_path, stamping, drift, given):
    parts = np.split(stamped(50, drift, stamping), [3333, 7001, 9510])
    made = assembled(saved(tmp_path, *parts), rate=given)
    assert made.events == [] and np.array_equal(made.samples, X)


def test_jitter_that_rows_share_is_no_hole(tmp_path):
    for seed in range(12):
        table = stamped(25, -0.001, "true")[:3072]
        table[:, 0] += np.repeat(np.random.default_rng(seed).uniform(-0.05, 0.05, 256), 12)
        assert assembled(saved(tmp_path, table)).events == []


def test_a_fast_loggers_whole_seconds_are_time_without_a_heading(tmp_path):
    (recording,) = open_files(saved(tmp_path, stamped(1000, 0, "whole seconds")))
    assert recording.sample_rate == 1000


@pytest.mark.parametrize(("kind", "one_file"), [("MSEED", True), ("MSEED", False), ("SAC", False)])
def test_even_pauses_between_waveforms_are_gaps(tmp_path, kind, one_file):
    traces = [
        obspy.Trace(part, {"sampling_rate": 100, "starttime": UNIX + 31.4567 * number})
        for number, part in enumerate(np.split(X.astype("f4"), 4))
    ]
    for number, group in enumerate([traces] if one_file else [[trace] for trace in traces]):
        obspy.Stream(group).write(str(tmp_path / f"{number}.dat"), kind, reclen=512)
    made = assembled(sorted(tmp_path.iterdir()))
    assert [e.details["duration"] for e in made.events] == pytest.approx([0.7367] * 3, abs=1e-3)


@pytest.mark.parametrize(("drift", "jitter"), [(-1e-4, 0), (2e-3, 0), (0.03, 0.05)])
def test_rows_follow_the_stamps_of_miniseed_records_across_files(tmp_path, drift, jitter):
    counts, rng = (300 * X).astype("i2"), np.random.default_rng(2)
    for first in range(0, len(X), 200):
        stamp = UNIX + first / 100 * (1 + drift) + rng.uniform(-jitter, jitter)
        trace = obspy.Trace(counts[first : first + 200], {"sampling_rate": 100, "starttime": stamp})
        with (tmp_path / f"{first // 5000}.mseed").open("ab") as file:
            trace.write(file, "MSEED", reclen=512, encoding="INT16")
    made = assembled(sorted(tmp_path.iterdir()))
    assert made.events == [] and np.array_equal(made.samples, counts)
    true = gps_from_unix(UNIX) + 10.24 * (1 + drift) * np.arange(12)
    assert [s.gps_start for s in made.segments] == pytest.approx(true, abs=1e-3 + jitter)
