"""Noise budgets in the real daemon, against the real broker and store."""

import numpy as np
import pytest

from streampsd.cli import main
from streampsd.store.budgets.reader import open_budget
from streampsd.store.reader import monitors, open_monitor
from testbed import streams
from testbed.budgets import RATE, SECONDS, assert_same_rows, channels, library_rows, messages
from testbed.cluster import Cluster
from testbed.daemon import Daemon

pytestmark = pytest.mark.slow

TARGET = {"channel": "z", "segment": SECONDS, "unit": "m"}
SIZE = round(RATE * SECONDS)


def budget_rows(daemon):
    budget = open_budget(daemon.store, "z")
    return budget.table.rows if budget else 0


def couplings(daemon):
    return list(open_monitor(daemon.store, "z").events(kind="coupling"))


def test_kills_leave_the_rows_and_events_of_an_unbroken_budget(tmp_path, broker):
    samples = channels(128, tripling_at=72)
    samples["idle"][30 * SIZE : 34 * SIZE] = np.nan
    samples |= {"slow": samples["fan"][::-4].copy(), "never": np.full(128 * SIZE, np.nan)}
    rates = {"slow": RATE / 4}
    chunks = messages(samples, SECONDS, late={"fan": 3 * SECONDS}, rates=rates)
    expected = library_rows(samples, rates)
    events = [event for row in expected for event in row.events]
    assert [(each.details["witness"], each.alarm) for each in events] == [("fan", True)]

    entry = TARGET | {"witnesses": ["fan", "id*", "slow", "never"]}
    tables = {"daemon": {"checkpoint_interval": 0.3}, "executor": {"workers": 1}}
    with Daemon(tmp_path, broker.url, {"z": entry}, **tables) as daemon:
        # The first kill comes after a saved state, and the second just after the alarm.
        streams.send(broker, chunks[:200])
        state = daemon.journal / "budgets" / "z" / "state"
        daemon.wait_for(lambda: budget_rows(daemon) >= 5 and state.exists())
        streams.send(broker, chunks[200:260])
        daemon.kill()
        daemon.settings["daemon"]["checkpoint_interval"] = 3600
        streams.send(broker, chunks[260:460])
        daemon.start().wait_for(lambda: couplings(daemon))
        daemon.kill()
        streams.send(broker, chunks[460:])
        daemon.start().wait_for(lambda: budget_rows(daemon) == len(expected))
        daemon.wait_for_rows("z", 128)
        daemon.wait_for(lambda: daemon.metric("budget_witnesses", state="missing") == 1)
        assert daemon.metric("standing_alarms_by_kind", kind="coupling") == 1
        assert daemon.metric("budget_explained_ratio", band="10-30") > 0.9
        assert "no usable samples of never" in daemon.get("/api/status")[1]
        assert not any("numba" in each.path for each in daemon.workers[0].parent().memory_maps())
        assert daemon.stop() == 0
    assert_same_rows(open_budget(daemon.store, "z").rows_in(), expected)
    assert [each.id for each in couplings(daemon)] == [each.id for each in events]
    assert monitors(daemon.store) == ["z"]
    assert main(["verify", str(daemon.store)]) == 0


def test_on_dask_a_budget_outlives_its_worker_and_its_coupling_can_be_accepted(tmp_path, broker):
    pytest.importorskip("distributed")
    samples = channels(128, tripling_at=72)
    chunks, expected = messages(samples, SECONDS), library_rows(samples)
    with Cluster(tmp_path) as cluster:
        cluster.start_scheduler()
        first = cluster.start_worker()
        tables = {"executor": {"kind": "dask", "address": cluster.address}}
        entry = TARGET | {"witnesses": ["fan", "idle"]}
        with Daemon(tmp_path, broker.url, {"z": entry}, **tables) as daemon:
            streams.send(broker, chunks[: 3 * 104])
            daemon.wait_for(lambda: couplings(daemon) and budget_rows(daemon) == 13)
            (alarm,) = couplings(daemon)
            first.kill()
            cluster.start_worker()
            assert main(["accept", str(daemon.store), "--event", alarm.id]) == 0
            daemon.wait_for(lambda: daemon.metric("standing_alarms_by_kind", kind="coupling") == 0)
            streams.send(broker, chunks[3 * 104 :])
            daemon.wait_for(lambda: budget_rows(daemon) == len(expected))
            assert daemon.stop() == 0
    assert_same_rows(open_budget(daemon.store, "z").rows_in(), expected)
    # The new coupling is normal now, so nothing follows the acceptance.
    assert [(each.reverts, each.details.get("accepted")) for each in couplings(daemon)] == [
        (None, None),
        (alarm.id, True),
    ]


def test_witnesses_come_and_go_by_a_reload_and_never_hold_up_the_target(tmp_path, broker):
    chunks = messages(channels(40), SECONDS)
    entries = {"z": TARGET, "fan": TARGET | {"channel": "fan"}}
    with Daemon(tmp_path, broker.url, entries, executor={"workers": 1}) as daemon:
        daemon.settings["monitors"]["z"]["witnesses"] = ["fan"]
        assert daemon.reload() is None
        streams.send(broker, [each for each in chunks[:30] if each.channel == "z"])
        daemon.wait_for_rows("z", 10)
        assert budget_rows(daemon) == 0
        streams.send(broker, [each for each in chunks[:30] if each.channel != "z"] + chunks[30:])
        daemon.wait_for(lambda: budget_rows(daemon) == 5)
        del daemon.settings["monitors"]["z"]["witnesses"]
        assert daemon.reload() is None
        assert daemon.metric("budget_backlog_seconds") is None
        assert daemon.stop() == 0
    assert [row.present[0] for row in open_budget(daemon.store, "z").rows_in()] == [1] * 5
