"""A monitor's state as bytes. Only workers import this, since it loads the numerical code."""

from streampsd.monitor.step import MonitorState
from streampsd.store.codec import decode, encode


def encode_state(state: MonitorState) -> bytes:
    return encode(state)


def decode_state(saved: bytes) -> MonitorState:
    """Reads the state of this release or an earlier one. Raises ValueError for other bytes."""
    return decode(MonitorState, saved)
