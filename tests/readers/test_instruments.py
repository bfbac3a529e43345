"""Tables, arrays and sound files as instruments and other programs write them."""

import struct

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from streampsd.core.errors import InputError
from streampsd.core.gpstime import parse_time
from streampsd.readers import open_files, read_series

X = np.round(np.random.default_rng(0).standard_normal(200), 2)
MARCH = parse_time("2024-03-01")


def clock(i):
    return f"2024-03-01 00:{i // 60:02}:{i % 60:02}"


def rows(form):
    return [form(i, v) for i, v in enumerate(X)]


def labview(interval):
    return [
        "Channels\t2\t\t", "Samples\t100\t100\t", "Date\t2024/03/01\t2024/03/01\t",
        "Time\t10:00:00,5\t10:00:00,5\t", "X0\t0,0E+0\t0,0E+0\t",
        f"Delta_X\t{interval}\t{interval}\t", "***End_of_Header***\t\t\t",
        "X_Value\tVoltage_0\tVoltage_1\tComment",
    ]  # fmt: skip


LABVIEW = ["LabVIEW Measurement\t", "Writer_Version\t2", "***End_of_Header***\t", "\t"]
TIMED = rows(lambda i, v: f"{i / 1024:.6f}\t{-v}\t{v}".replace(".", ",") + "\ttake 1" * (i == 0))
TEKTRONIX = ["Record Length,2.0e+02", "Sample Interval,4.0e-06", "Source,CH2", "Vertical Units,V"]
IAGA = [
    " Format                 IAGA-2002                    |",
    " # A comment                                         |",
    "DATE       TIME         DOY     BOUH      BOUE   |",
]
# Each has its lines, its channels (of which the last holds X), its rate and its start.
TABLES = {
    "TOA5": (
        [
            '"TOA5","st","CR1000","1","os","prog","1","tab"', '"TIMESTAMP","RECORD","Ux","Ts"',
            '"TS","RN","m/s","C"', '"","","Smp","Avg"',
            *rows(lambda i, v: f'"{clock(i)}",{i + 500},{-v},{v}'),
        ],
        ["Ux", "Ts"], 1, MARCH,
    ),
    "IAGA": (
        IAGA + rows(lambda i, v: f"{clock(i)}.000 061     {20700 + v:.2f}    {v:.2f}"),
        ["BOUH", "BOUE"], 1, MARCH,
    ),
    "LabVIEW": (LABVIEW + labview("0,000977") + TIMED, ["Voltage_0", "Voltage_1"], 1024, 0),
    "LabVIEW in batches": (
        [*LABVIEW, *labview("0,000977"), *TIMED[:100], "\t", *labview("0,000977"), *TIMED[100:]],
        ["Voltage_0", "Voltage_1"], 1024, 0,
    ),
    "LabVIEW without times": (
        LABVIEW + labview("0,000977") + rows(lambda i, v: f"\t{-v}\t{v}".replace(".", ",")),
        ["Voltage_0", "Voltage_1"], 1024, 0,
    ),
    "Rigol": (
        ["X,CH1,CH2,", "Second,Volt,Volt,", *rows(lambda i, v: f"{i / 100:.5e},{-v},{v},")],
        ["CH1", "CH2"], 100, 0,
    ),
    "Rigol with an increment": (
        [
            "X,CH1,CH2,Start,Increment,", "Sequence,Volt,Volt,-1.200000e-03,4.000000e-08",
            *rows(lambda i, v: f"{i},{-v},{v},"),
        ],
        ["CH1", "CH2"], 25e6, 0,
    ),
    "Keysight": (
        ["x-axis,1,2", "second,Volt,Volt", *rows(lambda i, v: f"{i - 100:+}E-06,{-v},{v}")],
        ["1", "2"], 1e6, -1e-4,
    ),
    "PicoScope": (
        ["Time,Channel A,Channel B", "(us),(V),(mV)", "", *rows(lambda i, v: f"{2 * i},{-v},{v}")],
        ["Channel A", "Channel B"], 5e5, 0,
    ),
    "Tektronix": (
        rows(lambda i, v: f"{TEKTRONIX[i] if i < 4 else ','},,{4e-6 * i:.9f},  {v},"),
        ["CH2"], 25e4, 0,
    ),
    "Tektronix with headings": (
        [*TEKTRONIX, "Label,,", "TIME,CH1,CH2", *rows(lambda i, v: f"{4e-6 * i:.4e},{-v},{v}")],
        ["CH1", "CH2"], 25e4, 0,
    ),
    "HOBO": (
        [
            '"Plot Title: creek"', '"#","Date Time, GMT+00:00","Temp, C"',
            *rows(lambda i, v: f"{i + 1},{clock(i)},{v}"),
        ],
        ["Temp, C"], 1, MARCH,
    ),
    "a stated rate": (
        ["# Sample rate: 2.5 kHz", "a,b", *rows(lambda i, v: f"{-v},{v}")], ["a", "b"], 2500, 0
    ),
    "a stated interval": (
        ["Sampling interval = 20 ms", "ticks,a", *rows(lambda i, v: f"{20 * i},{v}")], ["a"], 50, 0
    ),
}  # fmt: skip


def saved(folder, lines):
    (folder / "a.csv").write_text("\n".join(lines) + "\n")
    return folder / "a.csv"


def check(path, names, rate, start, /, **options):
    assert [each.channel for each in open_files([path], ["*"], **options)] == names
    series = read_series(path, channel=names[-1], **options)
    assert (series.sample_rate, series.gps_start) == (rate, pytest.approx(start, abs=1e-9, rel=0))
    assert np.array_equal(series.samples, X)


@pytest.mark.parametrize("kind", TABLES)
def test_an_instruments_table_gives_its_names_rate_and_start(tmp_path, kind):
    check(saved(tmp_path, TABLES[kind][0]), *TABLES[kind][1:])


@pytest.mark.parametrize("name", ["column3", "Channel B (mV)"])
def test_a_channel_also_goes_by_its_number_or_its_whole_heading(tmp_path, name):
    series = read_series(saved(tmp_path, TABLES["PicoScope"][0]), channel=name)
    assert np.array_equal(series.samples, X)


def test_iagas_fill_value_is_a_missing_value(tmp_path):
    lines = IAGA + rows(lambda i, v: f"{clock(i)}.000 061  {v}  {99999 if i == 5 else v:.2f}")
    samples = read_series(saved(tmp_path, lines), channel="BOUE").samples
    assert np.flatnonzero(np.isnan(samples)).tolist() == [5]


def write_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


def write_matlab_hdf5(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({name: np.atleast_2d(value).T for name, value in variables.items()})
        file["note"] = np.arange(200, dtype="u2")[:, None]
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")


def write_npz(path, variables):
    with path.open("wb") as file:
        np.savez_compressed(file, note=np.array([{}, {}]), **variables)


CONTAINERS = {
    "hdf5": write_hdf5,
    "MATLAB 7.3": write_matlab_hdf5,
    "MATLAB 5": lambda path, variables: savemat(path, variables | {"note": "take 1"}),
    "MATLAB 4": lambda path, variables: savemat(path, variables, format="4"),
    "npz": write_npz,
}
T, AXES = np.arange(200) / 50, np.c_[-X, 2 * X, X]
THREE = ["acc.column1", "acc.column2", "acc.column3"]


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(
    ("variables", "names", "rate"),
    [
        ({"acc": X[None]}, ["acc"], 50),
        ({"acc": AXES}, THREE, 50),
        ({"acc": AXES.T, "Fs": 50, "gains": np.ones(3)}, THREE, None),
        ({"acc": X, "dt": 0.02}, ["acc"], None),
        ({"acc": AXES, "t": T}, THREE, None),
        ({"acc": X, "time_ms": 1000 * T}, ["acc"], None),
        ({"acc": np.c_[T, X]}, ["acc"], None),
    ],
)
def test_arrays_give_their_columns_and_their_rate(tmp_path, container, variables, names, rate):
    CONTAINERS[container](tmp_path / "a.mat", variables)
    check(tmp_path / "a.mat", names, 50, 0, rate=rate)


@pytest.mark.parametrize("container", CONTAINERS)
def test_an_array_that_is_no_series_is_named_with_its_shape(tmp_path, container):
    CONTAINERS[container](tmp_path / "a.mat", {"image": np.zeros((99, 99))})
    with pytest.raises(InputError, match=r"image has the shape \(99, 99\)"):
        read_series(tmp_path / "a.mat")


@pytest.mark.parametrize("container", ["MATLAB 5", "npz"])
def test_a_file_of_variables_that_is_cut_short_says_so(tmp_path, container):
    CONTAINERS[container](path := tmp_path / "a.mat", {"acc": AXES})
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match="cut short"):
        read_series(path)


def test_structs_groups_and_records(tmp_path):
    savemat(tmp_path / "a.mat", {"run": {"acc": X, "fs": 50}})
    check(tmp_path / "a.mat", ["run/acc"], 50, 0)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/acc"] = X
        file.attrs["sample_rate"] = 50
    check(tmp_path / "a.h5", ["run/acc"], 50, 0)
    stamps = np.datetime64("2024-03-01") + np.arange(200) * np.timedelta64(20, "ms")
    np.save(tmp_path / "a.npy", np.rec.fromarrays([-X, stamps, X], names="x,when,y"))
    check(tmp_path / "a.npy", ["x", "y"], 50, MARCH)
    write_hdf5(tmp_path / "a.h5", {"log": np.rec.fromarrays([T, -X, X], names="time,x,y")})
    check(tmp_path / "a.h5", ["log.x", "log.y"], 50, 0)


COUNTS = np.round(100 * X).astype("<i2")
NOTE = b"iXML" + struct.pack("<I", 21) + b"<note>take one</note>\0"


@pytest.mark.parametrize("closing", [b"", NOTE], ids=["bare", "with a note"])
@pytest.mark.parametrize(
    ("size", "long_size"),
    [(400, None), (0, None), (100, None), (0x7FFFFFFF, None), (2**32 - 1, 400), (2**32 - 1, 0)],
)
def test_a_wav_file_gives_all_its_samples_and_no_more(tmp_path, caplog, closing, size, long_size):
    start = b"RIFF\0\0\0\0WAVE"
    if long_size is not None:
        start = b"RF64\xff\xff\xff\xffWAVEds64" + struct.pack("<IQQQI", 28, 0, long_size, 0, 0)
    form = b"fmt " + struct.pack("<IHHIIHH", 16, 1, 1, 50, 100, 2, 16)
    data = b"data" + struct.pack("<I", size) + COUNTS.tobytes()
    (tmp_path / "a.wav").write_bytes(start + form + data + closing)
    assert np.array_equal(read_series(tmp_path / "a.wav").samples, COUNTS)
    assert ("a.wav" in caplog.text) == (size == 100)


@pytest.mark.parametrize("kind", ["GSE2", "SLIST", "TSPAIR", "SH_ASC", "SACXY", "AH"])
def test_obspys_formats_are_recognised(tmp_path, kind):
    from obspy import Trace, UTCDateTime

    header = {"sampling_rate": 50, "starttime": UTCDateTime(2024, 3, 1), "station": "A"}
    Trace(COUNTS.astype("i4"), header).write(str(tmp_path / "a"), format=kind)
    series = read_series(tmp_path / "a")
    assert (series.sample_rate, series.gps_start) == (50, MARCH)
    assert np.array_equal(series.samples, COUNTS)


def test_a_real_table_of_accelerometers_has_eight_channels(real_data):
    path = real_data / "long" / "sensors" / "building.asc"
    assert len(open_files([path], ["*"], rate=40)) == 8
    assert np.array_equal(read_series(path, channel="column1").samples, np.loadtxt(path)[:, 0])
