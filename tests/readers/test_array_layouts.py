"""Files of several arrays, where each rate, unit and time must reach the right one."""

import pickle
import struct

import h5py
import numpy as np
import pytest
from scipy.io import netcdf_file, savemat

from streampsd.core.errors import InputError
from streampsd.core.gpstime import parse_time
from streampsd.readers import open_files, read_series

N = 100
X, Y = np.round(np.random.default_rng(0).standard_normal((2, N)), 3)
ROWS, MARCH = np.arange(N), parse_time("2024-03-01")


def write_mat(path, variables):
    nested = {}
    for name, value in variables.items():
        *groups, field = name.split("/")
        inner = nested
        for group in groups:
            inner = inner.setdefault(group, {})
        inner[field] = value
    savemat(path, nested)


def write_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


@pytest.mark.parametrize("write", [write_mat, write_hdf5])
@pytest.mark.parametrize(
    ("variables", "x", "y"),
    [
        ({"a/fs": 50, "b/fs": 20}, ("a/v", 50), ("b/v", 20)),
        ({"fs": 50, "b/dt": 0.05}, ("a/v", 50), ("b/v", 20)),
        ({"a/t": ROWS / 50, "b/fs": 20}, ("a/v", 50), ("b/v", 20)),
        ({"t": ROWS / 50, "b/fs": 20}, ("a/v", 50), ("b/v", 20)),
        ({"a/t": ROWS / 50, "b/t": ROWS / 20}, ("a/v", 50), ("b/v", 20)),
        ({"fs": 50, "fs_gyro": 20}, ("acc", 50), ("gyro", 20)),
        ({"accFs": 50, "gyroFs": 20}, ("acc_x", 50), ("gyro_x", 20)),
        ({"t_acc": ROWS / 50, "t_gyro": ROWS / 20}, ("acc", 50), ("gyro", 20)),
        ({"time1": ROWS / 50, "time2": ROWS / 20}, ("ch1", 50), ("ch2", 20)),
        ({"acc_time": ROWS / 50, "fs": 20}, ("acc", 50), ("gyro", 20)),
        ({"acc_fs": 50, "fs": 20}, ("accel", 50), ("gyro", 20)),
        ({"a/dt_ms": 20, "b/fs": 0.02, "b/fs_unit": "kHz"}, ("a/v", 50), ("b/v", 20)),
        ({"a/fs": "50 Hz", "fs": 20, "dx": 1.02}, ("a/v", 50), ("b/v", 20)),
        ({"daq/fs": 50, "camera/fs": 30}, ("a", 50), ("b", 50)),
        ({"header/fs": 50}, ("data/a", 50), ("data/b", 50)),
        ({"info/acc/fs": 50, "info/gyro/fs": 20}, ("acc", 50), ("gyro", 20)),
    ],
)
def test_each_array_gets_its_own_rate(tmp_path, expect, write, variables, x, y):
    write(tmp_path / "a.mat", {x[0]: X, y[0]: Y} | variables)
    expect(tmp_path / "a.mat", {x[0]: (x[1], 0, "", X), y[0]: (y[1], 0, "", Y)})


@pytest.mark.parametrize("write", [write_mat, write_hdf5])
@pytest.mark.parametrize(
    "others",
    [
        {"a/v": X, "a/fs": 50},
        {"a/v": X, "a/t": ROWS / 50},
        {"one/fs": 50, "two/fs": 20},
        {"shaft/rate": 25},
        {"time_one": ROWS / 50, "time_two": ROWS / 20},
    ],
)
def test_the_rate_of_another_array_is_not_borrowed(tmp_path, write, others):
    write(tmp_path / "a.mat", {"b/v": Y} | others)
    with pytest.raises(InputError, match="no sample rate"):
        open_files([tmp_path / "a.mat"], ["b/v"])


@pytest.mark.parametrize("write", [write_mat, write_hdf5])
def test_a_unit_and_a_start_stay_in_their_struct(tmp_path, expect, write):
    own = {"a/v": X, "a/unit": "g", "a/t0": 1e9, "b/v": Y, "b/w": X, "b/unit": "V"}
    write(tmp_path / "a.mat", own | {"fs": 50, "b/w_unit": "Pa"})
    channels = {"a/v": (50, 1e9, "g", X), "b/v": (50, 0, "", Y), "b/w": (50, 0, "Pa", X)}
    expect(tmp_path / "a.mat", channels)


def test_one_rate_for_arrays_of_very_different_lengths_is_in_doubt(tmp_path, caplog):
    savemat(path := tmp_path / "a.mat", {"acc": X, "temp": Y[:20], "fs": 50})
    assert read_series(path, channel="acc").sample_rate == 50 and not caplog.text
    assert read_series(path, channel="temp", rate=10).sample_rate == 10
    assert read_series(path, channel="temp") and "not that of temp" in caplog.text


@pytest.mark.parametrize("scalar", [{"filter/fs": 50}, {"interval": 0.02}])
def test_a_doubtful_rate_has_a_warning_and_gives_way(tmp_path, caplog, scalar):
    write_mat(path := tmp_path / "a.mat", {"acc": X} | scalar)
    assert read_series(path, rate=10).sample_rate == 10 and not caplog.text
    assert read_series(path).sample_rate == 50 and "give --rate" in caplog.text


@pytest.mark.parametrize("start", [MARCH, "2024-03-01T00:00Z", 1_709_251_200 * 10**9])
def test_a_start_may_be_gps_a_date_or_unix_time(tmp_path, expect, start):
    write_hdf5(tmp_path / "a.h5", {"x": X, "fs": 50, "start_time": start, "x0": 350})
    expect(tmp_path / "a.h5", {"x": (50, MARCH, "", X)})


def test_an_array_of_strings_may_give_the_times(tmp_path, expect):
    write_hdf5(
        tmp_path / "a.h5",
        {"x": X, "time": (np.datetime64("2024-03-01T00:00:00") + ROWS).astype("S")},
    )
    expect(tmp_path / "a.h5", {"x": (1, MARCH, "", X)})


def structs(*elements):
    array = np.zeros((1, len(elements)), [(key, "O") for key in elements[0]])
    for at, element in enumerate(elements):
        array[0, at] = tuple(element.values())
    return array


def test_an_array_of_structs_gives_a_channel_for_each(tmp_path, expect):
    times = structs(*({"Name": "", "Data": ROWS / rate, "Raster": "r"} for rate in (20, 50)))
    sensors = structs(
        {"Name": "current", "Data": X, "Unit": "A", "XIndex": 2},
        {"Name": "vibration", "Data": Y, "Unit": "g", "XIndex": 1},
    )
    savemat(tmp_path / "a.mat", {"run": {"X": times, "Y": sensors}})
    channels = {"run/Y/current/Data": (50, 0, "A", X), "run/Y/vibration/Data": (20, 0, "g", Y)}
    expect(tmp_path / "a.mat", channels)


def test_structs_may_be_numbered_or_hold_one_sample_each(tmp_path, expect):
    savemat(path := tmp_path / "a.mat", {"s": structs({"v": X, "fs": 50}, {"v": Y, "fs": 20})})
    expect(path, channels := {"s/1/v": (50, 0, "", X), "s/2/v": (20, 0, "", Y)})
    with h5py.File(path, "w", userblock_size=512) as file:
        for field, values in {"v": (X, Y), "fs": (50, 20)}.items():
            stored = [
                file.create_dataset(f"#refs#/{field}{at}", data=np.atleast_2d(value)).ref
                for at, value in enumerate(values)
            ]
            file.create_dataset(f"s/{field}", data=np.c_[stored], dtype=h5py.ref_dtype)
    expect(path, channels)
    savemat(path, {"s": structs(*({"t": i / 50, "v": v} for i, v in enumerate(X)))})
    expect(path, {"s/v": (50, 0, "", X)})


def write_netcdf3(path, sizes, variables):
    with netcdf_file(path, "w") as file:
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, (dimensions, values, attributes) in variables.items():
            variable = file.createVariable(name, values.dtype, dimensions)
            variable[:] = values
            for key, value in attributes.items():
                setattr(variable, key, value)


def write_netcdf4(path, sizes, variables):
    h5netcdf = pytest.importorskip("h5netcdf")
    with h5netcdf.File(path, "w") as file:
        file.dimensions = sizes
        for name, (dimensions, values, attributes) in variables.items():
            fill = attributes.get("_FillValue")
            variable = file.create_variable(name, dimensions, data=values, fillvalue=fill)
            variable.attrs.update({k: v for k, v in attributes.items() if k != "_FillValue"})


NETCDF = pytest.mark.parametrize("write", [write_netcdf3, write_netcdf4])


@NETCDF
@pytest.mark.parametrize(
    ("units", "times"),
    [
        ("seconds since 2000-01-01 12:00:00", 762523200 + ROWS / 10),
        ("milliseconds since 2024-03-01T00:00:00Z", (100 * ROWS).astype("i4")),
        ("hours since 2024-2-29 18:0:0.0 -6:00", ROWS / 36000),
        ("Seconds Since 2024/03/01 01:00:00 UTC +01:00", ROWS / 10),
        ("days since 1950-01-01", 27088 + ROWS / 864000),
    ],
)
def test_netcdf_is_unpacked_and_timed_by_its_units(tmp_path, expect, write, units, times):
    packed = np.round((X - 3) * 1000).astype("i2")
    packed[5], unwritten = -9999, np.where(ROWS == 7, 9.969209968386869e36, Y)
    packing = {"scale_factor": np.float64(1e-3), "add_offset": 3.0, "_FillValue": np.int16(-9999)}
    variables = {
        "obs_at": (("obs",), times, {"units": units, "bounds": "edges"}),
        "edges": (("obs", "two"), np.c_[times, times], {}),
        "depth": (("depth",), X, {"units": "m"}),
        "bx": (("obs",), packed, packing | {"units": "nT"}),
        "by": (("obs",), unwritten, {}),
    }
    write(tmp_path / "a.nc", {"obs": N, "two": 2, "depth": N}, variables)
    channels = {
        "bx": (10, MARCH, "nT", np.where(ROWS == 5, np.nan, X)),
        "by": (10, MARCH, "", np.where(ROWS == 7, np.nan, Y)),
    }
    expect(tmp_path / "a.nc", channels, atol=1e-9)


@NETCDF
def test_netcdfs_times_overrule_a_rate_and_its_valid_range_is_kept(tmp_path, expect, write):
    time = ("time",), 1.0 * ROWS, {"units": "seconds since 2024-03-01"}
    x = ("time",), np.where(ROWS == 5, -99, X), {"sample_rate": 20.0, "valid_min": -9.0}
    write(tmp_path / "a.nc", {"time": N}, {"time": time, "x": x})
    expect(tmp_path / "a.nc", {"x": (1, MARCH, "", np.where(ROWS == 5, np.nan, X))})


@NETCDF
def test_netcdfs_time_dimension_need_not_be_the_longest(tmp_path, read_all, write):
    values = np.random.default_rng(0).normal(size=(30, 20))
    time = ("time",), 100.0 * ROWS[:20], {"units": "ms"}
    variables = {"time": time, "p": (("place", "time"), values, {})}
    write(tmp_path / "a.nc", {"time": 20, "place": 30}, variables)
    found = read_all(tmp_path / "a.nc")
    assert np.array_equal([each[3] for each in found.values()], values)
    assert {each[0] for each in found.values()} == {10}


@pytest.mark.parametrize(
    ("units", "calendar"), [("days since 2000-01-01", "360_day"), ("months since 2000-01-01", "")]
)
def test_times_that_cannot_be_placed_are_refused(tmp_path, units, calendar):
    time = ("time",), 1.0 * ROWS, {"units": units, "calendar": calendar or "standard"}
    write_netcdf3(tmp_path / "a.nc", {"time": N}, {"time": time, "x": (("time",), X, {})})
    with pytest.raises(InputError, match=f"{units}.*{calendar}"):
        read_series(tmp_path / "a.nc")


def names(*columns):
    return np.bytes_(pickle.dumps(list(columns), 0))


@pytest.mark.parametrize(("kind", "per_second"), [("datetime64", 10**9), ("datetime64[us]", 10**6)])
def test_a_pandas_frame_gives_its_columns(tmp_path, expect, kind, per_second):
    index = 1709251200 * per_second + ROWS * (per_second // 200)
    table = np.zeros(N, [("index", "i8"), ("values_block_0", "f8", (2,)), ("n", "i8")])
    table["index"], table["values_block_0"], table["n"] = index, np.c_[X, Y], 1000 * X
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"t/table": table, "t/_i_table/index/indicesLR": ROWS, "f/axis1": index})
        file.update({"f/block0_items": [b"a", b"b"], "f/block0_values": np.c_[X, Y]})
        file["t"].attrs["pandas_type"] = np.bytes_("frame_table")
        file["f"].attrs.update({"pandas_type": np.bytes_("frame"), "nblocks": 1})
        file["f/axis1"].attrs.update({"kind": np.bytes_(kind), "name": np.bytes_("N.")})
        file["t/table"].attrs.update(
            index_kind=np.bytes_(kind), values_block_0_kind=names("a", "b"), n_kind=names("count")
        )
    columns = {"f.a": X, "f.b": Y, "t.a": X, "t.b": Y, "t.count": table["n"]}
    expect(tmp_path / "a.h5", {name: (200, MARCH, "", v) for name, v in columns.items()})


def test_a_pandas_frame_whose_key_column_is_a_pickle_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"f/axis1": ROWS // 2 / 50, "f/block0_values": np.c_[X]})
        file.update({"f/block0_items": [b"value"], "f/block1_items": [b"which"]})
        file.create_dataset("f/block1_values", (1,), h5py.vlen_dtype("u1"))
        file["f"].attrs.update({"pandas_type": np.bytes_("frame"), "nblocks": 2})
    with pytest.raises(InputError, match=r"'which' .* format='table'"):
        read_series(tmp_path / "a.h5")


def test_a_dataset_beside_one_with_its_own_rate_can_be_asked_for(tmp_path, expect):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"acc": X, "gyro": Y, "gyro_time": ROWS / 20})
        file["acc"].attrs["fs"] = 50
    expect(tmp_path / "a.h5", {"acc": (50, 0, "", X)})
    expect(tmp_path / "a.h5", {"gyro": (20, 0, "", Y)}, channel="gyro")


COUNTS = np.round(50_000 * X).astype("<i4")


@pytest.mark.parametrize(
    ("bits", "valid_bits", "words", "counts"),
    [
        (32, 24, COUNTS << 8, COUNTS),
        (32, 24, COUNTS, COUNTS),
        (24, None, COUNTS << 8, COUNTS),
        (24, None, COUNTS, COUNTS),
        (24, None, COUNTS & 0xFFFFFF, COUNTS),
        (32, None, COUNTS & 0xFFFFFF, COUNTS),
        (32, None, COUNTS << 8, COUNTS << 8),
        (32, None, COUNTS + 2**23, COUNTS + 2**23),
    ],
    ids=range(8),
)
def test_24_bit_samples_in_four_bytes_give_their_counts(tmp_path, bits, valid_bits, words, counts):
    form = struct.pack("<HHIIHH", 0xFFFE if valid_bits else 1, 1, 50, 200, 4, bits)
    form += struct.pack("<HHIH14x", 22, valid_bits, 0, 1) if valid_bits else b""
    chunks = [(b"fmt ", form), (b"data", words.tobytes())]
    body = b"".join(name + struct.pack("<I", len(data)) + data for name, data in chunks)
    (tmp_path / "a.wav").write_bytes(b"RIFF\0\0\0\0WAVE" + body)
    assert np.array_equal(read_series(tmp_path / "a.wav").samples, counts)
