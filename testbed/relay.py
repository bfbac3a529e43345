"""A TCP relay on loopback, to put a slow link or an older broker in front of a real one."""

import asyncio
from contextlib import asynccontextmanager, suppress
from types import SimpleNamespace

_PROTOCOL_5 = b"\x00\x04MQTT\x05"
_UNSUPPORTED_PROTOCOL = b"\x20\x02\x00\x01"


@asynccontextmanager
async def relay(broker, *, bytes_per_second=None, mqtt5=True):
    """Gives something with a `url`, and the count of `connections` so far."""
    front = SimpleNamespace(connections=0)

    async def pump(reader, writer, rate=None):
        with suppress(OSError):
            while data := await reader.read(4096):
                writer.write(data)
                await writer.drain()
                await asyncio.sleep(len(data) / rate if rate else 0)
        writer.close()

    async def serve(reader, writer):
        front.connections += 1
        hello = await reader.read(4096)
        if not mqtt5 and _PROTOCOL_5 in hello:
            writer.write(_UNSUPPORTED_PROTOCOL)
            writer.close()
            return
        answers, onward = await asyncio.open_connection("127.0.0.1", broker.port)
        onward.write(hello)
        with suppress(asyncio.CancelledError):
            await asyncio.gather(pump(reader, onward), pump(answers, writer, bytes_per_second))

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        front.url = f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        yield front
