"""Short pieces of real records, through the commands. A benchmark takes the whole records."""

import json

import numpy as np
import obspy
import pytest

from streampsd.core.gpstime import parse_time
from testbed.results import skip_syncs
from testbed.sites import made_up_levels, write_levels

pytestmark = pytest.mark.slow

HOUR = 3600


def analysed(printed, folder, files, start, end):
    """A store of the files between these seconds from their start."""
    traces = obspy.read(str(files))
    first = traces[0].stats.starttime
    traces.slice(first + start, first + end).write(folder / "piece.mseed", "MSEED")
    store = folder / "site.zarr"
    printed("analyze", folder / "piece.mseed", "--channel=*", "--workers=1", "--out", store)
    return store


def test_an_earthquake_on_three_components_is_one_incident(real_data, tmp_path, printed):
    files = real_data / "long/sensors/IU.ANMO.*.122.mseed"
    store = analysed(printed, tmp_path, files, 12.75 * HOUR, 13.3 * HOUR)
    # Its first waves reach the station at 13:12.
    onset = parse_time("2025-05-02T13:12:00")
    lines = printed("events", store, "--incidents", "--json", "--start", onset - 120)
    (incident,) = map(json.loads, lines)
    assert sorted(name[-3:] for name in incident["monitors"]) == ["BH1", "BH2", "BHZ"]
    assert abs(incident["gps"] - onset) < 60


def test_two_sensors_side_by_side_name_each_other(real_data, tmp_path, printed, monkeypatch):
    skip_syncs(monkeypatch)
    store = analysed(printed, tmp_path, real_data / "long/sensors/CA.two-sensors.mseed", 0, 400)
    events = [json.loads(line) for line in printed("events", store, "--json")]
    last = {event["monitor"]: event for event in events if event["kind"] not in ("line", "comb")}
    # Both sensors also hear a tone near 47 Hz, which begins at about 50 s.
    tones = {e["monitor"]: e for e in events if e["alarm"] and abs(e.get("frequency", 0) - 47) < 1}
    rng = np.random.default_rng(0)
    for number in range(20):
        levels = made_up_levels(rng, 110)
        write_levels(store, f"decoy{number}", levels, start=events[0]["gps"] - 40)
    assert len(last) == len(tones) == 2
    for name, event in [*last.items(), *tones.items()]:
        ranked = map(json.loads, printed("explain", store, "--event", event["id"], "--json"))
        assert {each["monitor"] for each in ranked if each["suspect"]} == last.keys() - {name}
