"""The demo's feed: a simulated detector with one glitch and one change."""

import asyncio
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

from streampsd.core.samples import Chunk
from streampsd.demo.simulator import Glitch, Simulator, Step
from streampsd.feeds.protocol import Feed, FeedSettings, Sink
from streampsd.settings.selection import Selection

CHANNEL = "X1:DEMO-STRAIN"
RATE = 4096


class Scenario(FeedSettings):
    kind: Literal["demo"] = "demo"
    gps_start: float
    duration: float
    speed: float
    """Times real time; 0 is as fast as possible."""

    @property
    def glitch(self) -> Glitch:
        return Glitch(round(0.32 * self.duration, 1), snr=40.0)

    @property
    def step(self) -> Step:
        return Step(round(0.59 * self.duration, 1), power_ratio=2.0, f_low=100.0, f_high=300.0)

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(RATE, steps=[self.step], glitches=[self.glitch])

    def create(self, selections: Sequence[Selection], identity: str) -> Feed:
        return self

    async def run(self, sink: Sink) -> None:
        sink.set_ready(True)
        loop = asyncio.get_running_loop()
        started = loop.time()
        for second in range(math.ceil(self.duration)):
            count = math.ceil(min(self.duration - second, 1) * RATE)
            samples = await asyncio.to_thread(self.simulator.read, count)
            if self.speed:
                await asyncio.sleep(started + (second + 1) / self.speed - loop.time())
            await sink.put(Chunk(CHANNEL, self.gps_start + second, RATE, samples))
