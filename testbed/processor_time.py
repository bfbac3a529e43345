"""The CPU time of whole processes."""

import resource
import subprocess
import sys


def process_seconds(*arguments):
    """Runs Python with these arguments. The time includes that of the children it waits for."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
