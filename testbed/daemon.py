"""The real daemon, as a process of its own."""

import json
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

import psutil
from prometheus_client.parser import text_string_to_metric_families

from streampsd.store import reader
from testbed.programs import free_port

PATIENCE_SECONDS = 240
"""Enough to compile the samplers on a loaded machine."""

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Daemon:
    """Ready inside a `with` block, and killed after it. It can be stopped and started again.

    `monitors` maps a name to a channel, or to a table of settings; its feed is `site`, which is
    the MQTT broker at `broker_url`. Any other table is merged in: `executor={"workers": 2}`.
    Unless those say otherwise it has one worker and stores rows at once, which saves tests time.
    """

    def __init__(self, folder, broker_url, monitors, *, name="daemon", **tables):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.config = self.folder / f"{name}.toml"
        self.log_file = self.folder / f"{name}.log"
        self.store = self.folder / "psd.zarr"
        self.journal = self.folder / "psd.zarr.journal"
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.process = None
        self.checkout = None
        """The folder of another release, if that is to be run."""
        self._entries, self._log_bytes = [], 0
        self.settings = {
            "store": {"path": self.store.name, "flush_interval": 0.05},
            "executor": {} if "executor" in tables else {"workers": 1},
            "http": {"listen": f"127.0.0.1:{self.port}"},
            "log": {"format": "json"},
            "feeds": {"site": {"kind": "mqtt", "url": broker_url}} if broker_url else {},
            "monitors": {
                key: {"feed": "site", **({"channel": entry} if isinstance(entry, str) else entry)}
                for key, entry in monitors.items()
            },
        }
        """These are written to the file at every start and reload."""
        for key, table in tables.items():
            self.settings[key] = {**self.settings.get(key, {}), **table}

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    def start(self, ready=True):
        self.write_settings()
        with self.log_file.open("a") as log:
            command = [sys.executable, "-m", "streampsd", "run", self.config]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, cwd=self.checkout)
        try:
            if ready:
                self.wait_for(lambda: self.ready, "readiness")
        except BaseException:
            self.kill()
            raise
        return self

    def write_settings(self):
        self.config.write_text("".join(f"{k} = {_toml(v)}\n" for k, v in self.settings.items()))

    def reload(self):
        """Sends SIGHUP with the present `settings`. Returns the error if they are refused."""
        before = len(self.said("reloaded"))
        self.write_settings()
        self.process.send_signal(signal.SIGHUP)
        self.wait_for(lambda: len(self.said("reloaded")) > before, "the reload")
        return self.said("reloaded")[-1].get("error")

    def said(self, words):
        """The entries of the log whose message holds these words."""
        return [entry for entry in self.log() if words in entry["message"]]

    def stop(self):
        """By SIGTERM. Returns the exit status."""
        self.process.send_signal(signal.SIGTERM)
        return self.wait()

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def wait(self):
        try:
            return self.process.wait(PATIENCE_SECONDS)
        finally:
            self.kill()

    def get(self, route):
        """The status and the text; (None, "") if nothing listens."""
        try:
            with _DIRECT.open(self.url + route, timeout=60) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as reply:
            with reply:
                return reply.code, reply.read().decode()
        except OSError:
            return None, ""

    @property
    def ready(self):
        return self.get("/readyz")[0] == 200

    @property
    def workers(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def metric(self, name, **labels):
        """The sum of `streampsd_NAME` over the series with these labels; None if there are none."""
        name = f"streampsd_{name}"
        lines = [line for line in self.get("/metrics")[1].splitlines() if line.startswith(name)]
        values = [
            sample.value
            for family in text_string_to_metric_families("\n".join(lines))
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None

    def rows(self, monitor):
        known = monitor in reader.monitors(self.store)
        return reader.open_monitor(self.store, monitor).rows if known else 0

    def log(self):
        """The entries so far. A line that is not JSON is its own message."""
        with self.log_file.open("rb") as file:
            file.seek(self._log_bytes)
            # The last line may not be whole yet.
            *lines, _ = file.read().split(b"\n")
        self._log_bytes += sum(len(line) + 1 for line in lines)
        self._entries += map(_entry, lines)
        return list(self._entries)

    def wait_for_rows(self, monitor, count):
        self.wait_for(lambda: self.rows(monitor) >= count, f"{count} rows of {monitor}")

    def wait_for(self, condition, what="a condition", seconds=PATIENCE_SECONDS):
        began = time.monotonic()
        while not condition():
            if self.process.poll() is not None or time.monotonic() > began + seconds:
                raise AssertionError(
                    f"waited in vain for {what}; exit status {self.process.poll()}; log:\n"
                    + self.log_file.read_text()[-4000:]
                )
            # Each look costs CPU time, so a long wait looks less often.
            time.sleep(min(0.02 + (time.monotonic() - began) / 20, 0.25))


def _entry(line):
    try:
        return json.loads(line) if line[:1] == b"{" else {"message": line.decode()}
    except ValueError:
        # A full disk cut it short.
        return {"message": line.decode(errors="replace")}


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, default=str, ensure_ascii=False)
