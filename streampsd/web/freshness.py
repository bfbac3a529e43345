"""Whether the daemon is well, and whether a monitor's newest spectrum describes the present."""

from typing import Literal, get_args

from streampsd.web.status import MonitorStatus, Status

State = Literal["waiting", "starting", "live", "silent", "stalled", "failed"]
STATES: tuple[State, ...] = get_args(State)

_PATIENCE_SEGMENTS = 3
_SLACK_SECONDS = 3.0


def state_of(monitor: MonitorStatus, now_unix: float) -> State:
    """Judged by the wall clock, so that a replay of old data counts as live."""
    if monitor.error is not None:
        return "failed"
    if monitor.plan is None:
        return "waiting"
    oldest = now_unix - _PATIENCE_SEGMENTS * monitor.plan.duration - _SLACK_SECONDS
    if monitor.latest is not None and (monitor.finished_unix or 0) >= oldest:
        return "live"
    if monitor.received_unix is None:
        return "waiting"
    if monitor.received_unix < oldest:
        return "silent"
    return "starting" if monitor.latest is None else "stalled"


def problems(status: Status) -> list[str]:
    """Why the daemon is not ready."""
    found = [f"feed {name} is not subscribed" for name, up in status.feeds_ready.items() if not up]
    if status.store_error is not None:
        found.append(f"the store cannot be written: {status.store_error}")
    return found
