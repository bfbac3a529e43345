"""The daemon's live state. The daemon writes it; metrics and pages read it when asked."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from streampsd.conditioning.plan import Plan
from streampsd.core.events import Event
from streampsd.core.rows import Result
from streampsd.settings.analysis import Analysis


@dataclass
class MonitorStatus:
    name: str
    channel: str
    settings: Analysis
    plan: Plan | None = None
    """None until the first samples tell the rate."""
    latest: Result | None = None
    segments: int = 0
    unconverged: int = 0
    events: Counter[str] = field(default_factory=Counter)
    """By kind, since start-up."""
    last_change: Event | None = None
    step_seconds: float = 0.0
    """CPU time of all steps since start-up."""
    backlog_seconds: float = 0.0
    """Data in the journal that waits for a worker."""
    received_unix: float | None = None
    """When samples last arrived, by the wall clock."""
    finished_unix: float | None = None
    """When the latest row was made, by the wall clock."""
    error: str | None = None


@dataclass
class Status:
    store: Path
    started_unix: float
    monitors: dict[str, MonitorStatus] = field(default_factory=dict)
    feeds_ready: dict[str, bool] = field(default_factory=dict)
    store_error: str | None = None
    """Why the store or the journal cannot be written, if so."""
    rejected: Counter[str] = field(default_factory=Counter)
    """Messages skipped, by reason."""
    journal_bytes: int = 0
    worker_restarts: int = 0

    @property
    def ready(self) -> bool:
        return all(self.feeds_ready.values()) and self.store_error is None
