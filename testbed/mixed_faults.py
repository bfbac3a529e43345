"""Faults of every kind, one upon another, while a monitor and its noise budget go on.

Each fault lasts until it has shown. The next one comes at once, so most of them meet a daemon
that is still recovering.
"""

import random
import signal
import time
from collections import Counter
from contextlib import suppress
from operator import itemgetter

import numpy as np
import psutil
import xarray

from streampsd.assembly.joining.joiner import Joiner
from streampsd.settings.analysis import Analysis
from streampsd.site.alarms import standing_in
from streampsd.store.budgets.reader import open_budget
from streampsd.store.budgets.writer import BudgetWriter
from streampsd.store.reader import open_monitor
from streampsd.store.writer import MonitorWriter
from streampsd.workers.budget_steps import BudgetStepper
from testbed import streams
from testbed.broker import Mosquitto
from testbed.daemon import Daemon
from testbed.disks import small_disk

KINDS = {
    "kill": 0.08,
    "hung worker": 0.04,
    "lost worker": 0.06,
    "broker restart": 0.17,
    "full disk": 0.2,
    "reload": 0.45,
}
"""Their shares of a run. The rarest cost most, since each has to start a new worker."""
SECONDS_A_FAULT = 12
ANALYSIS = {"limits": [{"name": "hum", "band": [76, 78], "above": 10}]}
WITNESS, BUDGET_EVERY = "X:W", 3

_EXPECTED = (
    "no connection; trying again",
    "a worker hung and is replaced",
    "a worker died and is replaced",
    "cannot write, and will keep trying",
    "the settings were not reloaded, and nothing has changed",
    "the monitor cannot be opened, and will be tried again",
    "an old broker session cannot be ended yet",
)


def shuffled_faults(count, seed):
    kinds = [kind for kind, share in KINDS.items() for _ in range(int(share * count))]
    kinds += list(KINDS)[: count - len(kinds)]
    random.Random(seed).shuffle(kinds)
    return kinds


def _chunks(seconds, seed):
    """One second of the witness, then the same second of the target, and so on.

    Beside its glitches, steps and gaps, the target gains a hum that breaks a limit for good.
    Another line comes and goes, and the witness's coupling triples and falls back.
    """
    times = np.arange(seconds * streams.RATE) / streams.RATE
    witness = np.random.default_rng([seed, 1]).standard_normal(len(times))
    target = streams.eventful(seconds, seed) + np.where(times % 1800 < 900, 15, 45) * witness
    target += 30 * (times > 20) * np.sin(2 * np.pi * 77.1 * times)
    target += 25 * (times % 1000 > 500) * np.sin(2 * np.pi * 31.3 * times)
    pairs = zip(streams.cut(witness, WITNESS), streams.cut(target), strict=True)
    return [chunk for pair in pairs for chunk in pair]


def _unbroken_budget(store, chunks):
    settings = Analysis(**ANALYSIS)
    joiner, stepper = Joiner("X:A", settings, [WITNESS]), BudgetStepper("a", settings, BUDGET_EVERY)
    outcomes = [stepper.run([segment]) for chunk in chunks for segment in joiner.push(chunk)]
    with MonitorWriter(store, "a", settings) as writer:
        writer.append([], [event for each in outcomes for event in each.events])
    with BudgetWriter(store, "a", settings) as writer:
        return writer.append([row for each in outcomes for row in each.rows]).rows


def _budget_rows(store):
    budget = open_budget(store, "a")
    return budget.table.rows if budget else 0


def _assert_same(store, whole):
    xarray.testing.assert_equal(streams.rows_of(store, "a"), streams.rows_of(whole, "a"))
    # Events of the monitor and of its budget that have the same time may be stored in any order.
    ours, theirs = (sorted(streams.events_of(s, "a"), key=itemgetter("id")) for s in (store, whole))
    assert ours == theirs
    ours, theirs = (open_budget(each, "a").table.parts for each in (store, whole))
    for group, other in zip(ours, theirs, strict=True):
        for name in other.per_row:
            values = (each.values(name, range(each.rows)) for each in (group, other))
            np.testing.assert_array_equal(*values, err_msg=name)


def mixed_run(folder, faults, seed=0, progress=iter, step_limit=1.0):
    """Raises AssertionError unless the store equals an unbroken run's. Returns what was done."""
    tally, whole = Counter(), folder / "unbroken.zarr"
    chunks = _chunks(-(-len(faults) * SECONDS_A_FAULT // 120) * 120, seed)
    tally["messages"] = len(chunks)
    tally["rows"] = streams.unbroken(whole, "a", chunks[1::2], **ANALYSIS)
    tally["budget rows"] = _unbroken_budget(whole, chunks)
    unbroken = open_monitor(whole, "a")
    tally["alarms left standing"] = len(standing_in(unbroken, unbroken.end_gps))
    monitor = {"channel": "X:A", "witnesses": [WITNESS], "budget_every": BUDGET_EVERY, **ANALYSIS}
    tables = {
        "store": {"path": folder / "disk" / "psd.zarr", "flush_interval": 0},
        "daemon": {"checkpoint_interval": 5},
        "executor": {"workers": 1, "step_limit": step_limit},
        "log": {"level": "debug"},
    }
    with (
        small_disk(folder / "disk", megabytes=32 + len(faults) // 8) as full,
        Mosquitto(folder) as broker,
        Daemon(folder, broker.url, {"a": monitor}, **tables) as daemon,
    ):
        daemon.store = tables["store"]["path"]
        run = _Run(daemon, broker, full, chunks, random.Random(seed))
        for kind in progress(faults):
            getattr(run, kind.replace(" ", "_"))()
            tally[kind] += 1
        run.send(len(chunks))
        daemon.wait_for_rows("a", tally["rows"])
        daemon.wait_for(lambda: _budget_rows(daemon.store) >= tally["budget rows"], "the budget")
        daemon.wait_for(lambda: daemon.metric("backlog_seconds") < 1e-6, "an empty backlog")
        standing = daemon.metric("standing_alarms", monitor="a")
        assert daemon.stop() == 0
        _assert_same(daemon.store, whole)
        assert standing == tally["alarms left standing"] > 0
    odd = [e for e in daemon.log() if e.get("level", "info") not in ("info", "debug")]
    odd = [entry for entry in odd if entry["message"] not in _EXPECTED and not _follows(entry)]
    assert not odd, f"the rows and events are right, but the log has {odd}"
    tally["states rebuilt from the journal"] = len(daemon.said("was rebuilt"))
    tally.update(f"events: {each['kind']}" for each in streams.events_of(whole, "a"))
    return tally


def _follows(entry):
    """Whether the entry tells of what the faults may bring about, as the docs say."""
    # Three workers in a row may be stopped or killed during one step.
    if entry["message"] == "the monitor failed, and will be tried again":
        return entry["error"].startswith(("a step hung 3 workers", "a step killed 3 workers"))
    if entry["message"] == "the noise budget is incomplete":
        return entry["cause"].startswith("Its noise budget has failed")
    # A broker that restarts sends again what it does not know to be acknowledged.
    return "no rows can be made" in entry["message"] and "repeat" in entry["cause"]


class _Run:
    def __init__(self, daemon, broker, full, chunks, rng):
        self._daemon, self._broker, self._full, self._rng = daemon, broker, full, rng
        self._chunks = list(chunks)

    def send(self, seconds=SECONDS_A_FAULT // 2):
        streams.send(self._broker, self._chunks[: 2 * seconds])
        del self._chunks[: 2 * seconds]

    def kill(self):
        self._wait_until_subscribed()
        self.send()
        self._dawdle()
        self._daemon.kill()
        self.send()
        self._daemon.start()

    def hung_worker(self):
        self._signal_workers(signal.SIGSTOP)

    def lost_worker(self):
        self._signal_workers(signal.SIGKILL)

    def _signal_workers(self, number):
        """A monitor that has lost two workers in a row has a second one, which may be idle."""
        daemon = self._daemon
        self._wait_until_subscribed()
        self.send()
        self._dawdle()
        daemon.wait_for(lambda: daemon.workers, "a worker")
        workers = daemon.workers
        for worker in workers:
            with suppress(psutil.NoSuchProcess):
                worker.send_signal(number)
        self.send()
        daemon.wait_for(lambda: not all(each.is_running() for each in workers), "a worker's end")
        # A stopped worker could not notice that its daemon was killed, and would stay for good.
        for worker in workers:
            with suppress(psutil.NoSuchProcess):
                worker.resume()

    def broker_restart(self):
        self._wait_until_subscribed()
        self.send()
        self._dawdle()
        self._broker.restart()
        self.send()

    def full_disk(self):
        daemon = self._daemon
        self._wait_until_subscribed()
        self.send()
        self._dawdle()
        with self._full(daemon):
            self.send()
            daemon.wait_for(lambda: "cannot be written" in daemon.get("/readyz")[1], "a refusal")

    def reload(self):
        """No edit changes the rows of the monitor that is compared."""
        daemon, settings = self._daemon, self._daemon.settings
        edit = self._rng.choice(["monitor", "monitor", "retention", "feed", "saves", "bad"])
        if edit == "monitor" and settings["monitors"].pop("b", None) is None:
            settings["monitors"]["b"] = {
                "feed": settings["monitors"]["a"]["feed"],
                "channel": "X:B",
            }
        elif edit == "retention":
            # Every monitor then opens the store anew.
            settings["store"]["retain_gb"] = self._rng.uniform(1, 2)
        elif edit == "feed":
            name = f"site{self._rng.randrange(1000)}"
            settings["feeds"] = {name: settings["feeds"].popitem()[1]}
            for monitor in settings["monitors"].values():
                monitor["feed"] = name
        elif edit == "saves":
            settings["daemon"]["checkpoint_interval"] = self._rng.choice([0.1, 5, 30])
        elif edit == "bad":
            settings["mistake"] = 1
        self.send()
        self._dawdle()
        assert bool(daemon.reload()) == (edit == "bad")
        settings.pop("mistake", None)
        self.send()

    def _wait_until_subscribed(self):
        self._daemon.wait_for(lambda: "subscribed" not in self._daemon.get("/readyz")[1])

    def _dawdle(self):
        """The fault then falls anywhere between a message's arrival and its row."""
        time.sleep(self._rng.uniform(0, 0.04))
