"""The `--set KEY=VALUE` flag, which several commands have."""

import tomllib
from collections.abc import Iterable
from typing import Any

from streampsd.core.errors import InputError


def assignments(words: Iterable[str], example: str) -> dict[str, Any]:
    """Reads each KEY=VALUE as a line of a settings file, except that text needs no quotes.

    A key with dots, such as `engine_options.ess`, sets one key of an inner table. A later word
    overrides an earlier one. `example` is shown in the error for a word with no equals sign.
    """
    values: dict[str, Any] = {}
    for word in words:
        key, equals, text = map(str.strip, word.partition("="))
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, as in {example}, not {word!r}")
        *parents, name = key.split(".")
        table = values
        for parent in parents:
            table = table.setdefault(parent, {})
            if not isinstance(table, dict):
                raise InputError(f"--set {word}: {parent} was set to {table!r}, which is no table")
        table[name] = _value(text)
    return values


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
