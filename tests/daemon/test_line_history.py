"""A line's history and its alarm, through the real daemon as it is stopped and killed."""

import json

import numpy as np
import pytest

from streampsd.cli import main
from streampsd.store.reader import open_monitor
from testbed import streams
from testbed.daemon import Daemon
from testbed.lines import SECONDS, LineStream, nearest


@pytest.mark.slow
def test_a_line_keeps_its_id_history_and_alarm_over_restarts(tmp_path, broker, capsys):
    stream = LineStream(60)
    stream.tone(40.1, 300, np.where((stream.times > 25) & (stream.times < 45), 4, 1))
    chunks = streams.cut(stream.samples, "X:A", [stream.size], stream.rate)
    monitors = {"m": {"channel": "X:A", "segment": SECONDS}}
    with Daemon(tmp_path, broker.url, monitors, executor={"workers": 1}) as daemon:
        for first, end, halt in ((0, 20, daemon.stop), (20, 40, daemon.kill)):
            streams.send(broker, chunks[first:end])
            daemon.wait_for_rows("m", end)
            halt()
            daemon.start()
        assert daemon.metric("standing_alarms_by_kind", monitor="m", kind="line") == 1
        streams.send(broker, chunks[40:])
        daemon.wait_for_rows("m", 60)
        assert daemon.stop() == 0

    unbroken = [nearest(result.lines, 40.1) for result in stream.results()]
    assert main(["lines", str(daemon.store), "--history", str(unbroken[0].id), "--json"]) == 0
    history = [json.loads(text) for text in capsys.readouterr().out.splitlines()]
    assert [each["gps"] - streams.START for each in history] == list(range(0, 240, SECONDS))
    assert [each["rms"] for each in history] == pytest.approx([x.rms for x in unbroken], rel=1e-4)
    grew, back = open_monitor(daemon.store, "m").events(kind="line")
    assert grew.alarm and back.reverts == grew.id
