"""The payloads of cheap sensors, through a real broker and the real daemon."""

import json
import time

import numpy as np
import xarray

from streampsd.core.gpstime import gps_from_unix
from streampsd.store.layout import group_name
from testbed.daemon import Daemon
from testbed.subscriber import send_raw

RATE, SECONDS, SEGMENT = 32, 34, 4
ROWS = SECONDS // SEGMENT
X = np.random.default_rng(0).normal(size=(SECONDS, RATE)).round(3)
SCALES = {"x": 1, "y": 10, "z": 100}
COLUMNS = {axis: f"samples[*][{number}]" for number, axis in enumerate(SCALES)}
UNSTAMPED = ("nostamp", "bare")
LAYOUTS = {
    "ms": {"time_unit": "ms"},
    "unix_as_gps": {"time_unit": "s"},
    "iso": {"time": "unix_start"},
    "nostamp": {"time": "arrival"},
    "bare": {"time": "arrival", "sample_rate": RATE},
    "onereading": {"time": "ts", "values": "value", "sample_rate": RATE},
    "axes": {"values": list(SCALES)},
    "axes_nested": {"values": COLUMNS},
}


def payloads(start):
    for second, x in enumerate(X):
        at, body = start + second, {"sample_rate": RATE, "samples": x.tolist()}
        date = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(at))
        axes = {axis: (scale * x).tolist() for axis, scale in SCALES.items()}
        yield "own", {"unix_start": at, **body}
        yield "ms", {"unix_start": at * 1000, **body}
        yield "unix_as_gps", {"gps_start": at, **body}
        yield "iso", {"unix_start": date, **body}
        yield "nostamp", body
        yield "axes", {"unix_start": at, "sample_rate": RATE, **axes}
        yield (
            "axes_nested",
            {"unix_start": at, **body, "samples": [*zip(*axes.values(), strict=True)]},
        )
        for number, value in enumerate(x.tolist()):
            yield "bare", value
            yield "onereading", {"ts": at + number / RATE, "value": value}


def test_every_payload_gives_the_rows_of_our_own_form_or_says_what_to_set(tmp_path, broker):
    monitors = {"own": {"channel": "own"}, "unset": {"channel": "unset"}}
    for name, layout in LAYOUTS.items():
        wanted = {"pattern": f"{name}/*"} if name.startswith("axes") else {"channel": name}
        monitors[name] = {**wanted, "message": layout}
    monitors = {name: {**entry, "segment": SEGMENT} for name, entry in monitors.items()}
    scales = {name: 1 for name in ["own", *LAYOUTS] if not name.startswith("axes")}
    scales |= {f"{n}.{n}/{a}": SCALES[a] for n in ("axes", "axes_nested") for a in SCALES}
    start = int(time.time()) - SECONDS
    sent = [("unset", {"unix_start": start * 1000, "sample_rate": RATE, "samples": [1]})]
    with Daemon(tmp_path, broker.url, monitors, executor={"workers": 1}) as daemon:
        sent += payloads(start)
        # Opening a pattern's monitors holds up the broker, and arrival times would show a gap.
        for unstamped in (False, True):
            now = [each for each in sent if (each[0] in UNSTAMPED) == unstamped]
            send_raw(broker, [(f"streampsd/data/{name}", json.dumps(body)) for name, body in now])
            for name in (name for name in scales if (name in UNSTAMPED) == unstamped):
                daemon.wait_for_rows(name, ROWS)
        assert daemon.metric("rejected_messages_total") == 1
        assert daemon.stop() == 0
    (told,) = [entry for entry in daemon.log() if entry.get("reason") == "time"]
    assert told["channel"] == "unset" and 'time_unit = "ms"' in told["cure"]
    own = xarray.open_zarr(daemon.store, group="own").band_rms.values[:, 1]
    for name, scale in scales.items():
        rows = xarray.open_zarr(daemon.store, group=group_name(name))
        first = rows.gps_start.values[0] - gps_from_unix(start)
        assert first > SECONDS - 2 if name in UNSTAMPED else first == 0
        np.testing.assert_allclose(np.diff(rows.gps_start), SEGMENT, atol=0.1)
        np.testing.assert_allclose(rows.band_rms.values[:, 1] / scale, own, rtol=0.05)
