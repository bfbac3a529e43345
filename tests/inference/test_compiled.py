import os
import subprocess
import sys

import pytest
from numba import njit

from streampsd.inference.compiled import kernel

CALLEE = """
from streampsd.inference.compiled import kernel
@kernel
def inner():
    return {}
"""
CALLER = """
from streampsd.inference.compiled import kernel
from toy import callee
from toy.constants import OFFSET
@kernel
def outer():
    return callee.inner() + OFFSET
"""
# Numba is loaded as a release would be that had renamed some of its private names throughout.
RENAME = """
import re
from importlib.machinery import SourceFileLoader
usual = SourceFileLoader.get_code
def get_code(self, name):
    if name.startswith("numba.") and re.search({0!r}, source := self.get_source(name)):
        renamed, count = re.subn(r"\\b({0})\\b", r"_renamed\\1", source)
        if count:
            return compile(renamed, self.path, "exec")
    return usual(self, name)
SourceFileLoader.get_code = get_code
"""
REPORT = """
from toy.caller import outer
print(outer(), len(outer.func.stats.cache_hits), "_nrt" in outer.func.targetoptions)
"""


@pytest.fixture
def run(tmp_path):
    """Gives the caller's value, its cache hits, whether counting is off, and whether it warned."""
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy" / "caller.py").write_text(CALLER)
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}

    def run(constant, renamed=None, offset=0):
        (tmp_path / "toy" / "constants.py").write_text(f"OFFSET = {offset}")
        (tmp_path / "toy" / "callee.py").write_text(CALLEE.format(constant))
        code = (RENAME.format(renamed) if renamed else "") + REPORT
        done = subprocess.run([sys.executable, "-c", code], env=env, text=True, capture_output=True)
        assert done.returncode == 0, done.stderr
        return f"{done.stdout.strip()} {done.stderr.count('cannot cache its compiled code')}"

    return run


@pytest.mark.slow
def test_the_cache_is_used_until_a_callee_or_a_constant_in_another_module_changes(run):
    assert [run(each) for each in (1, 1, 22)] == ["1 0 True 0", "1 1 True 0", "22 0 True 0"]
    assert run(22, offset=100) == "122 0 True 0"


@pytest.mark.slow
def test_a_numba_that_counts_references_and_optimises_elsewhere_still_compiles(run):
    assert run(1, renamed="_nrt|_optimize_final_module") == "1 0 False 0"


@pytest.mark.slow
def test_a_numba_with_another_cache_costs_the_cache_and_never_runs_an_old_callee(run):
    assert [run(each, renamed="_cache") for each in (1, 22)] == ["1 0 True 1", "22 0 True 1"]


def test_a_kernel_that_another_calls_is_compiled_once_whatever_the_constants():
    @kernel
    def twice(x):
        return 2 * x

    assert njit(lambda: twice(1) + twice(2))() == 6
    assert len(twice.inlined.signatures) == 1
    assert not twice.func.signatures
    assert twice(4) == 8
