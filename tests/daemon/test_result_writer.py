import asyncio
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import AsyncMock, Mock, call

from streampsd.config import Config
from streampsd.daemon.context import DaemonContext
from streampsd.daemon.faults import Faults
from streampsd.daemon.monitors import recovery
from streampsd.daemon.monitors.result_writer import ResultWriter
from streampsd.daemon.notify.outbox import Outbox
from streampsd.web.status import MonitorStatus, Status
from testbed.results import SETTINGS, START, change


def test_a_return_ends_its_alarm_and_news_is_saved_before_the_state(tmp_path, caplog):
    caplog.set_level("INFO")
    config = Config(store={"path": tmp_path / "psd.zarr"}, feeds={}, monitors={})
    status, monitor = Status(config.store.path, 0.0), MonitorStatus("h1", "X:A", SETTINGS)
    first, second = (change(START + at, reverts=None) for at in (0, 100))
    # The logging module refuses this key, which the events of limits and lines have.
    first.details["name"] = "hum"
    back, notifier = change(START + 200, reverts=first.id), Mock(save=AsyncMock())

    async def store(files, events):
        with ThreadPoolExecutor(1) as disk:
            shared = Faults(status), Outbox({}), notifier, None, None, disk, None
            writer = ResultWriter(DaemonContext(config, None, status, *shared), "", monitor, files)
            writer.add([], events)
            files.save = notifier.state_is_saved
            writer.save("state")
            writer.close()
            await writer.run()

    with recovery.open_writer(config, "h1", "X:A", SETTINGS) as opened:
        journal = recovery.open_journal(config, "h1", "X:A")
        files, _ = recovery.recover(config, "h1", SETTINGS, opened, journal)
        asyncio.run(store(files, [first, second]))
        assert monitor.alarms == (first, second)
        asyncio.run(store(files, [first, second, back]))
    assert (monitor.alarms, monitor.last_change) == ((second,), second)
    assert (monitor.events["change"], monitor.reverts) == (2, 1)
    # The notifier gets a replay's events too, since the last run may have died before it did.
    saves = [call.save(), call.state_is_saved("state")]
    adds = call.add([first, second]), call.add([first, second, back])
    assert notifier.mock_calls == [adds[0], *saves, adds[1], *saves]
    assert caplog.records[0].change_name == "hum"
