"""Streams for the alarms' tests and studies, and a fast way to get their events."""

from dataclasses import replace

import numpy as np

from streampsd.changes.detector import detect
from streampsd.conditioning.blocks import blocks_of
from streampsd.conditioning.condition import condition
from streampsd.conditioning.plan import plan_for
from streampsd.core.samples import Segment
from streampsd.demo.simulator import Simulator, Step, detector_psd
from streampsd.settings.analysis import Analysis
from testbed.wandering import sensor_floor

STRAIN_RATE, SLOW_RATE = 4096, 100


def sensor_psd(frequencies):
    """The seismometer's floor with one line."""
    return sensor_floor(frequencies, 100 * np.exp(-0.5 * ((frequencies - 25) / 0.05) ** 2))


def simulator(rate, steps=(), glitches=(), seed=0):
    psd = detector_psd if rate == STRAIN_RATE else sensor_psd
    return Simulator(rate, psd, steps, glitches, seed)


def with_step(samples, rate, time, ratio, f_low=0.0, f_high=np.inf):
    """Real samples, whose power in a band is multiplied from a time on."""
    frequencies = np.fft.rfftfreq(len(samples), 1 / rate)
    ends = np.minimum(np.arange(len(samples)), np.arange(len(samples))[::-1]) / (rate / 4)
    taper = np.sin(np.pi / 2 * np.minimum(ends, 1)) ** 2
    inside = (frequencies >= f_low) & (frequencies <= f_high)
    band = samples if inside.all() else np.fft.irfft(np.fft.rfft(samples * taper) * inside)
    return samples + (np.sqrt(ratio) - 1) * band * (np.arange(len(samples)) >= time * rate)


def tone(source, plan, frequencies, contrast):
    """A sinusoid that follows a frequency for each sample, and peaks this far over the floor."""
    amplitude = np.sqrt(3 * contrast * source.psd(frequencies[:1])[0] / plan.duration)
    return amplitude * np.sin(2 * np.pi * np.cumsum(frequencies) / plan.sample_rate)


class Watcher:
    """The alarms of a monitor, without its posteriors, on which they do not depend."""

    def __init__(self, rate, **settings):
        self.settings = Analysis(**settings)
        self.plan = plan_for(self.settings, rate)
        self.state = self.detection = None
        self._rng = np.random.default_rng(0)
        self.resume(0.0)

    def resume(self, gps):
        """Starts a new run, as after a gap."""
        self._run_gps, self._first, self._history = gps, 0, np.empty(0)

    def push(self, samples):
        """The events of whole segments. What is left over is dropped."""
        size, events = self.plan.segment_samples, []
        for part in np.reshape(samples[: len(samples) // size * size], (-1, size)):
            segment = Segment(
                self._run_gps, self._first, self.plan.sample_rate, part, self._history
            )
            self._first, self._history = self._first + size, part[size // 2 :]
            data = condition(segment, self.plan)
            blocks = blocks_of(data, self.plan)
            self.state, self.detection = detect(
                "m", self.settings, self.plan, self.state, data, blocks, self._rng
            )
            events += self.detection.events
        return events


class Stream:
    """A simulated stream, with times in segments and frequencies in shares of the band's top."""

    def __init__(self, rate, segments, steps=(), glitches=(), **settings):
        self.watcher = Watcher(rate, **settings)
        plan = self.watcher.plan
        self.duration, self.top = duration, top = plan.duration, plan.frequencies[-1]
        steps = [
            Step(
                s.time * duration,
                s.power_ratio,
                s.f_low * top,
                s.f_high * top if s.f_high < 1 else np.inf,
            )
            for s in steps
        ]
        glitches = [
            replace(g, time=g.time * duration, frequency=g.frequency * top) for g in glitches
        ]
        self._source = simulator(rate, steps, glitches)
        self.psd = self._source.psd
        self.samples = self._source.read(segments * plan.segment_samples)
        self.times = np.arange(len(self.samples)) / plan.segment_samples

    def tone(self, share, contrast, bins=0):
        frequencies = np.full(len(self.samples), share * self.top) + bins / self.duration
        return tone(self._source, self.watcher.plan, frequencies, contrast)

    def events(self, samples=None):
        return self.watcher.push(self.samples if samples is None else samples)


def standing(events, kind):
    """The events of a kind that no change has superseded."""
    superseded = {id for event in events for id in event.details.get("supersedes", ())}
    return [event for event in events if event.kind == kind and event.id not in superseded]
