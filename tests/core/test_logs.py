import json
import shlex
import subprocess
import sys

SCRIPT = r"""
import logging, sys
from streampsd.core import logs
logs.configure("info", sys.argv[1])
logging.getLogger("aiohttp").info("a library's chatter")
logging.getLogger("streampsd.x").debug("detail")
logging.getLogger("streampsd.x").info("two words", extra={"monitor": "a\nlevel=error", "rows": 3})
"""


def the_line(form):
    done = subprocess.run([sys.executable, "-c", SCRIPT, form], capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    return line


def test_text_is_pairs_that_a_name_cannot_break():
    time, *pairs = shlex.split(the_line("text"))
    assert time.startswith("time=20") and time.endswith("Z")
    assert pairs == ["level=info", "message=two words", r"monitor=a\nlevel=error", "rows=3"]


def test_json_keeps_the_types():
    entry = json.loads(the_line("json"))
    assert (entry["monitor"], entry["rows"], entry["level"]) == ("a\nlevel=error", 3, "info")
