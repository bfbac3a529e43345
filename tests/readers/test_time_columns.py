"""Which column gives the time, and what its numbers and dates are taken for."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streampsd.core.errors import InputError
from streampsd.core.gpstime import gps_from_unix, parse_time
from streampsd.readers import open_files, read_series
from streampsd.readers.times import dates
from streampsd.readers.times.headings import read_heading

X = np.round(np.random.default_rng(0).standard_normal(150), 3)
UNIX = 1718000000
GPS = gps_from_unix(UNIX)


@pytest.fixture
def table(tmp_path):
    def write(heading, row, values=X):
        rows = [row(i, value) for i, value in enumerate(values)]
        (tmp_path / "a.csv").write_text("\n".join([heading, *rows]) + "\n", encoding="utf-8")
        return tmp_path / "a.csv"

    return write


def read(path, **options):
    series = read_series(path, **options)
    assert np.array_equal(series.samples, X)
    return series


SPELLINGS = {
    1: ["t (s)", "Time[sec]", "t/s", "elapsed_seconds", "Zeit in Sekunden", "TimeS", "Second"],
    1e-3: ["ms", "millis", "timeMs", "TIMEMS", "t_ms", "Time (msec)", "uptime [milli-seconds]"],
    1e-6: ["TimeUS", "t/µs", "time (μs)", "micros()", "timestamp_usec", "Time in microseconds"],
    1e-9: ["#timestamp [ns]", "elapsedNanos", "time_nsec"],
    0.01: ["time (10 ms)", "Time [0.01s]", "t_x10ms", "Time(1/100 s)"],
    60: ["t (min)", "Minutes", "time_mins"],
    3600: ["Time (hr)", "t [h]"],
    86400: ["time (d)", "elapsed days"],
    None: ["time", "timestamps", "Time (UTC)", "speed (m/s)", "times", "ts", "Temps"],
}


@pytest.mark.parametrize("unit", SPELLINGS)
def test_a_unit_is_read_however_the_heading_spells_it(table, unit):
    for heading in SPELLINGS[unit]:
        assert read_heading(heading).seconds == unit, heading
        if unit:
            series = read(table(f"x,{heading}", lambda i, v: f"{v},{500 + 10 * i}"))
            assert series.sample_rate == pytest.approx(0.1 / unit) and heading in series.timing


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        (",timestamps,x", lambda i, v: f"{i},{UNIX + i / 100},{v}"),
        ("sample,elapsed (s),x", lambda i, v: f"{i + 1},{i / 100},{v}"),
        ("n,x,t", lambda i, v: f"{i},{v},{i / 100}"),
        ("time,time_ms,x", lambda i, v: f"{i},{10 * i},{v}"),
        ("", lambda i, v: f"{i} {i / 100} {v}"),
        ("date,time,x", lambda i, v: f"2024-03-01,{i / 100},{v}"),
        ("start_time,time,x", lambda i, v: f"{UNIX},{i / 100},{v}"),
        ("micros,x", lambda i, v: f"{(2**32 - 700000 + 10000 * i) % 2**32},{v}"),
    ],
)
def test_the_real_clock_is_preferred(table, heading, row):
    assert read(table(heading, row)).sample_rate == 100


@pytest.mark.parametrize("heading", ["time,x", "timestamps,x", "t,x", "", "epoch,x"])
@pytest.mark.parametrize("scale", [1, 10**3, 10**6, 10**9])
def test_unix_time_is_known_by_its_size(table, heading, scale):
    series = read(table(heading, lambda i, v: f"{(UNIX + 2 * i) * scale},{v}"))
    assert (series.gps_start, series.sample_rate) == (GPS, 0.5)
    assert "Unix" in series.timing and "2024-06-10 06:13:20" in series.timing


@pytest.mark.parametrize(("heading", "start"), [("time", 1126259446), ("gps", UNIX)])
def test_gps_time_stays_gps_time(table, heading, start):
    series = read(table(f"{heading},x", lambda i, v: f"{start + i},{v}"))
    assert series.gps_start == start and "GPS seconds" in series.timing


@pytest.mark.parametrize(
    ("heading", "stamp", "rate", "start"),
    [
        ("time", lambda i: 10 * i, 100, 0),
        ("time", lambda i: 60 * i, 1 / 60, 0),
        ("timestamp", lambda i: 5000 + 2.5 * i, 400, 5),
        ("t", lambda i: 1200000000 + 10000 * i, 100, 1200),
        ("timestamp", lambda i: 1200000000000 + 5000000 * i, 200, 1200),
        ("time (ticks)", lambda i: 7000 + 256 * i, 128, 0),
        ("time", lambda i: i, 1, 0),
        ("", lambda i: i, 250, 0),
        ("sample", lambda i: 4000 + i, 250, 0),
        ("time", lambda i: f"{45352.5 + i / 1440:.10f}", 1 / 60, parse_time("2024-03-01T12:00")),
        ("", lambda i: f"{45352.5 + i / 86400:.8f}", 1, parse_time("2024-03-01T12:00")),
        ("date", lambda i: 45352 + i, 1 / 86400, parse_time("2024-03-01")),
        ("t", lambda i: f"{739312 + i / 24:.8f}", 1 / 3600, parse_time("2024-03-01")),
    ],
)
def test_a_unit_in_doubt_is_refused_until_a_rate_settles_it(table, heading, stamp, rate, start):
    path = table(f"{heading},x", lambda i, v: f"{stamp(i)},{v}")
    with pytest.raises(InputError, match=r"a\.csv.*--rate"):
        open_files([path])
    series = read(path, rate=rate)
    assert (series.sample_rate, series.gps_start) == (rate, pytest.approx(start, abs=1e-3))


def test_row_numbers_count_samples_and_show_missing_rows(table):
    series = read(table("n,x", lambda i, v: f"{i + 7},{v}"))
    assert (series.time_unit, series.gps_start) == ("sample", 7) and "row numbers" in series.timing
    (recording,) = open_files([table("n,x", lambda i, v: f"{i + 10 * (i >= 50)},{v}")], rate=10)
    assert [chunk.gps_start for chunk in recording.chunks()] == [0, 6]


@pytest.mark.parametrize(
    ("heading", "first", "step"),
    [
        ("MJD", 60370.5, 1 / 1440),
        ("time (days)", 45352.5, 1 / 1440),
        ("JD", 2460371.0, 1 / 1440),
        ("minutes since 2024-03-01 00:00", 720, 1),
    ],
)
def test_counts_of_days_and_counts_since_a_date(table, heading, first, step):
    series = read(table(f"{heading},x", lambda i, v: f"{first + i * step:.9f},{v}"))
    assert (series.sample_rate, series.gps_start) == (1 / 60, parse_time("2024-03-01T12:00"))


def test_days_and_decimal_years_are_no_seconds(table):
    days = read(table("DOY,v", lambda i, v: f"{100 + i / 1440:.6f},{v}"))
    assert (days.sample_rate, days.time_unit) == (pytest.approx(1 / 60), "s")
    years = read(table("time,v", lambda i, v: f"{1949 + i / 12:.5f},{v}"))
    assert (years.sample_rate, years.time_unit) == (12, "year")


def test_a_counter_hides_neither_a_missing_stamp_nor_a_line_of_totals(table):
    with pytest.raises(InputError, match="'unix_ms': row 3 has a value but no time"):
        read(table("n,unix_ms,v", lambda i, v: f"{i},{'' if i == 2 else UNIX * 1000 + 20 * i},{v}"))
    path = table("n,unix_ms,v", lambda i, v: f"{i},{UNIX * 1000 + 20 * i},{v}")
    path.write_text(path.read_text() + f"Total,{UNIX * 150000},{X.sum()}\n")
    assert read(path).sample_rate == 50


def test_a_column_of_fractions_is_no_clock(table):
    path = table("sec,nsec,x", lambda i, v: f"{UNIX + i // 25},{i % 25 * 40000000},{v}")
    assert (read(path).gps_start, read(path).sample_rate) == (GPS, 25)


def test_seconds_of_the_day_are_no_serial_dates(table):
    assert read(table("time,x", lambda i, v: f"{45352.5 + i / 100},{v}")).sample_rate == 100


@pytest.mark.slow
@pytest.mark.parametrize("start", ["2024-03-14T11:59:00", "2024-03-14T23:59:00"])
@pytest.mark.parametrize(
    ("heading", "form", "east"),
    [
        ("Date Time,x", "%m/%d/%Y %I:%M:%S %p,", 0),
        ("Date,Time,x", "%m/%d/%y,%I:%M:%S%p,", 0),
        ("Date,Time,Half,x", "%Y-%m-%d,%I:%M:%S,%p,", 0),
        ("Date Time x", "%Y/%m/%d %I:%M:%S %p ", 0),
        ("when;x", "%b %d, %Y %I:%M:%S %p;", 0),
        ("when,x", "%a %b %d %H:%M:%S %Y,", 0),
        ("when,x", "%d-%b-%y %H:%M:%S,", 0),
        ("when\tx", "%d %B %Y %H:%M:%S\t", 0),
        ("when;x", "%d.%m.%y %H:%M:%S:000;", 0),
        ("when,x", "%Y%m%dT%H%M%SZ,", 0),
        ("when,x", "%Y%m%d%H%M%S,", 0),
        ("when,x", "%Y-%m-%d_%H-%M-%S,", 0),
        ("when,x", "%d-%m-%Y %H.%M.%S,", 0),
        ("when,x", "[%Y-%j %H:%M:%S],", 0),
        ("date,time,x", "%Y-%m-%d,%H%M%S,", 0),
        ("when,x", "%Y:%m:%d %H:%M:%S,", 0),
        ("date,time,x", "%Y%m%d,%H:%M:%S,", 0),
        ("#YY MM DD hh mm ss x", "%Y %m %d %H %M %S ", 0),
        ("when,x", "%Y-%m-%d %H:%M:%S UTC+2,", 2),
        ("when,x", "%Y-%m-%d %H:%M:%S CET,", 1),
        ("when,x", "%Y-%m-%d %H:%M:%S -0330,", -3.5),
        ('"Date Time, GMT-07:00",x', "%m/%d/%y %I:%M:%S %p,", -7),
    ],
)
def test_dates_in_any_form_pass_noon_and_midnight(table, start, heading, form, east):
    first = datetime.fromisoformat(start)
    series = read(table(heading, lambda i, v: f"{first + timedelta(seconds=i):{form}}{v}"))
    assert (series.sample_rate, series.gps_start) == (1, parse_time(start) - 3600 * east)
    assert series.channel == "x"


@given(st.datetimes(datetime(1981, 1, 1), datetime(2060, 1, 1)), st.sampled_from(["%H", "%I"]))
def test_any_moment_is_read_back(moment, hours):
    text = f"{moment:%d/%m/%Y {hours}:%M:%S.%f {'%p' * (hours == '%I')}}".strip()
    assert dates.gps_of(text, "dmy", "") == pytest.approx(parse_time(str(moment)), abs=1e-6, rel=0)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
def test_a_midnight_far_down_settles_the_order_of_day_and_month(table, form):
    def row(i, v):
        return f"{datetime(2024, 3, 4, 12) + timedelta(minutes=i):{form} %H:%M},{v}"

    assert read_series(table("t,x", row, np.tile(X, 6))).gps_start == parse_time("2024-03-04T12:00")
    with pytest.raises(InputError, match=r"several ways.*--rate"):
        read(table("t,x", row))
    assert read(table("t,x", row), rate=1 / 60).gps_start == 43200
    assert (
        "2024-03-04"
        in read(table("t (dd/mm/yyyy),x" if "d/%m" in form else "mm/dd/yyyy,x", row)).timing
    )


def test_a_zone_with_several_meanings_is_refused(table):
    with pytest.raises(InputError, match="zone IST"):
        read(table("t,x", lambda i, v: f"2024-03-14 10:{i // 60}:{i % 60:02} IST,{v}"))


@pytest.mark.parametrize("rate", [1, 10])
def test_a_leap_second_is_a_second_like_any_other(table, rate):
    def row(i, v):
        second = 55 + i / rate
        minute = "2016-12-31T23:59" if second < 61 else f"2017-01-01T00:{(second - 61) // 60:02.0f}"
        return f"{minute}:{second if second < 61 else (second - 61) % 60:04.1f},{v}"

    series = read(table("time,x", row))
    assert (series.sample_rate, series.gps_start) == (rate, parse_time("2016-12-31T23:59:55"))


@pytest.mark.parametrize(
    ("form", "start", "step"),
    [
        ("%H:%M:%S.%f", "23:59:59", 0.01),
        ("%I:%M:%S %p", "23:59:00", 1),
        ("%H%M%S.%f", "23:59:55", 0.1),
        ("%H:%M", "20:00:00", 1800),
        ("%I:%M:%S", "12:59:00", 1),
        ("%M:%S.%f", "00:59:55", 0.1),
        ("0 days %H:%M:%S", "00:00:00", 1),
    ],
)
def test_a_clock_with_no_date_goes_on_when_it_starts_again(table, form, start, step):
    first = datetime.fromisoformat(f"2024-01-01T{start}")
    series = read(table("time,x", lambda i, v: f"{first + timedelta(seconds=i * step):{form}},{v}"))
    assert series.sample_rate == 1 / step
    assert series.gps_start == (first - datetime(2024, 1, 1)).seconds


@pytest.mark.parametrize("rate", [1, 1000])
def test_files_of_numbered_rows_follow_each_other(table, rate):
    first = table("n,x", lambda i, v: f"{i},{v}")
    second = first.with_name("b.csv")
    second.write_bytes(first.read_bytes())
    (recording,) = open_files([first, second], rate=rate)
    assert [chunk.gps_start for chunk in recording.chunks()] == [0, len(X) / rate]


def test_a_table_without_times_says_so(table):
    assert read(table("x", lambda i, v: f"{v}"), rate=8).timing == (
        "Time: no column of times; 8 Hz by --rate"
    )
