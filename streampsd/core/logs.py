"""Logging to standard error: each entry is one line, a fixed message and its `extra` fields."""

import json
import logging
import re
from datetime import UTC, datetime
from typing import Any

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime"}
_BARE = re.compile(r"[\w.,:/@+-]+")


def configure(level: str = "info", form: str = "text") -> None:
    """`form` is "text" for key=value pairs or "json". Other libraries log warnings and worse."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Lines(form))
    ours = logging.getLevelNamesMapping()[level.upper()]
    logging.basicConfig(level=max(ours, logging.WARNING), handlers=[handler], force=True)
    logging.getLogger("streampsd").setLevel(ours)
    logging.captureWarnings(True)
    # The log may lie on the disk that is full.
    logging.raiseExceptions = False


def as_extra(fields: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Adds the prefix to keys that the logging module refuses, such as `name`."""
    return {f"{prefix}_{key}" if key in _STANDARD else key: fields[key] for key in fields}


class _Lines(logging.Formatter):
    def __init__(self, form: str) -> None:
        super().__init__()
        self._form = form

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {
            "time": time.replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
            **{key: value for key, value in vars(record).items() if key not in _STANDARD},
        }
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        if self._form == "json":
            return json.dumps(fields, default=str)
        return " ".join(f"{key}={_quoted(value)}" for key, value in fields.items())


def _quoted(value: Any) -> str:
    """Escaped, so that no channel's name can break a line or pose as a field."""
    text = str(value)
    return text if _BARE.fullmatch(text) else json.dumps(text)
