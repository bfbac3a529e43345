"""Programs import these names from here too. They live in `streampsd.core.events`."""

from streampsd.core.events import KINDS, Event, Kind

__all__ = ["KINDS", "Event", "Kind"]
