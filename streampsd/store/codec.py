"""Trees of dataclasses to bytes and back, guided by their type hints. Decoding runs no code.

The bytes are the length of a JSON text, that text, and then the raw bytes of every array.
A field that the bytes lack takes its default, and one that the class lacks is ignored, so a
release may add a field that has a default and still read what earlier releases saved.
"""

import dataclasses
import json
import struct
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")

_LENGTH = struct.Struct("<I")
_NUMERIC_KINDS = "biufc"


def encode(value: object) -> bytes:
    """Raises TypeError for a value that could not be read back."""
    blobs = _Blobs()
    text = json.dumps(_flatten(value, blobs), separators=(",", ":")).encode()
    return b"".join([_LENGTH.pack(len(text)), text, *blobs.parts])


def decode(cls: type[T], data: bytes | memoryview) -> T:
    """Raises ValueError if `data` holds no `cls`."""
    view = memoryview(data)
    try:
        end = _LENGTH.size + _LENGTH.unpack_from(view)[0]
        tree = json.loads(bytes(view[_LENGTH.size : end]))
        return cast(T, _build(cls, tree, view[end:]))
    except Exception as error:
        # NumPy's parser of types, and a dataclass that checks its fields, may raise anything.
        raise ValueError(f"not a saved {cls.__name__}: {error}") from error


class _Blobs:
    def __init__(self) -> None:
        self.parts: list[memoryview] = []
        self._size = 0

    def add(self, data: memoryview) -> list[int]:
        """Take the bytes, and give the offsets at which they start and end."""
        start = self._size
        self.parts.append(data)
        self._size += data.nbytes
        return [start, self._size]


def _flatten(value: Any, blobs: _Blobs) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        return _flatten_array(value, blobs)
    if isinstance(value, tuple):
        return [_flatten(item, blobs) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: _flatten(item, blobs) for key, item in value.items()}
    if isinstance(value, bytes):
        return blobs.add(memoryview(value))
    if isinstance(value, np.bool_ | np.integer):
        return value.item()
    kind: Any = type(value)
    if dataclasses.is_dataclass(type(value)):
        return {name: _flatten(getattr(value, name), blobs) for name in _fields(kind)}
    raise TypeError(f"a {type(value).__name__} cannot be saved")


def _flatten_array(array: NDArray[Any], blobs: _Blobs) -> dict[str, Any]:
    if array.dtype.kind not in _NUMERIC_KINDS:
        raise TypeError(f"an array of {array.dtype} cannot be saved")
    # The layout decides the order of a later sum, and so its last bits.
    order: Literal["C", "F"] = "F" if array.flags.fnc else "C"
    where = blobs.add(array.ravel(order).view(np.uint8).data)
    return {"dtype": array.dtype.str, "shape": array.shape, "order": order, "bytes": where}


def _build(hint: Any, tree: Any, blobs: memoryview) -> Any:
    kind, arguments = _parts(hint)
    if kind is np.ndarray:
        return _build_array(tree, blobs)
    if kind is UnionType:
        (other,) = (argument for argument in arguments if argument is not NoneType)
        return None if tree is None else _build(other, tree, blobs)
    if kind is tuple:
        items = _expect(tree, list)
        hints = arguments[:1] * len(items) if arguments[-1] is ... else arguments
        return tuple(_build(each, item, blobs) for each, item in zip(hints, items, strict=True))
    if kind is dict:
        return {key: _build(arguments[1], item, blobs) for key, item in _expect(tree, dict).items()}
    if kind is bytes:
        return bytes(blobs[tree[0] : tree[1]])
    if kind is Literal or kind is Any:
        return tree
    if dataclasses.is_dataclass(kind):
        saved = _expect(tree, dict)
        fields = _fields(hint).items()
        return hint(
            **{key: _build(each, saved[key], blobs) for key, each in fields if key in saved}
        )
    return _expect(tree, int | float if kind is float else kind)


def _build_array(tree: Any, blobs: memoryview) -> NDArray[Any]:
    dtype = np.dtype(_expect(tree["dtype"], str))
    if dtype.kind not in _NUMERIC_KINDS:
        raise TypeError(f"an array of {dtype}")
    start, end = tree["bytes"]
    flat = np.frombuffer(blobs[start:end], dtype).copy()
    return flat.reshape(tree["shape"], order=tree["order"])


def _expect(tree: Any, kind: Any) -> Any:
    if not isinstance(tree, kind):
        raise TypeError(f"a {type(tree).__name__} stands where {kind} belongs")
    return tree


@cache
def _parts(hint: Any) -> tuple[Any, tuple[Any, ...]]:
    kind = get_origin(hint) or hint
    # From Python 3.12, NumPy's NDArray is an alias that has to be opened.
    kind = get_origin(getattr(kind, "__value__", None)) or kind
    return UnionType if kind is Union else kind, get_args(hint)


@cache
def _fields(cls: Any) -> dict[str, Any]:
    hints = get_type_hints(cls)
    return {field.name: hints[field.name] for field in dataclasses.fields(cls) if field.init}
