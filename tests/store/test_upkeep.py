"""Runs the steps of docs/faults.md, from what release 58c6c5c left behind when it was killed.

That release's own `make_format_1` made the archive, with one monitor. It is never made again.
"""

import io
import os
import re
import shlex
import subprocess
import tarfile
from contextlib import redirect_stdout
from pathlib import Path
from string import Template

import numpy as np
import xarray

from streampsd.cli import main
from testbed import streams
from testbed.daemon import Daemon
from tests.fixtures.make_format_1 import GAIN, JOURNALLED, STORED

ROOT = Path(__file__).parents[2]
NAME = "logspline"


def follow(heading, daemon):
    page = (ROOT / "docs" / "faults.md").read_text()
    block = re.search(rf"^## {heading}\n.*?```sh\n(.*?)```", page, re.DOTALL | re.MULTILINE)[1]
    names = {"CONFIG": daemon.config, "STORE": daemon.store, "BACKUP": daemon.folder / "backup"}
    environment = os.environ | {name: str(path) for name, path in names.items()}
    with redirect_stdout(io.StringIO()) as said:
        for line in block.splitlines():
            if line.startswith("systemctl stop"):
                assert daemon.process is None or daemon.stop() == 0
            elif line.startswith("systemctl start"):
                daemon.start()
            elif line.startswith("streampsd "):
                # A process for each command would spend a second on its imports.
                assert main(shlex.split(Template(line).substitute(names))[1:]) == 0, line
            elif not line.startswith("pip "):
                subprocess.run(["sh", "-c", line], env=environment, check=True)
    return said.getvalue()


def test_upgrade_back_up_restore_and_repair(tmp_path, broker):
    with tarfile.open(ROOT / "tests" / "fixtures" / "mid-stream-format-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    daemon = Daemon(tmp_path, broker.url, {NAME: "X:A"}, executor={"workers": 1})
    chunks = streams.cut(np.round(GAIN * streams.quiet(200)).astype("<i2"))
    chunks[:101] = streams.cut(np.round(GAIN * streams.eventful(120)[: 101 * 256]).astype("<i2"))
    old, events = streams.rows_of(daemon.store, NAME), streams.events_of(daemon.store, NAME)
    assert old.sizes["time"] == STORED // 4

    def starts():
        return (streams.rows_of(daemon.store, NAME).gps_start - streams.START).values.tolist()

    def send(first, stop):
        streams.send(broker, chunks[first:stop])
        daemon.wait_for(lambda: starts()[-1] == stop - 4, f"the row that ends at {stop}")

    try:
        daemon.write_settings()
        follow("Upgrade", daemon)
        send(JOURNALLED, 100)
        assert starts() == [*range(0, 100, 4)]
        upgraded = streams.rows_of(daemon.store, NAME)
        xarray.testing.assert_equal(upgraded[list(old)].isel(time=slice(STORED // 4)), old)
        assert streams.events_of(daemon.store, NAME) == events
        assert upgraded.flags[-1] & 1 == 0 and {e["level"] for e in daemon.log()} == {"info"}

        assert "is sound" in follow("Back up", daemon)
        send(100, 120)
        follow("Restore", daemon)
        send(120, 132)
        assert starts() == [*range(0, 100, 4), 120, 124, 128]
        gaps = [e for e in streams.events_of(daemon.store, NAME) if e["kind"] == "gap"]
        assert [(e["gps"] - streams.START, e["duration"]) for e in gaps] == [(100, 20)]

        before = streams.rows_of(daemon.store, NAME)
        shard = daemon.store / NAME / "log10_psd" / "c.0.0.0"
        data = shard.read_bytes()
        shard.write_bytes(data[:-1] + bytes([data[-1] ^ 1]))
        assert main(["verify", str(daemon.store)]) == 1
        assert "log10_psd has lost 1 row" in follow("Repair", daemon)
        send(132, 136)
        before.log10_psd[-1] = np.nan
        xarray.testing.assert_equal(
            streams.rows_of(daemon.store, NAME).isel(time=slice(-1)), before
        )
        assert main(["verify", str(daemon.store)]) == 0
    finally:
        daemon.kill()
