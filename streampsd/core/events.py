"""What happened to a channel. Events are the authority; rows hold what was known at the time."""

from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any, Literal, get_args

Kind = Literal["change", "transient", "line", "gap"]
KINDS: tuple[Kind, ...] = get_args(Kind)


@dataclass(frozen=True)
class Event:
    """A change, a transient, a line or a gap. docs/formats.md lists the fields of each kind.

    Example:
        >>> import numpy as np, streampsd
        >>> noise = np.random.default_rng(0).standard_normal(64 * 256)
        >>> noise[40 * 256 :] *= 3
        >>> results = streampsd.Monitor("pump", sample_rate=256, segment=4).push(noise)
        >>> [(event.kind, round(event.gps)) for result in results for event in result.events]
        [('change', 40)]
    """

    monitor: str
    """The name of the monitor that raised it."""
    kind: Kind
    """`change`, `transient`, `line` or `gap`."""
    gps: float
    """When it happened."""
    raised_gps: float
    """The end of the data seen when it was raised."""
    details: dict[str, Any] = field(default_factory=dict)
    """The further fields of its kind, as plain JSON values."""

    @property
    def id(self) -> str:
        """The same in every run over the same samples."""
        key = f"{self.monitor}\n{self.gps:.6f}\n{self.details.get('frequency')}"
        # Several returns can share a time, and so can the reboots of a sensor that counts uptime.
        if reverts := self.details.get("reverts"):
            key += f"\n{reverts}"
        if (number := self.details.get("number", 1)) > 1:
            key += f"\n{number}"
        return f"{self.kind}-{sha256(key.encode()).hexdigest()[:12]}"

    def to_json(self) -> dict[str, Any]:
        """The event as one flat object, as the store and `events --json` give it."""
        return {
            "id": self.id,
            "monitor": self.monitor,
            "kind": self.kind,
            "gps": self.gps,
            "raised_gps": self.raised_gps,
            **self.details,
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Event":
        """The inverse of `to_json`.

        Args:
            fields: One event as a flat object, with its `id`.
        """
        details = dict(fields)
        del details["id"]
        common = [details.pop(name) for name in ("monitor", "kind", "gps", "raised_gps")]
        return cls(common[0], common[1], common[2], common[3], details)
