"""Text tables that are easy to misread: long form, several clocks, time zones, closing lines."""

import gzip
import sys
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from streampsd.core.errors import InputError
from streampsd.core.gpstime import parse_time
from streampsd.readers import open_files, read_series

N = 100
X, Y, Z = np.round(np.random.default_rng(0).standard_normal((3, N)), 3)
AXES = {"x": X, "y": Y, "z": Z}
UNIX, MARCH = 1709251200, parse_time("2024-03-01")


@pytest.fixture
def saved(tmp_path):
    def save(*parts):
        lines = [line for part in parts for line in ([part] if isinstance(part, str) else part)]
        (tmp_path / "a.csv").write_text("\n".join(lines) + "\n")
        return tmp_path / "a.csv"

    return save


def interleaved(row):
    return [row(i, name, values[i]) for i in range(N) for name, values in AXES.items()]


def stacked(row):
    return [row(i, name, values[i]) for name, values in AXES.items() for i in range(N)]


def at(seconds, zone=UTC, start="2024-03-01T00:00Z"):
    return (datetime.fromisoformat(start) + timedelta(seconds=seconds)).astimezone(zone)


@pytest.mark.parametrize("order", [interleaved, stacked])
@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("unix,axis,value", lambda i, k, v: f"{UNIX + i / 10},{k},{v}"),
        ("what,unix_ms,value", lambda i, k, v: f"{k},{1000 * UNIX + 100 * i},{v}"),
        ("", lambda i, k, v: f"{at(i / 10):%FT%T.%fZ} {k} {v}"),
        ("when,site,what,unit,v", lambda i, k, v: f"{at(i / 10):%F %T},roof,{k},{k}V,{v}"),
        (
            "#group,false,false,true,false,false,true\n,result,table,_start,_time,_value,_field",
            lambda i, k, v: f",,{ord(k) - 120},{at(0):%FT%TZ},{at(i / 10):%FT%T.%fZ},{v},{k}",
        ),
    ],
)
def test_a_long_table_is_several_channels(saved, expect, order, heading, row):
    channels = {name: (10, MARCH, "", values) for name, values in AXES.items()}
    expect(saved(heading, order(row)), channels)


@pytest.mark.parametrize(
    ("heading", "order"),
    [("sensor_id", stacked), ("ch", interleaved), ("k", interleaved), ("k", stacked)],
)
def test_the_channels_of_a_long_table_may_be_numbered(saved, expect, heading, order):
    rows = order(lambda i, k, v: f"{i / 10},{ord(k) - 119},{v}")
    channels = {str(n): (10, 0, "", values) for n, values in enumerate(AXES.values(), start=1)}
    expect(saved(f"time,{heading},v", rows), channels)


def test_a_long_table_may_come_in_packets_or_have_many_channels(saved, expect, read_all):
    rows = interleaved(lambda i, k, v: (i // 25, k, i, v))
    path = saved("time,name,v", [f"{i / 10},{k},{v}" for _, k, i, v in sorted(rows)])
    expect(path, {name: (10, 0, "", values) for name, values in AXES.items()})
    rows = [f"{at(i):%F %T},{k / 4},{X[i] + k}" for i in range(20) for k in range(6)]
    assert np.array_equal(read_all(saved("time,depth,v", rows))["1.25"][3], X[:20] + 5)
    rows = [f"{at(i):%F %T},s{k},{X[i]}" for i in range(5) for k in range(300)]
    assert read_series(saved("time,name,v", rows), channel="s299").sample_rate == 1
    with pytest.raises(InputError, match="over 1000 channels in 'sensor'"):
        read_series(saved("time,sensor,v", [f"{k / 10},s{k},{k % 7}" for k in range(1100)]))


def test_a_slow_sensor_does_not_split_a_series_whose_clock_wraps(saved):
    rows = [f"{4 * i % 256},{20 + i // 250},{X[i % N]}" for i in range(500)]
    series = read_series(saved("time_ms,temperature,x", rows), channel="x")
    assert (series.sample_rate, len(series.samples)) == (250, 500)


def test_a_count_within_each_second_does_not_split_a_series(saved):
    rows = [f"{at(i // 10):%F %T},{i % 10},{v}" for i, v in enumerate(X)]
    assert read_series(saved("time,k,x", rows), channel="x").sample_rate == 10


def test_a_long_table_may_have_two_keys_two_values_and_no_times(saved, read_all):
    rows = [f"{s},{k},{v[i]},{-v[i]}" for i in range(N) for s in "AB" for k, v in AXES.items()]
    found = read_all(saved("station,axis,a,b", rows), rate=5)
    assert list(found) == [f"{s}.{k}.{column}" for s in "AB" for k in AXES for column in "ab"]
    assert np.array_equal(found["B.y.b"][3], -Y)


def test_the_channels_of_a_long_table_keep_their_own_rates_and_starts(saved, expect):
    rows = [(i / 10, "ACC", v) for i, v in enumerate(X)]
    rows += [(0.03 + i / 2, "GYR", v) for i, v in enumerate(Y[:20])]
    path = saved("time,kind,v", [f"{t:.2f},{k},{v}" for t, k, v in sorted(rows)])
    expect(path, {"ACC": (10, 0, "", X), "GYR": (2, 0.03, "", Y[:20])})


@pytest.mark.parametrize("stamp", ["{:.1f}", "{:.0f}"], ids=["exact", "whole seconds"])
@pytest.mark.parametrize(
    "status",
    [
        lambda i: "walking" if 30 < i < 60 else "sitting",
        lambda i: "good" if Y[i] > 0 else "bad",
        lambda i: int(Y[i] > 0),
    ],
)
def test_a_status_column_does_not_split_a_series(saved, stamp, status):
    times = [stamp.format(UNIX + i / 10 - 0.45 * ("0f" in stamp)) for i in range(N)]
    path = saved("unix,state,x", [f"{times[i]},{status(i)},{v}" for i, v in enumerate(X)])
    series = read_series(path, channel="x")
    assert series.sample_rate == 10 and np.array_equal(series.samples, X)


@pytest.mark.parametrize("headings", ["time,a,time,b", "a_time,a,b_time,b", "time1,a,time2,b"])
@pytest.mark.parametrize("dated", [False, True])
def test_each_channel_takes_its_own_column_of_times(saved, expect, headings, dated):
    stamp = (lambda t: f"{at(t):%F %T.%f}") if dated else str
    rows = [f"{stamp(i / 10)},{X[i]},{stamp(1 + i / 4)},{Y[i]}" for i in range(N)]
    start = MARCH * dated
    expect(saved(headings, rows), {"a": (10, start, "", X), "b": (4, start + 1, "", Y)})


DENVER, BERLIN = ZoneInfo("America/Denver"), ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("local,time_utc", lambda local, utc: f"{local:%F %T},{utc:%F %T}"),
        ("Time,Time (UTC)", lambda local, utc: f"{local:%F %T},{utc:%F %T}"),
        ("a,b", lambda local, utc: f"{local:%F %T},{utc:%FT%TZ}"),
        ("Date,Time,UTC Date,UTC Time", lambda local, utc: f"{local:%F,%T},{utc:%F,%T}"),
        ("Date,Local time,UTC time", lambda local, utc: f"{local:%F,%T},{utc:%T}"),
        ("Date,UTC time,Local time", lambda local, utc: f"{utc:%F,%T},{local:%T}"),
        ("when,unix", lambda local, utc: f"{local:%F %T},{utc.timestamp():.0f}"),
        ("when,tz_cd", lambda local, utc: f"{local:%F %T},MST"),
        ("time (America/Denver)", lambda local, utc: f"{local:%F %T}"),
        ("TIME (AMERICA/DENVER)", lambda local, utc: f"{local:%F %T}"),
        ("time_mst", lambda local, utc: f"{local:%F %T}"),
        ("Time [-07:00]", lambda local, utc: f"{local:%F %T}"),
        ("Time (UTC\N{MINUS SIGN}7)", lambda local, utc: f"{local:%F %T}"),
        ("# Time zone: US/Mountain\ntime", lambda local, utc: f"{local:%F %T}"),
        ("# All times are in MST\ntime", lambda local, utc: f"{local:%F %T}"),
        ("Time (UTC - 07:00)", lambda local, utc: f"{local:%F %T}"),
        ("time_utc_minus_7", lambda local, utc: f"{local:%F %T}"),
        ("Time (UTC+5.5)", lambda local, utc: f"{utc + timedelta(hours=5.5):%F %T}"),
        ("time_america_denver", lambda local, utc: f"{local:%F %T}"),
        ("Time (Denver)", lambda local, utc: f"{local:%F %T}"),
        ("time_us_utc", lambda local, utc: f"{utc:%F %T.%f}"),
        ("TimeMST", lambda local, utc: f"{local:%F %T}"),
        ("time,utctime", lambda local, utc: f"{local:%F %T},{utc:%F %T}"),
        ("Local,UTC", lambda local, utc: f"{utc + timedelta(hours=13):%F %T},{utc:%T}"),
        ("time,utc_offset", lambda local, utc: f"{local:%F %T},-7"),
        ("time,", lambda local, utc: f"{local:%F %T},-0700"),
        ("# UTC offset (hours): -7.0\ntime", lambda local, utc: f"{local:%F %T}"),
        ("# utc_offset_seconds = -25200\ntime", lambda local, utc: f"{local:%F %T}"),
        ("# Time zone: -420 min\ntime", lambda local, utc: f"{local:%F %T}"),
        ("height,timezone\n1600,America/Denver\n\ntime", lambda local, utc: f"{local:%F %T}"),
        ("# Dates: month.day.year\ntime", lambda local, utc: f"{utc:%m.%d.%Y %T}"),
        ("# Format : JJ/MM/AAAA\ntime", lambda local, utc: f"{utc:%d/%m/%Y %T}"),
        ("# YYYY-DD-MM\ntime", lambda local, utc: f"{utc:%Y-%d-%m %T}"),
        ("# yy-MMM-dd\ntime", lambda local, utc: f"{utc:%y-%b-%d %T}"),
        ("date_mm_dd_yyyy", lambda local, utc: f"{utc:%m.%d.%Y %T}"),
        ("# Date format: M/d/yyyy\ntime", lambda local, utc: f"{utc:%m/%d/%Y %T}"),
        ("Datumsformat TT/MM/JJ\ntime", lambda local, utc: f"{utc:%d/%m/%y %T}"),
        ("# format=%y.%m.%d\ntime", lambda local, utc: f"{utc:%y.%m.%d %T}"),
        ("time (MM.DD.YYYY)", lambda local, utc: f"{utc:%m.%d.%Y %T}"),
    ],
)
def test_zones_and_date_formats_give_the_true_start(saved, expect, heading, row):
    rows = [f"{row(at(i, DENVER), at(i))},{v}" for i, v in enumerate(X)]
    expect(saved(f"{heading},x", rows), {"x": (1, MARCH, "", X)})


def test_a_row_of_dashes_for_units_does_not_hide_the_headings(saved, expect):
    rows = [f"{at(i, DENVER):%F %T},{v}" for i, v in enumerate(X)]
    expect(saved("time (MST),x", ",-", rows), {"x": (1, MARCH, "", X)})


@pytest.mark.parametrize("start", ["2024-03-30T20:00Z", "2024-10-26T20:00Z"])
def test_a_change_of_summer_time_is_no_gap(saved, start):
    rows = [f"{at(300 * i, BERLIN, start):%F %T},{v}" for i, v in enumerate(X)]
    series = read_series(saved("time (Europe/Berlin),x", rows))
    assert (series.gps_start, series.sample_rate) == (parse_time(start), 1 / 300)
    assert np.array_equal(series.samples, X)


@pytest.mark.parametrize("zone", ["CST", "Europe/Atlantis", "Eastern Time", "ET", "TAI"])
def test_a_zone_that_cannot_be_placed_is_refused(saved, zone):
    with pytest.raises(InputError, match=f"a.csv.*time zone {zone}"):
        read_series(saved(f"time ({zone}),x", [f"{at(i):%F %T},{v}" for i, v in enumerate(X)]))


def test_an_actigraph_file_gives_its_rate(saved, expect):
    header = (
        "Data File Created By ActiGraph GT3X+ date format M/d/yyyy at 30 Hz  Filter Normal ---\n"
        "Start Date 3/1/2024\nEpoch Period (hh:mm:ss) 00:00:00\n-----\na,b"
    )
    path = saved(header, [f"{x},{y}" for x, y in zip(X, Y, strict=True)])
    expect(path, {"a": (30, 0, "", X), "b": (30, 0, "", Y)})


def test_a_header_with_several_rates_gives_none(saved):
    path = saved("# Gyro sample rate: 100 Hz", "# Accel sample rate: 400 Hz", "acc", map(str, X))
    with pytest.raises(InputError, match=r"--rate .*several rates"):
        open_files([path])
    assert read_series(path, rate=400).sample_rate == 400
    path = saved("# GPS sample rate: 1 Hz", "# Sample rate: 400 Hz", "acc", map(str, X))
    assert read_series(path).sample_rate == 400


@pytest.mark.parametrize(
    ("line", "rate"),
    [
        ("# Sample rate: 25,600 Hz", 25600),
        ("# Sample rate: 51,2 kHz", 51200),
        ("Sample rate,100,100", 100),
        ("# Sample rate (kHz): 2", 2000),
        ("# Sample rate: 10 ms", 100),
        ("# Sample interval: 1,000 ms", 1),
        ("# fs = 200", 200),
        ("Sample rate,100,200", None),
        ("# Sample interval: 1 min 30 s", None),
    ],
)
def test_a_rate_in_the_header_is_read_whole_or_not_at_all(saved, line, rate):
    rows = [f"{x},{y}" for x, y in zip(X, Y, strict=True)]
    series = read_series(saved(line, "# Start: 2024-03-01T01:00+01:00", "a,b", rows), channel="a")
    assert (series.sample_rate, series.time_unit) == ((rate, "s") if rate else (1, "sample"))
    assert series.gps_start == MARCH


@pytest.mark.parametrize(
    ("heading", "rows"),
    [
        (
            "time_s,kind,v",
            sorted(stacked(lambda i, k, v: f"{i / 10},{k},{v}"), key=lambda r: r[0] > "4"),
        ),
        (
            "time_s,kind,v",
            np.random.default_rng(0).permutation(stacked(lambda i, k, v: f"{i / 10},{k},{v}")),
        ),
        ("axis,time_s,v", stacked(lambda i, k, v: f"{'' if i else k},{i / 10},{v}")),
        ("# Sample rate: 10 Hz\nsignal,v", stacked(lambda i, k, v: f"{k},{v}")),
    ],
    ids=["in blocks", "shuffled", "merged cells", "no times"],
)
def test_a_long_table_may_have_its_rows_in_any_order(saved, expect, heading, rows):
    expect(saved(heading, rows), {name: (10, 0, "", values) for name, values in AXES.items()})


TIMED = [f"{i / 10},{v}" for i, v in enumerate(X)]


@pytest.mark.parametrize(
    "closing",
    [
        "; 10.02 stopping logging: shutdown: switched off",
        "10.02 stopping logging",
        "10.02,Logging stopped",
        "[END] 100 samples",
        "==========\n100 samples written",
    ],
)
def test_a_loggers_closing_line_is_skipped(saved, expect, closing):
    expect(saved("time,x", TIMED, closing), {"x": (10, 0, "", X)})


def test_rows_that_end_in_errors_are_not_taken_for_closing_lines(saved):
    with pytest.raises(InputError, match="line 102"):
        read_series(saved("time,x", TIMED, [f"{10 + i / 10},OVERLOAD" for i in range(9)]))


FIVE_A_LINE = "\n".join(" ".join(map(str, row)) for row in X.reshape(-1, 5))
SLIST = "TIMESERIES A_B__C_, 100 samples, 50 sps, 2024-03-01T00:00:00.0, SLIST, FLOAT, \n"


@pytest.mark.parametrize(
    ("header", "name"),
    [
        ("PEER NGA\nA quake\nACCELERATION IN G\nNPTS=  100, DT=   .0050 SEC\n", "PEER"),
        ("Corrected acceleration   (Format v01.20 with 13 text lines)\n", "COSMOS"),
        ("2 CORRECTED ACCELEROGRAM\n", "SMC"),
        ("! A filter\n# MHz S DB R 50\n", "Touchstone"),
        ('{\n "samples": [\n', "JSON"),
        ('{"t": 0, "x": 1}\n{"t": 1, "x": 2}\n', "JSON"),
        ("<?xml version='1.0'?>\n<data>\n", "XML"),
        ("[\n", "JSON"),
        ('{"fs": 50, "x": [\n', "JSON"),
        ("<data>\n", "XML"),
        ("% A set\n@RELATION a\n@data\n", "ARFF"),
        ("%%MatrixMarket matrix array real general\n", "Matrix Market"),
        ("ncols 5\nnrows 20\n", "grid"),
        ("~Version\n~A\n", "LAS"),
        ("netcdf run {\ndata:\n", "CDL"),
        ('"TOB1","station"\n', "TOB"),
        ("MDF     4.10    \0\0", "MDF"),
        ("SQLite format 3\0", "SQLite"),
        ("ARROW1\0\0", "Feather"),
    ],
    ids=lambda value: value[:8],
)
def test_a_known_format_is_named_and_not_read_as_a_table(saved, header, name):
    with pytest.raises(InputError, match=rf"a\.csv is .*{name}"):
        open_files([saved(header + FIVE_A_LINE)], ["*"], rate=50)


def test_comtrade_is_known_by_its_configuration(tmp_path):
    (tmp_path / "a.dat").write_text("".join(f"{i + 1},{250 * i},{i % 7}\n" for i in range(N)))
    (tmp_path / "a.cfg").write_text("station,relay,1999\n1,1A,0D\n")
    with pytest.raises(InputError, match="COMTRADE"):
        read_series(tmp_path / "a.dat")


def test_a_seismic_text_format_is_never_read_as_a_table(tmp_path, saved, monkeypatch):
    (tmp_path / "a.gz").write_bytes(gzip.compress((SLIST + FIVE_A_LINE).encode()))
    with pytest.raises(InputError, match="unpack it"):
        read_series(tmp_path / "a.gz")
    for module in ("obspy", "obspy.core.util.base"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"SLIST.*streampsd\[seismic\]"):
        read_series(saved(SLIST + FIVE_A_LINE))
