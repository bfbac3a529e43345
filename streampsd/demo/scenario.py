"""The demo's feed: a simulated site with a glitch, a sudden change and a slow drift."""

import asyncio
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Literal

from pydantic import Field

from streampsd.core.samples import Chunk
from streampsd.demo import SEGMENT_SECONDS
from streampsd.demo.simulator import Glitch
from streampsd.demo.site import Sensor, Wear, jitter_sensor, pump, sensors
from streampsd.feeds.protocol import Feed, FeedSettings, Sink
from streampsd.settings.selection import Selection

# In a shorter demo the pump could not learn its usual range, so it is left out.
_LEAST_PUMP_SECONDS = 100


class Scenario(FeedSettings, Feed):
    kind: Literal["demo"] = "demo"
    gps_start: float
    duration: float
    speed: float
    """Times real time; 0 is as fast as possible."""
    is_compiling: Callable[[], bool] = Field(default=lambda: False, exclude=True)
    """No samples are sent while this is true."""

    @property
    def glitch(self) -> Glitch:
        return Glitch(round(0.32 * self.duration, 1), snr=40.0)

    @property
    def change_seconds(self) -> float:
        return round(0.59 * self.duration, 1)

    @cached_property
    def sensors(self) -> tuple[Sensor, dict[str, Sensor]]:
        """The detector, and the witnesses by the names of their monitors."""
        return sensors(self.glitch, self.change_seconds)

    @cached_property
    def jitter(self) -> Sensor:
        return jitter_sensor()

    @property
    def wear(self) -> Wear:
        return Wear(round(0.4 * self.duration, 1), self.duration)

    @cached_property
    def pump(self) -> Sensor | None:
        return pump(self.wear) if self.duration >= _LEAST_PUMP_SECONDS else None

    def create(self, selections: Sequence[Selection], identity: str) -> Feed:
        return self

    async def run(self, sink: Sink) -> None:
        sink.set_ready(True)
        loop = asyncio.get_running_loop()
        started = loop.time()
        while self.is_compiling():
            await asyncio.sleep(0.1)
        if self.speed:
            # After a long wait only the first segment is sent at once, so its row is not held up.
            started = max(started, loop.time() - SEGMENT_SECONDS / self.speed)
        for second in range(math.ceil(self.duration)):
            chunks = await asyncio.to_thread(self._chunks, second)
            if self.speed:
                await asyncio.sleep(started + (second + 1) / self.speed - loop.time())
            for chunk in chunks:
                await sink.put(chunk)

    def _chunks(self, second: int) -> list[Chunk]:
        detector, witnesses = self.sensors
        chunks = []
        for sensor in filter(None, (detector, *witnesses.values(), self.jitter, self.pump)):
            rate = sensor.steady.sample_rate
            samples = sensor.read(math.ceil(min(self.duration - second, 1) * rate))
            chunks.append(Chunk(sensor.channel, self.gps_start + second, rate, samples))
        return chunks
