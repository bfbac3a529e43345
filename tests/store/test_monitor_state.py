"""What a monitor had learned, as format 2 saved it. The file is never made again: mend the code."""

import lzma
from pathlib import Path

import numpy as np
import pytest

from streampsd import Flag, Monitor
from streampsd.store.monitor_state import decode_state
from testbed.wandering import sensor_floor
from tests.fixtures.make_monitor_state_2 import BACK, RATE, SAVED, SEGMENT, samples

BYTES = lzma.decompress((Path(__file__).parents[1] / "fixtures/monitor-state-2.xz").read_bytes())


def test_it_carries_on_warm_and_closes_its_alarm():
    monitor = Monitor("m", RATE, segment=SEGMENT)
    monitor._state = state = decode_state(BYTES)
    results = monitor.push(samples()[SAVED * RATE :], gps_start=SAVED)
    assert Flag.COLD not in results[0].row.flags
    assert results[0].row.pool_segments > 40
    (alarm,) = state.detector.alarms
    (back,) = (event for result in results for event in result.events if event.kind == "change")
    assert back.details["reverts"] == alarm.id
    assert back.gps == pytest.approx(BACK, abs=1)
    truth = np.log10(sensor_floor(results[-1].frequencies))
    assert np.median(np.abs(results[-1].row.log10_rolling_psd[1] - truth)) < 0.06


@pytest.mark.parametrize("damaged", [b"", BYTES[:4], BYTES[:5000], b"SPM\x03" + BYTES[4:]], ids=len)
def test_other_bytes_are_refused(damaged):
    with pytest.raises(ValueError, match="not a saved"):
        decode_state(damaged)
