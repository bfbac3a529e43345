"""Faults go into the status every time, and into the log without flooding it."""

import logging
import time

from streampsd.mqtt import message
from streampsd.web.status import Status

log = logging.getLogger(__name__)

REASONS = (
    *message.REASONS,
    *("duplicate", "late", "wild", "unfit", "damaged", "channel_limit", "refused"),
)
RETRY_SECONDS = 1.0
"""Between attempts to write to a disk that has refused."""

_LOG_SECONDS = 60.0


class Faults:
    """For the event loop only."""

    def __init__(self, status: Status) -> None:
        self._status = status
        self._unwritable: dict[object, str] = {}
        self._quiet_until: dict[str, float] = {}
        status.rejected.update(dict.fromkeys(REASONS, 0))

    def reject(self, reason: str, detail: str, count: int = 1) -> None:
        self._status.rejected[reason] += count
        now = time.monotonic()
        # QoS 1 allows repeats, so they are no news.
        if reason != "duplicate" and now >= self._quiet_until.get(reason, 0.0):
            self._quiet_until[reason] = now + _LOG_SECONDS
            total = self._status.rejected[reason]
            log.warning("input skipped", extra={"reason": reason, "total": total, "cause": detail})

    def cannot_write(self, writer: object, error: Exception) -> None:
        if not self._unwritable:
            log.error("cannot write, and will keep trying", extra={"error": str(error)})
        self._unwritable[writer] = self._status.store_error = str(error)

    def can_write(self, writer: object) -> None:
        if self._unwritable.pop(writer, None) is not None:
            self._status.store_error = next(iter(self._unwritable.values()), None)
            if not self._unwritable:
                log.info("writing again")
