"""Writes commands.md and python.md from the code: python -m docs.generate"""

import argparse
import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import streampsd
from streampsd.cli import COMMANDS, command_parser
from streampsd.inference.protocol import Diagnostics
from streampsd.series.peaks import Peak

_MADE = "<!-- `make docs` writes this page from the code. -->"
_API = {
    "A stream": ["Monitor", "Result", "Row", "Line", "Flag", "Event"],
    "A noise budget": ["Budget", "BudgetRow"],
    "One whole series": ["estimate", "Posterior", Peak, Diagnostics, "find_changes", "Changes"],
    "For an analysis": ["whiten", "Whitened", "psd_for", "SegmentPSD"],
    "With a daemon": ["publish", "read_psd"],
    "Errors": ["StreampsdError", "InputError", "ConvergenceWarning"],
}
"""A class that is given by itself is not exported, but an exported one holds it."""
_IMPORTS = ">>> import numpy as np, streampsd\n"
"""Most examples begin with this line, which the page gives only once."""


def pages() -> dict[str, str]:
    return {"commands.md": _page(_commands()), "python.md": _page(_python())}


def _page(blocks: Iterator[str]) -> str:
    return "\n\n".join([_MADE, *filter(None, blocks)]) + "\n"


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows] if rows else []
    cells = [[" ".join(cell.split()).replace("|", r"\|") for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def _commands() -> Iterator[str]:
    yield "# Commands"
    yield (
        "Each runs as `streampsd COMMAND`, and takes `--help`. The exit status is 0 on success,\n"
        "2 for bad input or settings, and 1 for any other failure."
    )
    yield " · ".join(f"[`{name}`](#{name})" for name in COMMANDS)
    for name in COMMANDS:
        parser = command_parser(name)
        actions = [a for a in parser._actions if a.dest != "help" and a.help != argparse.SUPPRESS]
        needed = [_spelling(action) for action in actions if action.required]
        more = ["[OPTIONS]"] * (len(needed) < len(actions))
        yield f"## {name}"
        yield parser.description
        yield "    " + " ".join(["streampsd", name, *needed, *more])
        rows = [[f"`{_spelling(a)}`", (a.help or "") % vars(a)] for a in actions]
        yield _table(["argument", "meaning"], rows)
        yield parser.epilog


def _spelling(action: argparse.Action) -> str:
    """Spells an argument the same in every version of Python, which argparse does not."""
    value = action.metavar or "|".join(map(str, action.choices or [action.dest.upper()]))
    values = [] if action.nargs == 0 else list(value) if isinstance(value, tuple) else [value]
    words = filter(None, ["|".join(action.option_strings), *values])
    return " ".join(words) + "..." * (action.nargs in ("+", "*"))


def _python() -> Iterator[str]:
    yield "# Python"
    yield (
        "Import these names from `streampsd`. `Peak` and `Diagnostics` are only reached through a\n"
        "`Posterior`. The examples begin with `import numpy as np, streampsd`, and the tests run\n"
        "them. `help()` also shows one for each class of results."
    )
    for heading, members in _API.items():
        yield f"## {heading}"
        for member in members:
            found = getattr(streampsd, member) if isinstance(member, str) else member
            yield f"### {found.__name__}"
            if inspect.isclass(found):
                yield from _class(found)
            else:
                yield from _function(found.__name__, found)


def _class(kind: type) -> Iterator[str]:
    if is_dataclass(kind) or issubclass(kind, BaseException | Enum):
        yield from _prose(inspect.cleandoc(kind.__doc__).partition("\n\nExample:")[0])
    else:
        yield from _function(kind.__name__, kind)
    told = _field_docstrings(kind)
    if issubclass(kind, Enum):
        members = [[f"`{each.name}`", str(each.value), told[each.name]] for each in kind]
        yield _table(["member", "value", "meaning"], members)
    public = {name: value for name, value in vars(kind).items() if not name.startswith("_")}
    rows = [[f"`{f.name}`", told[f.name]] for f in (fields(kind) if is_dataclass(kind) else ())]
    rows += [
        [f"`{name}`", value.__doc__]
        for name, value in public.items()
        if isinstance(value, property | cached_property)
    ]
    yield _table(["field", "holds"], rows)
    for name, value in public.items():
        if inspect.isfunction(value) or isinstance(value, classmethod):
            yield f"#### {kind.__name__}.{name}"
            yield from _function(name, getattr(kind, name))


def _field_docstrings(kind: type) -> dict[str, str]:
    """The string under each field, which Python itself does not keep."""
    body = ast.parse(inspect.getsource(kind)).body[0].body
    return {
        (field.targets[0] if isinstance(field, ast.Assign) else field.target).id: below.value.value
        for field, below in pairwise(body)
        if isinstance(field, ast.AnnAssign | ast.Assign) and isinstance(below, ast.Expr)
    }


def _function(name: str, function: Any) -> Iterator[str]:
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    call = f"{name}{inspect.Signature(bare)}"
    yield f"```python\n{textwrap.fill(call, 96, subsequent_indent='    ')}\n```"
    yield from _prose(function.__doc__)


def _prose(docstring: str) -> Iterator[str]:
    """Turns a docstring's arguments into a table, and its example into a code block."""
    for paragraph in inspect.cleandoc(docstring).split("\n\n"):
        title, _, body = paragraph.partition(":\n")
        if title == "Example":
            yield f"```pycon\n{textwrap.dedent(body).removeprefix(_IMPORTS)}\n```"
        elif title in ("Args", "Raises", "Warns"):
            items = [item.split(": ", 1) for item in re.split(r"\n(?=\S)", textwrap.dedent(body))]
            if title == "Args":
                yield _table(["argument", "meaning"], [[f"`{k}`", _linked(v)] for k, v in items])
            else:
                yield "\n".join(f"{title} `{k}`: {' '.join(v.split())}" for k, v in items)
        else:
            yield _linked(paragraph)


def _linked(text: str) -> str:
    return re.sub(r"docs/([\w-]+\.md)", r"[\1](\1)", text)


if __name__ == "__main__":
    for file, text in pages().items():
        (Path(__file__).parent / file).write_text(text)
