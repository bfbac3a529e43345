"""Flags of the form KEY=VALUE."""

import tomllib
from collections.abc import Iterable
from typing import Any

from streampsd.core.errors import InputError


def assignments(words: Iterable[str], example: str) -> dict[str, Any]:
    """A value is read as in a settings file, except that text needs no quotes."""
    values = {}
    for word in words:
        key, equals, text = map(str.strip, word.partition("="))
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, as in {example}, not {word!r}")
        try:
            values[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            values[key] = text
    return values
