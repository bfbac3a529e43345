"""Runs tasks in a worker. As a program, it serves a private socket until its parent is gone."""

import gc
import os
import pickle
import socket
import struct
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from typing import Any

from streampsd.core.semaphores import avoid_named_semaphores

Memory = dict[int, Any]
"""What a worker keeps from one call to the next."""
Task = Callable[[Memory], Any]
Reply = tuple[Any, Exception | None]
"""A task's value, or else its error."""

ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
"""BLAS threads do not speed up our small matrices, and would change the rounding of sums."""

_LENGTH = struct.Struct("<Q")
_YOUNG_OBJECTS = 20_000
"""The garbage collector's threshold. At the default of 700 it keeps scanning the states."""


def run_tasks(tasks: Sequence[Task], memory: Memory) -> list[Reply]:
    """An error in one task does not stop the others."""
    replies: list[Reply] = []
    for task in tasks:
        try:
            replies.append((task(memory), None))
        except Exception as error:
            replies.append((None, _portable(error)))
    return replies


def without_memory(function: Callable[[], Any], _: Memory) -> Any:
    return function()


def send(link: socket.socket, message: bytes) -> None:
    link.sendall(_LENGTH.pack(len(message)))
    link.sendall(message)


def receive(link: socket.socket) -> bytes:
    (length,) = _LENGTH.unpack(_exactly(link, _LENGTH.size))
    return _exactly(link, length)


def _exactly(link: socket.socket, length: int) -> bytes:
    data = b""
    while len(data) < length:
        part = link.recv(length - len(data), socket.MSG_WAITALL)
        if not part:
            raise EOFError
        data += part
    return data


def _answer(request: bytes, memory: Memory) -> bytes:
    """Gives the replies, or one error if the request or the replies cannot be pickled."""
    try:
        return pickle.dumps(run_tasks(pickle.loads(request), memory), pickle.HIGHEST_PROTOCOL)
    except Exception as error:
        return pickle.dumps(_portable(error))


def _portable(error: Exception) -> Exception:
    """Gives an error that survives pickling, with its traceback as a note."""
    error.add_note(f"In the worker:\n{traceback.format_exc()}")
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError("".join(traceback.format_exception_only(error)))


def _leave_with_parent() -> None:
    """Exits when standard input closes, which happens however the parent ends."""
    os.read(0, 1)
    os._exit(0)


def main() -> None:
    avoid_named_semaphores()
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    link = socket.socket(fileno=int(sys.argv[1]))
    gc.set_threshold(_YOUNG_OBJECTS)
    memory: Memory = {}
    try:
        while True:
            send(link, _answer(receive(link), memory))
    except (EOFError, ConnectionError):
        os._exit(0)


if __name__ == "__main__":
    main()
