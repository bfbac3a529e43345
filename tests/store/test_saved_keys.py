"""The keys of the saved state are its format. A key may be added, but never changed or moved."""

from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Annotated, get_args

from streampsd.batch.budgets import SavedBudget
from streampsd.batch.saved_run import SavedRun
from streampsd.budget.step import BudgetState
from streampsd.core.saved import Key
from streampsd.monitor.step import MonitorState
from streampsd.store.state.checkpoint import Checkpoint
from streampsd.store.state.codec import saved_fields
from streampsd.store.state.monitor_state_1 import SavedState

ROOTS = {"checkpoint": Checkpoint, "monitor": MonitorState, "monitor_1": SavedState}
ROOTS |= {"budget": BudgetState, "analyze": SavedRun, "analyze_budget": SavedBudget}
RELEASED = Path(__file__).with_name("saved_keys.txt")
"""Each line is the path to a saved dataclass, and then its keys. Add new ones at each release."""


def key_paths(path, hint):
    """Every key under a type, as a dotted path from the root."""
    if is_dataclass(hint):
        for key, (_, inner) in saved_fields(hint).items():
            yield f"{path}.{key}"
            yield from key_paths(f"{path}.{key}", inner)
    for argument in get_args(hint):
        yield from key_paths(path, argument)


def test_every_released_key_is_still_read():
    lines = map(str.split, RELEASED.read_text().splitlines())
    released = {f"{path}.{key}" for path, *keys in lines for key in keys}
    present = {path for name, root in ROOTS.items() for path in key_paths(name, root)}
    assert len(released) > 100 and not released - present


def test_a_path_follows_keys_and_not_the_names_of_fields():
    @dataclass
    class Inner:
        renamed: Annotated[int, Key("key")]

    @dataclass
    class Outer:
        items: Annotated[tuple[Inner, ...] | None, Key("list")]

    assert list(key_paths("root", Outer)) == ["root.list", "root.list.key"]
