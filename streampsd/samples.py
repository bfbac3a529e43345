"""Samples on their way from a feed to a monitor's step."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from streampsd.arrays import Floats


@dataclass(frozen=True)
class Chunk:
    """Evenly spaced samples of one channel, of any real type and length, as a feed got them."""

    channel: str
    gps_start: float
    sample_rate: float
    samples: NDArray[Any]
    observing: bool = True


@dataclass(frozen=True)
class Segment:
    """One segment of finite samples from an unbroken run.

    It holds no later data, so its row is the same whether or not the stream goes on.
    """

    run_gps: float
    """The time of the run's first sample."""
    first_sample: int
    """Counted from the run's first sample: a whole number of segments."""
    sample_rate: float
    samples: Floats
    history: Floats
    """The half segment before `samples`. Empty at the start of a run."""
    observing: bool = True

    @property
    def gps_start(self) -> float:
        return self.run_gps + self.first_sample / self.sample_rate

    @property
    def gps_end(self) -> float:
        return self.run_gps + (self.first_sample + len(self.samples)) / self.sample_rate
