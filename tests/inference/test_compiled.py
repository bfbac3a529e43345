import os
import subprocess
import sys

CALLEE = """
from streampsd.inference.compiled import kernel
@kernel
def inner():
    return {}
"""
CALLER = """
from streampsd.inference.compiled import kernel
from toy import callee
@kernel
def outer():
    return callee.inner()
"""


def test_the_cache_is_used_until_a_callee_in_another_module_changes(tmp_path):
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy" / "caller.py").write_text(CALLER)

    def value_and_hits(constant):
        (tmp_path / "toy" / "callee.py").write_text(CALLEE.format(constant))
        code = "from toy.caller import outer; print(outer(), len(outer.stats.cache_hits))"
        env = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
        return subprocess.check_output([sys.executable, "-c", code], env=env, text=True).split()

    assert [value_and_hits(each) for each in (1, 1, 22)] == [["1", "0"], ["1", "1"], ["22", "0"]]
