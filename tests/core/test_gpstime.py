import pytest
from hypothesis import given
from hypothesis import strategies as st

from streampsd import InputError
from streampsd.core.gpstime import gps_from_unix, parse_time, unix_from_gps, utc_text


@pytest.mark.parametrize(
    ("text", "gps"),
    [
        ("1980-01-06", 0),
        ("2015-09-14T09:50:45.4Z", 1126259462.4),
        ("2016-12-31 23:59:59", 1167264016),
        ("2017-01-01 00:00:00 UTC", 1167264018),
        ("2017-08-17T14:41:04+02:00", 1187008882),
        ("1187008882.5", 1187008882.5),
    ],
)
def test_known_times(text, gps):
    assert parse_time(text) == pytest.approx(gps, abs=1e-6)


@given(st.integers(0, 2**32))
def test_unix_time_comes_back(unix):
    assert unix_from_gps(gps_from_unix(unix)) == unix


def test_text_rounds_to_a_tenth():
    assert utc_text(1126259462.97) == "2015-09-14 09:50:46.0 UTC"


@pytest.mark.parametrize("text", ["yesterday", "nan", "1e30", ""])
def test_what_is_no_time_is_refused(text):
    with pytest.raises(InputError, match="neither GPS"):
        parse_time(text)
