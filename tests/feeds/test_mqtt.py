import asyncio
import logging
import signal
from contextlib import asynccontextmanager

import numpy as np
import pytest

from streampsd import publish
from streampsd.core.errors import InputError, StreampsdError
from streampsd.core.samples import Chunk
from streampsd.feeds import mqtt
from streampsd.mqtt import message
from streampsd.mqtt.broker import Broker, end_session
from streampsd.mqtt.publish import send
from streampsd.settings.selection import Selection
from testbed.broker import Mosquitto
from testbed.relay import relay
from testbed.subscriber import send_raw

pytestmark = pytest.mark.slow


class Recorder:
    """A sink that holds back its promises while `stalled`."""

    def __init__(self, stalled=False):
        self.stalled, self.ready = stalled, False
        self.chunks, self.promises, self.rejected = [], [], []

    def wants(self, channel):
        return channel != "unwanted"

    def put(self, chunk):
        self.chunks.append(chunk)
        self.promises.append(asyncio.get_running_loop().create_future())
        if not self.stalled:
            self.promises[-1].set_result(None)
        return self.promises[-1]

    def reject(self, reason, detail, channel, cure):
        self.rejected.append(reason)

    def set_ready(self, ready):
        self.ready = ready

    def resume(self):
        self.stalled = False
        for promise in self.promises:
            promise.set_result(None)

    @property
    def starts(self):
        return [chunk.gps_start for chunk in self.chunks]


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.01)


@asynccontextmanager
async def following(broker, sink, *, ready=True, identity="daemon", wanted=None, **settings):
    table = mqtt.MqttSettings(url=broker.url, **settings)
    task = asyncio.create_task(table.create(wanted or [Selection(pattern="*")], identity).run(sink))
    try:
        await until(lambda: sink.ready or not ready or task.done())
        yield task
    finally:
        task.cancel()
        await asyncio.wait([task], timeout=60)
    assert task.cancelled()
    assert not sink.ready


def numbered(starts, channel="x", samples=4):
    topic = message.topic(message.DATA, channel)
    return [(topic, message.encode(Chunk(channel, at, 4, np.ones(samples)))) for at in starts]


def test_only_what_is_safe_is_acknowledged_and_in_order(broker):
    """The contract with aiomqtt and paho: if they acknowledged by themselves, none would return."""

    async def main():
        async with following(broker, first := Recorder(stalled=True)):
            send_raw(broker, numbered(range(6)))
            await until(lambda: len(first.chunks) == 6)
            for index in (0, 1, 3):
                first.promises[index].set_result(None)
            send_raw(broker, numbered([6]))
            await until(lambda: len(first.chunks) == 7)
        assert not any(promise.cancelled() for promise in first.promises)
        send_raw(broker, numbered([7]))
        async with following(broker, second := Recorder()):
            await until(lambda: 7 in second.starts)
        assert second.starts == [2, 3, 4, 5, 6, 7]

    asyncio.run(main())


def test_a_backlog_of_any_sizes_is_read_whole_and_acknowledged_for_good(broker):
    """Many packets share one read of the socket, and others span several."""
    sizes = np.random.default_rng(0).choice([1, 4, 500, 20_000, 200_000], 60).tolist()
    sent = [each for at, size in enumerate(sizes) for each in numbered([at], samples=size)]

    async def main():
        async with following(broker, Recorder()):
            pass
        send_raw(broker, sent)
        async with following(broker, first := Recorder()):
            await until(lambda: len(first.chunks) == len(sent))
            first.stalled = True
            send_raw(broker, numbered([60]))
            await until(lambda: 60 in first.starts)
        assert [chunk.samples.sum() for chunk in first.chunks[:-1]] == sizes
        async with following(broker, second := Recorder()):
            await until(lambda: 60 in second.starts)
        assert second.starts == [60]

    asyncio.run(main())


def test_two_daemons_have_sessions_of_their_own(broker):
    async def main():
        one, other = Recorder(), Recorder()
        async with following(broker, one), following(broker, other, identity="other"):
            send_raw(broker, numbered(range(3)))
            await until(lambda: len(one.chunks) == len(other.chunks) == 3)

    asyncio.run(main())
    assert "already connected" not in broker.log_file.read_text()


def test_bad_messages_are_counted_and_never_come_back(broker):
    bad = [("streampsd/data/x", b"{")] * 30 + [("streampsd/data/" + "n" * 300, b"")]
    bad += [("streampsd/data/x", bytes(message.MOST_BYTES + 1)), ("streampsd/data/unwanted", b"")]

    async def main():
        async with following(broker, first := Recorder()):
            send_raw(broker, bad + numbered([1]))
            await until(lambda: first.chunks)
        assert first.rejected == ["json"] * 30 + ["channel", "size"]
        async with following(broker, second := Recorder()):
            send_raw(broker, numbered([2]))
            await until(lambda: 2 in second.starts)
        assert not second.rejected

    asyncio.run(main())


def test_an_oversized_message_is_never_held_whole(broker, monkeypatch):
    """The other half of the contract with paho."""
    monkeypatch.setattr(message, "MOST_BYTES", 2**20)
    sizes, decode = [], message.decode
    [(topic, good)] = numbered([1])
    monkeypatch.setattr(message, "decode", lambda *it: sizes.append(len(it[1])) or decode(*it))

    async def main():
        async with following(broker, sink := Recorder()):
            send_raw(broker, [(topic, good + bytes(2**25)), (topic, good.ljust(2**20))])
            await until(lambda: len(sizes) == 2)
        assert sink.rejected[0] == "size"
        assert "size" not in sink.rejected[1:]

    asyncio.run(main())
    assert 2**20 < sizes[0] < 2**22
    assert sizes[1] == 2**20


def test_readiness_follows_the_broker(broker, caplog):
    async def main():
        broker.stop()
        async with following(broker, sink := Recorder(), ready=False):
            await until(lambda: caplog.records)
            assert not sink.ready
            for start, end in enumerate([broker.stop, broker.kill]):
                broker.start()
                await until(lambda: sink.ready)
                send_raw(broker, numbered([start]))
                await until(lambda start=start: start in sink.starts)
                end()
                await until(lambda: not sink.ready)

    asyncio.run(main())
    assert "refused" in caplog.records[0].error
    assert {record.name for record in caplog.records} == {"streampsd.mqtt.broker"}


def test_it_can_be_stopped_while_broker_and_disk_both_hang(broker):
    async def main():
        async with following(broker, sink := Recorder(stalled=True)) as task:
            send_raw(broker, numbered([1]))
            await until(lambda: sink.chunks)
            broker.process.send_signal(signal.SIGSTOP)
        assert task.cancelled()

    asyncio.run(main())


def test_a_sink_that_fails_gets_the_message_again(broker):
    async def main():
        async with following(broker, sink := Recorder(stalled=True)):
            send_raw(broker, numbered([1]))
            await until(lambda: sink.promises)
            sink.promises[0].set_exception(OSError("No space left on device"))
            await until(lambda: sink.starts == [1, 1])

    asyncio.run(main())


@pytest.mark.parametrize("qos", [0, 1])
def test_a_stalled_sink_holds_bounded_memory(tmp_path, monkeypatch, qos):
    monkeypatch.setattr(mqtt, "MOST_WAITING_BYTES", 80_000)
    monkeypatch.setattr("streampsd.mqtt.receiver.LONGEST_PAUSE_SECONDS", 0.2)

    async def main(broker):
        async with following(broker, sink := Recorder(stalled=True)):
            send_raw(broker, numbered(range(40), samples=1000), qos)
            send_raw(broker, numbered([40]), qos=0)
            await until(lambda: len(sink.rejected) == (1 if qos else 32))
            assert sink.starts == list(range(9))
            assert set(sink.rejected) == {"overflow"}
            sink.resume()
            if qos:
                await until(lambda: len(set(sink.starts)) == 40)

    with Mosquitto(tmp_path, settings=["max_inflight_messages 0"]) as broker:
        asyncio.run(main(broker))


@pytest.mark.parametrize("tls", [False, True])
def test_a_flood_is_held_back_without_losing_the_connection(tmp_path, monkeypatch, caplog, tls):
    monkeypatch.setattr(mqtt, "MOST_WAITING_BYTES", 80_000)

    class Slow(Recorder):
        def put(self, chunk):
            self.chunks.append(chunk)
            return asyncio.sleep(0.02)

    async def main(broker):
        access = {"ca_file": broker.ca_file} if tls else {}
        async with following(broker, sink := Slow(), **access):
            chunks = [Chunk("x", at, 4, np.ones(1000)) for at in range(40)]
            # This blocks the loop, so that all of them wait in the socket.
            send(Broker(url=broker.url, **access), chunks)
            await until(lambda: len(sink.chunks) >= 40)
        assert sink.starts == list(range(40))
        assert not caplog.records

    with Mosquitto(tmp_path, tls=tls, settings=["max_inflight_messages 0"]) as broker:
        asyncio.run(main(broker))


def test_odd_names_stay_text(broker):
    names = ["a/+/#", "../../etc", "50%23 <b>µ</b>"]

    async def main():
        wanted = [Selection(channel=name) for name in names]
        async with following(broker, sink := Recorder(), wanted=wanted):
            send_raw(broker, [each for name in ["a/b/c", *names] for each in numbered([0], name)])
            await until(lambda: len(sink.chunks) == 3)
        assert [chunk.channel for chunk in sink.chunks] == names

    asyncio.run(main())


@pytest.mark.parametrize(
    ("channels", "patterns", "filters"),
    [
        (["a", "b/c"], [], ["a", "b/c"]),
        (["a"], ["H1:*"], ["#"]),
        (["a", "hall/1/x"], ["hall/mic?/x", "hall/1/*", "lab/[12]/*"], ["a", "hall/#", "lab/#"]),
    ],
)
def test_subscriptions_never_overlap(channels, patterns, filters):
    wanted = [Selection(channel=each) for each in channels]
    wanted += [Selection(pattern=each) for each in patterns]
    assert mqtt.topic_filters(wanted) == [message.DATA + each for each in filters]


def test_tls_with_a_password_that_is_never_logged(tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    secret = tmp_path / "secret"
    secret.write_text("wrong-sesame\n")
    monkeypatch.setenv("SITE_PASSWORD", "open sesame")

    async def main(broker):
        access = {"username": "ops", "ca_file": broker.ca_file}
        sink = Recorder()
        async with following(broker, sink, ready=False, password_file=secret, **access):
            await until(lambda: any(hasattr(record, "error") for record in caplog.records))
            assert not sink.ready
            secret.write_bytes(b"open sesame\r\n")
            await until(lambda: sink.ready)
            series = {"channel": "x", "sample_rate": 4096, "gps_start": 0}
            publish(
                np.arange(2.0**12), broker.url, password_env="SITE_PASSWORD", **access, **series
            )
            await until(lambda: sink.chunks)
        np.testing.assert_array_equal(sink.chunks[0].samples, np.arange(2**12))

    with Mosquitto(tmp_path, tls=True, users={"ops": "open sesame"}) as broker:
        asyncio.run(main(broker))
    logged = str([vars(record) for record in caplog.records])
    assert "Not authorized" in logged
    assert "sesame" not in logged


def test_certificates_are_checked_both_ways(tmp_path, monkeypatch):
    series = {"channel": "x", "sample_rate": 1, "gps_start": 0}
    with Mosquitto(tmp_path, tls=True, settings=["require_certificate true"]) as broker:
        own = {"cert_file": broker.ca_file, "key_file": broker.key_file}
        publish([1], broker.url, ca_file=broker.ca_file, **own, **series)
        with pytest.raises(StreampsdError, match="certificate verify failed"):
            publish([1], broker.url, **own, **series)
        with pytest.raises(StreampsdError, match="Hostname mismatch"):
            publish(
                [1], f"mqtts://localhost:{broker.port}", ca_file=broker.ca_file, **own, **series
            )
        monkeypatch.setattr("streampsd.mqtt.broker.ANSWER_SECONDS", 1.0)
        with pytest.raises(StreampsdError, match="cannot connect"):
            publish([1], broker.url, ca_file=broker.ca_file, **series)
        with pytest.raises(InputError, match=r"ca_file .*absent\.pem: No such file"):
            publish([1], broker.url, ca_file="absent.pem", **series)


def test_a_backlog_on_a_slow_link_outlasts_every_time_limit(tmp_path, monkeypatch, caplog):
    """The answers to the subscription and to pings both wait behind it. This needs paho 2.2."""

    async def main(broker):
        async with following(broker, Recorder()):
            pass
        send_raw(broker, numbered([0], samples=110_000) + numbered(range(1, 9)))
        monkeypatch.setattr("streampsd.mqtt.broker.ANSWER_SECONDS", 2.0)
        monkeypatch.setattr("streampsd.mqtt.broker.KEEPALIVE_SECONDS", 3)
        async with (
            relay(broker, bytes_per_second=105_000) as link,
            following(link, sink := Recorder()),
        ):
            assert sink.starts == list(range(9))
        assert link.connections == 1 and not caplog.records

    with Mosquitto(tmp_path, settings=["max_inflight_messages 200"]) as broker:
        asyncio.run(main(broker))


def test_channels_change_on_a_live_connection_and_even_qos_0_is_kept(tmp_path):
    async def main(broker):
        table, sink = mqtt.MqttSettings(url=broker.url), Recorder()
        feed = table.create([Selection(channel="x"), Selection(channel="old")], "daemon")
        task = asyncio.create_task(feed.run(sink))
        await until(lambda: sink.ready)
        send_raw(broker, numbered(range(5)), qos=0)
        feed.change_channels(
            table.create([Selection(channel="x"), Selection(channel="new")], "daemon")
        )
        await until(lambda: not feed.session.stale)
        send_raw(broker, numbered([9], "old") + numbered([5], "new"))
        await until(lambda: len(sink.chunks) >= 6)
        task.cancel()
        await asyncio.wait([task])
        assert sink.starts == list(range(6))
        log = broker.log_file.read_text()
        assert log.count(f" as {feed.session.client_id} ") == 1
        assert f"{feed.session.client_id} streampsd/data/old" in log

    with Mosquitto(tmp_path, settings=["log_type notice", "log_type unsubscribe"]) as broker:
        asyncio.run(main(broker))


def test_a_session_that_is_ended_keeps_nothing(broker):
    async def main():
        async with following(broker, Recorder(), client_id="ours"):
            pass
        send_raw(broker, numbered([1]))
        await end_session(Broker(url=broker.url), "ours")
        send_raw(broker, numbered([2]))
        async with following(broker, sink := Recorder(), client_id="ours"):
            send_raw(broker, numbered([3]))
            await until(lambda: sink.chunks)
        assert sink.starts == [3]

    asyncio.run(main())
