import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from streampsd.cli import main
from streampsd.store.reader import monitors, open_monitor
from testbed.cluster import Cluster
from testbed.daemon import Daemon
from testbed.frames import GPS, STATE, STRAIN, frame_name, strain, write_second
from testbed.gwosc import write_gwosc

X = np.concatenate([strain(second) for second in range(16)])


@pytest.fixture
def hdf5(tmp_path):
    return write_gwosc(tmp_path / "strain.hdf5", GPS, X, 256)


@pytest.fixture
def frames(tmp_path):
    (tmp_path / "frames").mkdir()
    return [write_second(tmp_path / "frames" / frame_name(i), i) for i in range(16)]


def rows(store, name=None):
    monitor = open_monitor(store, name)
    starts = monitor.values("gps_start")
    spectra = [monitor.spectrum_at(gps + 0.1, "segment").log10_psd.tolist() for gps in starts]
    return starts.tolist(), monitor.values("flags").tolist(), spectra


def test_it_prints_the_defaults_and_a_summary(analyze, hdf5, tmp_path):
    status, out, err = analyze(hdf5)
    assert (status, err) == (0, "")
    assert "256 Hz, 4 s segments, 1.25 to 102.2 Hz, engine logspline" in out
    assert "Monitor main: 4 segments (16 s)" in out and "0 gaps" in out
    starts, _, spectra = rows(tmp_path / "psd.zarr")
    assert starts == [GPS, GPS + 4, GPS + 8, GPS + 12]
    assert np.median(spectra[-1][1]) == pytest.approx(np.log10(2e-42 / 256), abs=0.1)
    suggested = out.splitlines()[-1].split()
    assert main([*suggested[1:-1], str(tmp_path / "psd.txt")]) == 0


@pytest.mark.slow
def test_forms_of_the_same_samples_give_the_same_rows(analyze, hdf5, frames, tmp_path):
    np.save(tmp_path / "x.npy", X)
    np.savetxt(tmp_path / "x.csv", np.c_[GPS + np.arange(len(X)) / 256, X], delimiter=",")
    analyze(hdf5, out="a")
    analyze(*reversed(frames), "--channel", STRAIN, out="b")
    analyze(tmp_path / "x.npy", "--rate", 256, "--start", GPS, out="c")
    analyze(tmp_path / "x.csv", out="d")
    analyze(hdf5, "--seed", 1, out="e")
    first, *same, reseeded = (rows(tmp_path / name) for name in "abcde")
    assert same == [first] * 3 and reseeded != first


@pytest.mark.slow
def test_a_run_on_workers_that_is_killed_and_resumed_gives_the_rows_of_one_process(
    analyze, tmp_path
):
    a, b = np.random.default_rng(0).standard_normal((2, 100 * 128))
    np.savez(path := tmp_path / "ab.npz", a=a, b=b, fs=64)
    words, store = [path, "--channel", "*", "--segment", 2, "--workers"], tmp_path / "killed"
    command = [sys.executable, "-m", "streampsd", "analyze", *words, 2, "--out", store]
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(store.glob("*/side/state")):
            time.sleep(0.005)
        workers = psutil.Process(process.pid).children()
        process.kill()
    assert workers and not psutil.wait_procs(workers, timeout=120)[1]
    status, out, _ = analyze(*words, 2, out="killed")
    assert status == 0 and "It skips" in out
    analyze(*words, 1)
    for name in "ab":
        killed, whole = (open_monitor(each, name) for each in (store, tmp_path / "psd.zarr"))
        assert killed.rows == 100 and list(killed.events()) == list(whole.events())
        for array in ("gps_start", "flags", "log10_psd", "log10_rolling_psd"):
            np.testing.assert_array_equal(killed.values(array), whole.values(array))


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_rows_or_says_that_it_is_absent(
    analyze, hdf5, tmp_path, monkeypatch
):
    with Cluster(tmp_path) as cluster:
        with monkeypatch.context() as patch:
            patch.setattr("streampsd.batch.schedule.CLUSTER_WAIT_SECONDS", 0.1)
            status, _, err = analyze(hdf5, "--dask", cluster.address, out="dask")
        assert status == 1 and cluster.address in err and not (tmp_path / "dask").exists()
        monkeypatch.setattr("streampsd.batch.schedule.CLUSTER_WAIT_SECONDS", 120)
        cluster.start_scheduler()
        cluster.start_worker()
        assert analyze(hdf5, "--dask", cluster.address, out="dask")[0] == 0
    analyze(hdf5)
    assert rows(tmp_path / "dask") == rows(tmp_path / "psd.zarr")


@pytest.mark.slow
def test_a_gated_frames_feed_with_a_restart_gives_the_rows_of_analyze(analyze, frames, tmp_path):
    status, out, _ = analyze(*frames, "--channel", STRAIN, "--gate", f"{STATE}=3", "--name", "h1")
    assert status == 0 and "1 not observing" in out
    (landing := tmp_path / "landing").mkdir()
    entry = {"h1": {"channel": STRAIN, "gate": {"channel": STATE, "bits": 3}}}
    feeds = {"site": {"kind": "frames", "path": landing}}
    with Daemon(tmp_path / "daemon", None, entry, feeds=feeds, executor={"workers": 1}) as daemon:
        for frame in frames[:10]:
            frame.rename(landing / frame.name)
        daemon.wait_for_rows("h1", 2)
        daemon.kill()
        for frame in frames[10:]:
            frame.rename(landing / frame.name)
        daemon.start().wait_for_rows("h1", 4)
    assert rows(daemon.store) == rows(tmp_path / "psd.zarr")


@pytest.mark.slow
def test_rows_are_never_overwritten_but_later_data_are_added(analyze, hdf5, tmp_path):
    analyze(hdf5)
    before = rows(tmp_path / "psd.zarr")
    other = write_gwosc(tmp_path / "l1.hdf5", GPS + 16, X, 256, detector="L1")
    for path in (hdf5, other):
        status, out, err = analyze(path, "--seed", 1)
        assert (status, out) == (2, "") and "already holds rows" in err
    assert rows(tmp_path / "psd.zarr") == before
    assert analyze(write_gwosc(tmp_path / "later.hdf5", GPS + 16, X, 256))[0] == 0
    assert analyze(other, "--name", "l1")[0] == 0
    assert [open_monitor(tmp_path / "psd.zarr", name).rows for name in ("main", "l1")] == [8, 4]


def test_an_edited_segment_is_said_to_start_a_new_group(analyze, hdf5, tmp_path):
    analyze(hdf5)
    status, out, _ = analyze(write_gwosc(tmp_path / "later.hdf5", GPS + 16, X, 256), "--segment", 8)
    assert status == 0 and "goes on after 4 stored rows in a new group" in out


def test_a_fill_value_is_a_gap_and_the_time_column_is_named(analyze, tmp_path):
    x = np.where(np.arange(len(X)) == 1500, -9999, X * 1e21)
    np.savetxt(tmp_path / "x.csv", np.c_[GPS + np.arange(len(X)) / 256, x], delimiter=",")
    status, out, _ = analyze(tmp_path / "x.csv", "--fill-value", -9999)
    assert status == 0 and out.startswith("Time: ") and "1 gap" in out


def test_gaps_are_stored_and_shown(analyze, tmp_path):
    x = X.copy()
    x[1280:1536], x[-256:] = np.nan, 0
    _, out, _ = analyze(write_gwosc(tmp_path / "holed.hdf5", GPS, x, 256))
    gaps = [e for e in open_monitor(tmp_path / "psd.zarr").events() if e.kind == "gap"]
    assert [(e.gps - GPS, e.details["duration"]) for e in gaps] == [(5, 1), (15, 1)]
    assert rows(tmp_path / "psd.zarr")[0] == [GPS, GPS + 6, GPS + 10] and "2 gaps" in out


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--segment", 32], "shorter than one segment"),
        (["--fmax", 500], "Nyquist"),
        (["--fmin", 50, "--fmax", 20], "below fmax"),
        (["--engine", "logsplin"], "did you mean 'logspline'"),
        (["--set", "memory_segment=4"], "did you mean 'memory_segments'"),
        (["--set", "engine_options.nonsense=4"], "nonsense"),
        (["--set", "seed"], "KEY=VALUE"),
        (["--gate", "H1:DQmask"], "CHANNEL=BITS"),
        (["--rate", "nan"], "--rate"),
        (["--workers", 0], "--workers"),
        (["--name", ""], "empty"),
    ],
)
def test_bad_options_leave_no_store(analyze, hdf5, tmp_path, words, cause):
    status, _, err = analyze(hdf5, *words)
    assert status == 2 and cause in err and len(err.splitlines()) == 1
    assert not (tmp_path / "psd.zarr").exists()


def test_a_start_that_is_no_time_is_refused(analyze, hdf5, capsys):
    with pytest.raises(SystemExit, match="2"):
        analyze(hdf5, "--start", "soon")
    assert "--start: 'soon' is neither" in capsys.readouterr().err


def test_data_that_prove_bad_midway_leave_only_what_was_there(analyze, hdf5, tmp_path):
    clashing = write_gwosc(tmp_path / "clash.hdf5", GPS + 12, X, 256)
    dead = write_gwosc(tmp_path / "dead.hdf5", GPS, 0 * X, 256)
    for paths, cause in (([hdf5, clashing], "different samples"), ([dead], "gaps: zeros")):
        status, _, err = analyze(*paths)
        assert status == 2 and cause in err and not (tmp_path / "psd.zarr").exists()
    analyze(hdf5)
    assert analyze(hdf5, clashing, "--name", "new")[0] == 2
    assert monitors(tmp_path / "psd.zarr") == ["main"]


@pytest.mark.slow
def test_float32_counts_and_an_offset_give_the_psd_of_clean_data(analyze, tmp_path):
    clean = np.round(X * 1e24)
    forms = [clean, clean.astype("<f4"), clean.astype(">i2"), (clean + 2**30).astype("<u4")]
    for number, form in enumerate(forms):
        np.save(tmp_path / "x.npy", form)
        analyze(tmp_path / "x.npy", "--rate", 256, out=f"{number}")
    first, *others = (np.array(rows(tmp_path / f"{number}")[2]) for number in range(4))
    assert max(np.abs(other - first).max() for other in others) <= 0.002


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count", "gaps"),
    [
        ("sensors/CRLZ.HHZ.10.NZ.SAC", 32, 0),
        ("sensors/IU_ULN_00_LH1_2015-07-18T02.mseed", 10, 0),
        ("sensors/gaps.mseed", 49, 3),
        ("strain/H1_data_32s.hdf5", 8, 0),
        ("strain/H-H1_LOSC_16_V2-1126259446-32.hdf5", 8, 0),
    ],
)
def test_real_files_run(analyze, real_data, name, count, gaps):
    status, out, _ = analyze(real_data / name)
    assert status == 0 and f"main: {count} segments" in out and f"{gaps} gaps" in out


def test_the_real_one_second_file_says_why_not(analyze, real_data):
    path = real_data / "strain" / "HLV-HW100916-968654552-1.gwf"
    assert "H1:LDAS-STRAIN, L1:LDAS-STRAIN, V1:h_16384Hz" in analyze(path)[2]
    assert "shorter than one segment" in analyze(path, "--channel", "L1:LDAS-STRAIN")[2]
