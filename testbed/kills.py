"""Killing the daemon at random moments while a stream goes on."""

import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from testbed import streams
from testbed.broker import Mosquitto
from testbed.daemon import Daemon

SECONDS_A_KILL = 120

# Most kills fall while it is at work: taking messages, storing rows, saving state, trimming.
_MOMENTS = ("storing", "receiving", "starting", "storing", "storing")
_PARTS = 10


def kill_run(folder, kills, seed=0, progress=iter):
    """Raises AssertionError unless the store equals an unbroken run's. Returns what was done."""
    rng, tally = random.Random(seed), Counter()
    chunks = streams.cut(streams.eventful(kills * SECONDS_A_KILL, seed))
    tally["messages"] = len(chunks)
    tally["rows"] = streams.unbroken(folder / "unbroken.zarr", "a", chunks)
    with Mosquitto(folder) as broker:
        tables = {"store": {"flush_interval": 0}, "daemon": {"checkpoint_interval": 0.1}}
        # This first run subscribes, so that the broker keeps what is sent from now on.
        with Daemon(folder, broker.url, {"a": "X:A"}, **tables) as daemon:
            daemon.kill()
            for number in progress(range(kills)):
                moment = _MOMENTS[number % len(_MOMENTS)]
                tally[f"kills while {moment}"] += 1
                share = chunks[number * SECONDS_A_KILL : (number + 1) * SECONDS_A_KILL]
                _one_life(daemon, broker, share, moment, rng)
            daemon.start().wait_for_rows("a", tally["rows"])
            daemon.wait_for(lambda: daemon.metric("backlog_seconds") < 1e-6, "an empty backlog")
            assert daemon.stop() == 0
    streams.assert_same(daemon.store, folder / "unbroken.zarr", "a")
    assert [entry for entry in daemon.log() if entry.get("level") != "info"] == []
    tally["events"] = len(streams.events_of(daemon.store, "a"))
    tally["journal bytes left"] = sum(log.stat().st_size for log in daemon.journal.rglob("*.log"))
    return tally


def _one_life(daemon, broker, chunks, moment, rng):
    """A third of the chunks is sent while the daemon is down, and the rest around its death."""
    third, rows = len(chunks) // 3, daemon.rows("a")
    streams.send(broker, chunks[:third])
    daemon.start(ready=moment != "starting")
    if moment == "storing":
        daemon.wait_for_rows("a", rows + 1)
    with ThreadPoolExecutor(1) as sender:
        sending = sender.submit(_trickle, broker, chunks[third:])
        time.sleep(rng.uniform(0, 1.5 if moment == "starting" else 0.25))
        assert daemon.process.poll() is None, daemon.log_file.read_text()
        daemon.kill()
        sending.result()


def _trickle(broker, chunks):
    size = -(-len(chunks) // _PARTS)
    for first in range(0, len(chunks), size):
        streams.send(broker, chunks[first : first + size])
        time.sleep(0.02)
