"""The formats of the extra `formats`, each written by its own library."""

import struct
import sys
import tracemalloc
from datetime import date, datetime, time, timedelta

import numpy as np
import pytest

from streampsd.core.errors import InputError
from streampsd.core.gpstime import parse_time
from streampsd.readers import open_files, read_series
from streampsd.readers.track import CHUNK_SAMPLES

edfio, nptdms, openpyxl, pa, pq, pyuff, soundfile = map(
    pytest.importorskip,
    ["edfio", "nptdms", "openpyxl", "pyarrow", "pyarrow.parquet", "pyuff", "soundfile"],
)

N = 200
X, Y = np.round(1000 * np.random.default_rng(0).standard_normal((2, N)))
ROWS, MARCH = np.arange(N), parse_time("2024-03-01")
MIDNIGHT = np.datetime64("2024-03-01", "us")
STAMPS = MIDNIGHT + ROWS * np.timedelta64(20, "ms")


def write_tdms(path, *segments):
    with path.open("wb") as file, nptdms.TdmsWriter(file) as writer:
        for channels in segments:
            writer.write_segment([nptdms.ChannelObject(*each) for each in channels])


def write_waveform(path, x=X):
    parts = np.array_split(x, max(len(x) // 50_000, 2))
    write_tdms(path, *([("g", "x", part, {"wf_increment": 0.02})] for part in parts))


def uff_function(x, step=0.02, **fields):
    return {
        "type": 58, "binary": 0, "func_type": 1, "rsp_node": 1, "rsp_dir": 3, "ref_node": 0,
        "ref_dir": 0, "data": x, "x": step * np.arange(len(x)), "abscissa_spacing": 1,
        "abscissa_spec_data_type": 17, "ordinate_spec_data_type": 12, "orddenom_spec_data_type": 0,
    } | fields  # fmt: skip


def write_uff(path, *functions):
    pyuff.UFF(str(path)).write_sets(list(functions or [uff_function(X)]))


def edf_signal(x, rate, **fields):
    return edfio.EdfSignal(x, rate, physical_range=(-32768, 32767), **fields)


def write_xlsx(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


# Each is a library, and a function that writes one series at 50 Hz.
WRITERS = {
    "tdms": ("nptdms", write_waveform),
    "uff": ("pyuff", write_uff),
    "flac": ("soundfile", lambda p, x=X: soundfile.write(p, x.astype("i2"), 50, format="FLAC")),
    "aiff": ("soundfile", lambda p, x=X: soundfile.write(p, x.astype("i2"), 50, format="AIFF")),
    "edf": ("edfio", lambda p, x=X: edfio.Edf([edf_signal(x, 50)]).write(p)),
    "parquet": (
        "pyarrow.parquet",
        lambda p, x=X: pq.write_table(pa.table({"x": x}, metadata={"fs": "50"}), p),
    ),
    "xlsx": (
        "openpyxl",
        lambda p: write_xlsx(p, a=[("time", "x"), *zip(ROWS / 50, X, strict=True)]),
    ),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_format_is_known_by_its_content_and_names_its_extra(tmp_path, monkeypatch, kind):
    library, write = WRITERS[kind]
    write(path := tmp_path / "file [1]")
    series = read_series(path)
    assert series.sample_rate == 50 and np.array_equal(series.samples, X)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=r"pip install 'streampsd\[formats\]'"):
        read_series(path)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_that_is_cut_short_is_refused_or_has_a_warning(tmp_path, caplog, kind):
    WRITERS[kind][1](path := tmp_path / "file")
    path.write_bytes(path.read_bytes()[:-100])
    try:
        kept = read_series(path).samples
    except InputError as error:
        assert "cut short" in str(error)
    else:
        assert "cut short" in caplog.text and np.array_equal(kept, X[: len(kept)])


@pytest.mark.parametrize("kind", WRITERS)
def test_damage_gives_no_error_but_an_input_error(tmp_path, kind):
    WRITERS[kind][1](path := tmp_path / "file")
    whole, rng = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(0)
    for reach in [64, 400, len(whole)] * 4:
        damaged = whole.copy()
        damaged[rng.integers(4, min(reach, len(whole)), 2)] = rng.integers(0, 256, 2)
        path.write_bytes(damaged.tobytes())
        try:
            assert len(read_series(path).samples)
        except InputError as error:
            assert str(path) in str(error)


@pytest.mark.parametrize("kind", ["tdms", "flac", "edf", "parquet"])
def test_a_long_file_is_read_in_little_memory(tmp_path, kind):
    x = np.resize(X, 1_500_000)
    WRITERS[kind][1](tmp_path / "long", x)
    tracemalloc.start()
    before, most, done = pa.total_allocated_bytes(), 0, 0
    for chunk in open_files([tmp_path / "long"])[0].chunks():
        count = len(chunk.samples)
        assert count <= CHUNK_SAMPLES and np.array_equal(chunk.samples, x[done : done + count])
        most, done = max(most, pa.total_allocated_bytes() - before), done + count
    most += tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert done == len(x) and most < x.nbytes / 3


def test_tdms_gives_each_channel_its_own_timing_and_scale(tmp_path, expect):
    scale = {
        "NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear", "unit_string": "g",
        "NI_Scale[0]_Linear_Slope": 0.5, "NI_Scale[0]_Linear_Y_Intercept": 1.0,
        "wf_increment": 1 / 25600, "wf_start_time": MIDNIGHT, "wf_start_offset": 2.0,
    }  # fmt: skip
    relative = {"wf_increment": 0.1, "wf_start_time": np.datetime64("1904-01-01", "us")}
    channels = [
        ("daq", "acc", X.astype("i2"), scale),
        ("daq", "slow", Y, relative),
        ("daq", "spectrum", Y, {"wf_increment": 2.0, "wf_xunit_string": "Hz"}),
        ("log", "Time", STAMPS, {}),
        ("log", "p", Y, {"wf_increment": 1.0, "unit_string": "Pa"}),
    ]
    write_tdms(tmp_path / "a.tdms", channels)
    expected = {
        "daq/acc": (25600, MARCH + 2, "g", X / 2 + 1),
        "daq/slow": (10, 0, "", Y),
        "log/p": (50, MARCH, "Pa", Y),
    }
    expect(tmp_path / "a.tdms", expected)


@pytest.mark.parametrize("binary", [0, 1])
def test_uff_gives_its_time_responses_only(tmp_path, expect, binary):
    functions = [
        uff_function(X[:199], 1 / 600, ordinate_axis_units_lab="g", binary=binary),
        uff_function(Y, func_type=2, abscissa_spec_data_type=18),
        uff_function(Y, 1 / 4.096, rsp_dir=-1, abscissa_axis_units_lab="ms", binary=binary),
        uff_function(Y, rsp_node=2, abscissa_spacing=0),
    ]
    write_uff(tmp_path / "a.uff", *functions)
    channels = {"1+Z": (600, 0, "g", X[:199]), "1-X": (4096, 0, "", Y), "2+Z": (50, 0, "", Y)}
    expect(tmp_path / "a.uff", channels)
    write_uff(tmp_path / "b.uff", functions[1])
    with pytest.raises(InputError, match=r"UFF.* no time response"):
        read_series(tmp_path / "b.uff")


@pytest.mark.parametrize("kind", ["FLAC", "AIFF"])
def test_24_bit_audio_stays_in_counts(tmp_path, expect, kind):
    soundfile.write(tmp_path / "a", np.c_[X, Y].astype("i4") << 8, 50, "PCM_24", format=kind)
    expect(tmp_path / "a", {"1": (50, 0, "", X), "2": (50, 0, "", Y)})


def test_aiff_keeps_a_rate_that_is_not_whole(tmp_path):
    WRITERS["aiff"][1](path := tmp_path / "a")
    fifty, more = (struct.pack(">HQ", 16388, int(rate * 2**58)) for rate in (50, 62.5))
    path.write_bytes(path.read_bytes().replace(fifty, more))
    assert read_series(path).sample_rate == 62.5


def test_edf_gives_each_signal_its_rate_and_unit(tmp_path, expect):
    signals = [
        edfio.EdfSignal(X, 50, label="EEG", physical_dimension="uV", physical_range=(-5e3, 4e3)),
        edf_signal(Y[:40], 10, label="Flow"),
    ]
    recording = edfio.Recording(startdate=date(2024, 3, 1))
    file = edfio.Edf(signals, recording=recording, starttime=time(0, 0, 5, 250000), annotations=())
    file.write(path := tmp_path / "a.edf")
    channels = {"EEG": (50, MARCH + 5.25, "uV", X), "Flow": (10, MARCH + 5.25, "", Y[:40])}
    expect(path, channels, atol=0.1)
    path.write_bytes(path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+3.25", b"+9.25"))
    with pytest.raises(InputError, match="discontinuous"):
        read_series(path)


@pytest.mark.parametrize(
    "times",
    [
        {"when": STAMPS},
        {"when": pa.array(STAMPS, pa.timestamp("us", "Asia/Tokyo"))},
        {"when": np.datetime_as_string(STAMPS)},
        {"time_ms": STAMPS.astype("M8[ms]")},
        {"unix_ns": STAMPS.astype("M8[ns]").astype("i8")},
        {"time_jst": STAMPS + np.timedelta64(9, "h")},
        {"begun": np.full(N, MIDNIGHT), "local": STAMPS + np.timedelta64(1, "h"), "utc": STAMPS},
    ],
)
def test_parquet_gives_its_times_and_units(tmp_path, expect, times):
    table = pa.table({"x": pa.array(X.astype("i2"), mask=ROWS == 3)} | times)
    schema = table.schema.set(0, table.schema.field(0).with_metadata({"unit": "V"}))
    pq.write_table(table.cast(schema), tmp_path / "a", row_group_size=64)
    expect(tmp_path / "a", {"x": (50, MARCH, "V", np.where(ROWS == 3, np.nan, X))})


def test_parquet_in_long_form_is_several_channels(tmp_path, expect):
    axis = pa.array(["x", "y"] * N).dictionary_encode()
    columns = {"time": STAMPS.repeat(2), "axis": axis, "value": np.c_[X, Y].ravel()}
    pq.write_table(pa.table(columns), tmp_path / "a")
    expect(tmp_path / "a", {"x": (50, MARCH, "", X), "y": (50, MARCH, "", Y)})


def test_a_workbooks_durations_in_days_are_not_taken_for_seconds(tmp_path):
    write_xlsx(tmp_path / "a", a=[("time", "x"), *zip(ROWS / 50 / 86400, X, strict=True)])
    with pytest.raises(InputError, match="may count days"):
        read_series(tmp_path / "a")
    assert read_series(tmp_path / "a", rate=50).sample_rate == 50


def test_a_workbook_gives_the_table_of_each_sheet(tmp_path, expect):
    dated = [(datetime(2024, 3, 1) + timedelta(seconds=i / 10), v) for i, v in enumerate(X)]
    lone = [[None if i == 3 else v] for i, v in enumerate(Y)]
    write_xlsx(
        tmp_path / "a.xlsx",
        notes=[("Gain", 2), ("Runs", 3)],
        pump=[("Pump 7",), (), (None, "time", "x"), *((None, *row) for row in dated)],
        fan=[("Sample rate: 4 Hz",), ("y",), *lone],
    )
    channels = {"pump/x": (10, MARCH, "", X), "fan/y": (4, 0, "", np.where(ROWS == 3, np.nan, Y))}
    expect(tmp_path / "a.xlsx", channels)


def test_a_tdms_waveform_whose_timing_is_written_with_each_segment(tmp_path, expect):
    def written(seconds, step):
        later = {"wf_increment": step, "wf_start_time": MIDNIGHT + np.timedelta64(seconds, "s")}
        first = {"wf_increment": 0.02, "wf_start_time": MIDNIGHT}
        write_tdms(tmp_path / "a", [("g", "x", X[:100], first)], [("g", "x", X[100:], later)])
        return tmp_path / "a"

    expect(written(2, 0.02), {"g/x": (50, MARCH, "", X)})
    with pytest.raises(InputError, match="g/x has pauses"):
        read_series(written(60, 0.02))
    with pytest.raises(InputError, match="g/x changes its rate"):
        read_series(written(2, 0.1))


def test_a_tdms_channel_of_times_overrules_the_default_step(tmp_path, expect):
    default = {"wf_increment": 1.0, "wf_start_time": MIDNIGHT}
    write_tdms(tmp_path / "a", [("g", "Time", ROWS / 50, default), ("g", "x", X, default)])
    expect(tmp_path / "a", {"g/x": (50, 0, "", X)})


@pytest.mark.parametrize(
    "times",
    [
        {"date": STAMPS.astype("M8[D]"), "time": [each.time() for each in STAMPS.tolist()]},
        {"when": STAMPS + np.timedelta64(2, "h"), "ts": STAMPS.astype("i8") / 1e6},
    ],
    ids=["date and clock", "local and Unix"],
)
def test_two_columns_of_a_typed_table_may_give_its_times(tmp_path, expect, times):
    pq.write_table(pa.table(times | {"x": X}, metadata={"unit": "g"}), tmp_path / "a")
    expect(tmp_path / "a", {"x": (50, MARCH, "g", X)})
