"""Trees of dataclasses to bytes and back, guided by their type hints. Decoding runs no code.

The bytes are the length of a JSON text, that text, and then the bytes of every array, which are
raw or a Blosc frame. Each field is saved under its `Key`, so renaming a field changes no bytes.
A field that the bytes lack takes its default, and a key that the class lacks is ignored, so a
release may add a field that has a default and still read what earlier releases saved.
"""

import dataclasses
import json
import struct
from collections.abc import Callable
from functools import cache, partial
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import numpy as np
from numcodecs import blosc
from numpy.typing import NDArray

from streampsd.core.saved import Key

T = TypeVar("T")
_Builder = Callable[[Any, memoryview], Any]

_LENGTH = struct.Struct("<I")
_PLAIN = bool | int | float | str
_NUMERIC_KINDS = "biufc"
# Compressing a smaller array takes longer than writing it.
_LEAST_COMPRESSED = 20_000
# Blosc's header ends with the size of its frame.
_FRAME_SIZE = struct.Struct("<12xI")
blosc.use_threads = False


def encode(value: object, compressed: bool = False) -> bytes:
    """Raises TypeError for a value that could not be read back."""
    blobs = _Blobs(compressed)
    text = json.dumps(_flatten(value, blobs), separators=(",", ":")).encode()
    return b"".join([_LENGTH.pack(len(text)), text, *blobs.parts])


def decode(cls: type[T], data: bytes | memoryview) -> T:
    """Raises ValueError if `data` holds no `cls`."""
    view = memoryview(data)
    try:
        end = _LENGTH.size + _LENGTH.unpack_from(view)[0]
        tree = json.loads(bytes(view[_LENGTH.size : end]))
        return cast(T, _builder(cast(Any, cls))(tree, view[end:]))
    except Exception as error:
        # NumPy's parser of types, and a dataclass that checks its fields, may raise anything.
        raise ValueError(f"not a saved {cls.__name__}: {error}") from error


class _Blobs:
    def __init__(self, compressed: bool) -> None:
        self.compressed = compressed
        self.parts: list[memoryview] = []
        self._size = 0

    def add(self, data: memoryview) -> list[int]:
        """Take the bytes, and give the offsets at which they start and end."""
        start = self._size
        self.parts.append(data)
        self._size += data.nbytes
        return [start, self._size]


def _flatten(value: Any, blobs: _Blobs) -> Any:
    if isinstance(value, np.ndarray):
        return _flatten_array(value, blobs)
    if value is None or isinstance(value, _PLAIN):
        return value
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
        fields = saved_fields(kind).items()
        return {key: _flatten(getattr(value, name), blobs) for key, (name, _) in fields}
    raise TypeError(f"a {type(value).__name__} cannot be saved")


def _flatten_array(array: NDArray[Any], blobs: _Blobs) -> dict[str, Any]:
    if array.dtype.kind not in _NUMERIC_KINDS:
        raise TypeError(f"an array of {array.dtype} cannot be saved")
    # The layout decides the order of a later sum, and so its last bits.
    order: Literal["C", "F"] = "F" if array.flags.fnc else "C"
    flat = array.ravel(order)
    tree = {"dtype": array.dtype.str, "shape": array.shape, "order": order}
    if not blobs.compressed or array.nbytes < _LEAST_COMPRESSED:
        return tree | {"bytes": blobs.add(flat.view(np.uint8).data)}
    shuffle = blosc.SHUFFLE if array.dtype.kind == "f" else blosc.BITSHUFFLE
    return tree | {"blosc": blobs.add(memoryview(blosc.compress(flat, b"lz4", 5, shuffle)))}


@cache
def _builder(hint: Any) -> _Builder:
    """A function that decodes a value of this type. It is cached, since hints are slow to read."""
    kind, arguments = _parts(hint)
    if kind is np.ndarray:
        return _build_array
    if kind is UnionType:
        (other,) = (_builder(argument) for argument in arguments if argument is not NoneType)
        return lambda tree, blobs: None if tree is None else other(tree, blobs)
    if kind is tuple:
        return partial(
            _build_tuple, [_builder(x) for x in arguments if x is not ...], ... in arguments
        )
    if kind is dict:
        build = _builder(arguments[1])
        return lambda tree, blobs: {k: build(v, blobs) for k, v in _expect(tree, dict).items()}
    if kind is bytes:
        return lambda tree, blobs: bytes(blobs[tree[0] : tree[1]])
    if kind is Literal or kind is Any:
        return lambda tree, _: tree
    if dataclasses.is_dataclass(kind):
        fields = [(key, name, _builder(each)) for key, (name, each) in saved_fields(hint).items()]
        return partial(_build_dataclass, hint, fields)
    accepted = int | float if kind is float else kind
    return lambda tree, _: _expect(tree, accepted)


def _build_dataclass(
    cls: Any, fields: list[tuple[str, str, _Builder]], tree: Any, blobs: memoryview
) -> Any:
    _expect(tree, dict)
    return cls(**{name: build(tree[key], blobs) for key, name, build in fields if key in tree})


def _build_tuple(builders: list[_Builder], repeated: bool, tree: Any, blobs: memoryview) -> Any:
    items = _expect(tree, list)
    pairs = zip(builders * len(items) if repeated else builders, items, strict=True)
    return tuple(build(item, blobs) for build, item in pairs)


def _build_array(tree: Any, blobs: memoryview) -> NDArray[Any]:
    dtype = np.dtype(_expect(tree["dtype"], str))
    if dtype.kind not in _NUMERIC_KINDS:
        raise TypeError(f"an array of {dtype}")
    if "blosc" in tree:
        frame = blobs[slice(*tree["blosc"])]
        # Blosc trusts its header, and would read past the end of a frame that was cut short.
        if _FRAME_SIZE.unpack_from(frame)[0] != len(frame):
            raise ValueError("an array is cut short")
        flat = np.frombuffer(blosc.decompress(frame), dtype).copy()
    else:
        flat = np.frombuffer(blobs[slice(*tree["bytes"])], dtype).copy()
    return flat.reshape(tree["shape"], order=tree["order"])


def _expect(tree: Any, kind: Any) -> Any:
    if not isinstance(tree, kind):
        raise TypeError(f"a {type(tree).__name__} stands where {kind} belongs")
    return tree


def _parts(hint: Any) -> tuple[Any, tuple[Any, ...]]:
    kind = get_origin(hint) or hint
    # From Python 3.12, NumPy's NDArray is an alias that has to be opened.
    kind = get_origin(getattr(kind, "__value__", None)) or kind
    return UnionType if kind is Union else kind, get_args(hint)


@cache
def saved_fields(cls: Any) -> dict[str, tuple[str, Any]]:
    """The name and the type of each field of a dataclass, by the key under which it is saved."""
    hints = get_type_hints(cls, include_extras=True)
    fields: dict[str, tuple[str, Any]] = {}
    for name in (field.name for field in dataclasses.fields(cls) if field.init):
        match get_args(hints[name]):
            case (hint, Key(key)) if key not in fields:
                fields[key] = name, hint
            case _:
                raise TypeError(f"{cls.__name__}.{name} cannot be saved without a Key of its own")
    return fields
