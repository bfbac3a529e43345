"""What happened to a channel. Events are the authority; rows hold what was known at the time."""

from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any, Literal, get_args

Kind = Literal["change", "transient", "line", "gap"]
KINDS: tuple[Kind, ...] = get_args(Kind)


@dataclass(frozen=True)
class Event:
    monitor: str
    kind: Kind
    gps: float
    raised_gps: float
    """The end of the data seen when it was raised."""
    details: dict[str, Any] = field(default_factory=dict)
    """The further fields of its kind, as plain JSON values."""

    @property
    def id(self) -> str:
        """The same in every run over the same samples."""
        key = f"{self.monitor}\n{self.gps:.6f}\n{self.details.get('frequency')}"
        return f"{self.kind}-{sha256(key.encode()).hexdigest()[:12]}"

    def to_json(self) -> dict[str, Any]:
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
        details = dict(fields)
        del details["id"]
        common = [details.pop(name) for name in ("monitor", "kind", "gps", "raised_gps")]
        return cls(common[0], common[1], common[2], common[3], details)
