"""What happened to a channel. Events are the authority; rows hold what was known at the time."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import sha256
from typing import Any, Literal, get_args

Kind = Literal[
    "change", "transient", "line", "gap", "drift", "limit", "state", "observing", "comb", "coupling"
]
KINDS: tuple[Kind, ...] = get_args(Kind)
ALARM_KINDS: tuple[Kind, ...] = ("change", "drift", "limit", "coupling", "line", "comb")
"""The kinds that alarms and their returns can have. A reader of alarms may skip all others."""
# Most events of these kinds only inform. Those that are alarms have the field `reverts`.
_SELDOM_ALARMS = ("line", "comb")
# These tell apart the events of one kind, time and band.
_NAMING_FIELDS = ("name", "side", "escalates", "witness", "spacing")


@dataclass(frozen=True)
class Event:
    """Something that happened to a channel. docs/formats.md lists the fields of each kind.

    Example:
        >>> import numpy as np, streampsd
        >>> noise = np.random.default_rng(0).standard_normal(64 * 256)
        >>> noise[40 * 256 :] *= 3
        >>> results = streampsd.Monitor("pump", sample_rate=256, segment=4).push(noise)
        >>> [(e.kind, round(e.gps), e.alarm) for result in results for e in result.events]
        [('change', 40, True)]
    """

    monitor: str
    """The name of the monitor that raised it."""
    kind: Kind
    """One of `KINDS`, such as `change`, `drift`, `limit`, `transient`, `line` or `gap`."""
    gps: float
    """When it happened."""
    raised_gps: float
    """The end of the data seen when it was raised."""
    details: dict[str, Any] = field(default_factory=dict)
    """The further fields of its kind, as plain JSON values."""
    stored_id: str | None = field(default=None, repr=False, compare=False)
    """The id that an earlier release gave it, if this release would give another."""

    @property
    def alarm(self) -> bool:
        """Whether it should wake someone."""
        if self.kind in _SELDOM_ALARMS and "reverts" not in self.details:
            return False
        return self.kind in ALARM_KINDS and not self.is_return

    @property
    def reverts(self) -> str | None:
        """The id of the alarm that this event ends, if it ends one."""
        return self.details.get("reverts") or None

    @property
    def is_return(self) -> bool:
        """Whether it ends an alarm."""
        return self.reverts is not None

    @property
    def id(self) -> str:
        """The same in every run over the same samples. A stored event keeps the id that it has."""
        return self.stored_id or self.fingerprint

    @property
    def fingerprint(self) -> str:
        """The id that this release gives it. A replayed event has that of its stored copy."""
        return self._fingerprint

    @cached_property
    def _fingerprint(self) -> str:
        details = self.details
        key = f"{self.monitor}\n{self.gps:.6f}\n{details.get('frequency')}"
        # Events of one time differ in their band, in the alarm that they end, or in their number.
        # The last tells apart the reboots of a sensor that counts uptime.
        if self.is_return:
            key += f"\n{self.reverts}"
        if (number := details.get("number", 1)) > 1:
            key += f"\n{number}"
        band = details.get("f_low"), details.get("f_high")
        key += "".join(f"\n{details[name]}" for name in _NAMING_FIELDS if name in details)
        if band != (None, None):
            key += "".join(f"\n{edge or 0:.9g}" for edge in band)
        return f"{self.kind}-{sha256(key.encode()).hexdigest()[:12]}"

    def with_stored_ids(self, stored_ids: Mapping[str, str]) -> "Event":
        """The same event, naming itself and other events by the ids under which they were stored.

        Args:
            stored_ids: The id of each stored event, by its fingerprint.
        """
        details = dict(self.details)
        if self.reverts:
            details["reverts"] = stored_ids.get(self.reverts, self.reverts)
        if details.get("supersedes"):
            details["supersedes"] = [stored_ids.get(id, id) for id in details["supersedes"]]
        event = replace(self, details=details)
        return replace(event, stored_id=stored_ids.get(event.fingerprint, self.stored_id))

    def to_json(self) -> dict[str, Any]:
        """The event as one flat object, as the store and `events --json` give it."""
        return {
            "id": self.id,
            "monitor": self.monitor,
            "kind": self.kind,
            "gps": self.gps,
            "raised_gps": self.raised_gps,
            "alarm": self.alarm,
            **self.details,
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Event":
        """The inverse of `to_json`.

        Args:
            fields: One event as a flat object, with its `id`.
        """
        details = {key: value for key, value in fields.items() if key != "alarm"}
        id, *common = (details.pop(key) for key in ("id", "monitor", "kind", "gps", "raised_gps"))
        event = cls(common[0], common[1], common[2], common[3], details)
        return event if id == event.fingerprint else replace(event, stored_id=str(id))


def size_of(event: Event) -> float:
    """Give a number by which to rank alarms, or the events of one kind.

    It is a transient's SNR, a gap's length, or else the absolute natural log of a ratio of power.
    """
    fields = event.details
    # The first release's events have no checksum, so a field may hold anything.
    with suppress(TypeError, ValueError, OverflowError):
        if size := fields.get("snr") or fields.get("duration"):
            return float(size)
        if fields.get("value") and fields.get("threshold"):
            return 2 * abs(math.log(fields["value"] / fields["threshold"]))
        ratio = fields.get("power_ratio") or (fields.get("gain_ratio") or 0) ** 2
        return abs(math.log(ratio or fields.get("contrast") or 1))
    return 0.0
