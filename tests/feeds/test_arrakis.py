"""The Arrakis feed and the real client, against the makers' mock server with its faults on."""

import asyncio
import os
import signal
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil
import pytest

from streampsd.core.errors import InputError
from streampsd.feeds import resuming
from streampsd.feeds.arrakis.feed import ArrakisSettings
from streampsd.mqtt import message
from streampsd.settings.selection import Gate, Selection
from streampsd.settings.validation import validated
from testbed.arrakis import RATE, ArrakisServer, times
from testbed.following import following
from testbed.subscriber import subscribed
from tests import test_feeder

# Importing the package here would download leap seconds.
installed = pytest.mark.skipif(not find_spec("arrakis_server"), reason="needs arrakis-server")
pytestmark = [pytest.mark.slow, installed]

CLOCK, NOISE, STATE = "H1:PEM-CLOCK", "H1:PEM-NOISE", "H1:PEM-STATE_VECTOR"


def play(server, script, wanted, resume=None, **keys):
    async def scenario():
        settings = ArrakisSettings(kind="arrakis", url=server.url, **keys)
        async with following(settings, wanted, resume) as sink:
            await script(sink)
        return sink

    sink = asyncio.run(scenario())
    assert not [p for p in psutil.Process().children() if "arrakis.reader" in str(p.cmdline())]
    return sink


def reached(sink, gps):
    return any(times(chunk)[-1] >= gps for chunk in sink.of(CLOCK)[-1:])


def clock(sink):
    chunks = sink.of(CLOCK)
    return np.concatenate([each.samples for each in chunks]), np.hstack(list(map(times, chunks)))


def test_duplicates_a_restart_and_a_frozen_server_lose_and_repeat_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(resuming, "FIRST_PAUSE_SECONDS", 0.01)
    first = int(resuming.now_gps()) - 70 + 0.5
    wanted = [Selection(pattern="H1:PEM-*"), Selection(channel="L1:PEM-TYPO")]

    async def script(sink):
        skipped = 0
        await sink.until(lambda: reached(sink, first + 69))
        # A frozen server raises no error, so only the time limit can end the wait.
        server.process.send_signal(signal.SIGSTOP)
        loop = asyncio.get_running_loop()
        monkeypatch.setattr(loop, "time", lambda: time.monotonic() + skipped)
        while sink.readiness[-1]:
            skipped += 240
            await asyncio.sleep(0.05)
        server.kill()
        await asyncio.to_thread(server.start)
        now = resuming.now_gps()
        await sink.until(lambda: reached(sink, now))

    with ArrakisServer(tmp_path, "duplicates") as server:
        sink = play(server, script, wanted, {CLOCK: first, NOISE: first + 30}, timeout=240)
    values, stamps = clock(sink)
    assert np.array_equal(values, first + np.arange(len(values)) / RATE)
    assert np.array_equal(values, stamps)
    assert sink.of(NOISE)[0].gps_start == first + 30 and not sink.of(STATE)
    assert {each.detail for each in sink.rejected} == {f"{server.url} has no channel L1:PEM-TYPO"}


def test_missing_samples_are_nan_and_a_gate_marks_the_rest(tmp_path):
    first = int(resuming.now_gps()) - 40
    wanted = [Selection(channel=CLOCK, gate=Gate(channel=STATE, bits=2))]
    with ArrakisServer(tmp_path, "partial-gaps") as server:
        sink = play(server, lambda s: s.until(lambda: reached(s, first + 30)), wanted, start=first)
    values, stamps = clock(sink)
    missing = np.isnan(values)
    assert np.array_equal(stamps, first + np.arange(len(stamps)) / RATE)
    assert np.array_equal(values[~missing], stamps[~missing]) and 0.01 < missing.mean() < 0.05
    observing = np.hstack([np.full(len(each.samples), each.observing) for each in sink.chunks])
    # The mock also masks a few samples of the gate, and those count as not observing.
    assert not observing[stamps % 4 < 2].any() and observing[stamps % 4 >= 2].mean() > 0.85


def test_the_feeder_forwards_a_channel_and_resumes_after_a_kill(tmp_path, broker):
    first, chunks, state = int(resuming.now_gps()) - 20, [], tmp_path / "state" / "feeder.json"
    with (
        ArrakisServer(tmp_path, "duplicates") as server,
        subscribed(broker, "streampsd/data/#") as receive,
    ):
        feed = f'kind = "arrakis"\nurl = "{server.url}"\nstart = {first}'
        path = test_feeder.settings(tmp_path, broker.url, feed, 'pattern = "*-CLOCK"')
        for _ in range(2):
            with test_feeder.feeder(path):
                test_feeder.until(lambda: state.exists() and CLOCK in state.read_text())
                now = resuming.now_gps()
                while not chunks or chunks[-1].gps_start < now:
                    chunks.append(message.decode(CLOCK, receive().payload))
    # What the feeder sent after it last saved its state comes again, and the daemon drops that.
    starts = [each.gps_start for each in chunks]
    assert starts.count(first) == 1 and np.count_nonzero(np.diff(starts) <= 0) <= 1
    values = np.unique(np.concatenate([each.samples for each in chunks]))
    assert np.array_equal(values, first + np.arange(len(values)) / RATE)


def test_the_client_is_imported_with_no_download_and_agrees_on_gps_time(tmp_path):
    script = """if True:
        import sys
        used = []
        def refuse(event, _):
            if event in ("socket.getaddrinfo", "socket.connect"):
                used.append(event)
                raise OSError("no network")
        sys.addaudithook(refuse)
        from streampsd.core.gpstime import gps_from_unix
        from streampsd.feeds.leap_seconds import preload_gpstime
        preload_gpstime()
        import gpstime
        for unix in (4e8, 1e9, 1483228799, 1483228801, 1.8e9):
            assert gpstime.unix2gps(unix) == gps_from_unix(unix)
        assert not used
    """
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "url: is missing"),
        ({"url": "127.0.0.1:1"}, "must look like grpc://"),
        ({"url": "grpc://127.0.0.1:1", "token_file": "absent"}, "absent: No such file"),
        ({"url": "grpc://127.0.0.1:1", "start": 1, "backfill": 1}, "not both"),
    ],
)
def test_bad_settings_name_the_cause(keys, cause):
    with pytest.raises(InputError, match=cause):
        validated(ArrakisSettings, {"kind": "arrakis", **keys}, Path()).create([], "test")
