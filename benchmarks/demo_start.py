"""Wall-clock time to the demo's status page and first spectra, with Numba's cache cold and warm.

The demo runs in real time, so the first segment takes 4 s to arrive. That one needs no sampler, so
only the last column holds all of the compilation.
"""

import os
import subprocess
import sys
import time
from tempfile import TemporaryDirectory

from testbed.programs import free_port

# The words of the line that marks each moment.
MARKS = {
    "status page": ("Status page",),
    "first spectrum": ("ASD at",),
    "all 12 s analysed, by both engines": ("Found by",),
}


def start(cache):
    """Seconds to each mark. The demo runs to its end, so that all it needs is cached after."""
    command = [sys.executable, "-m", "streampsd", "demo", "--duration", "12"]
    command += ["--listen", f"127.0.0.1:{free_port()}"]
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    began, seconds = time.perf_counter(), {}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as demo:
        for line in demo.stdout:
            for mark, words in MARKS.items():
                if all(word in line for word in words):
                    seconds.setdefault(mark, time.perf_counter() - began)
    if demo.returncode or seconds.keys() != MARKS.keys():
        sys.exit(f"The demo ended with {demo.returncode}, and reached only {list(seconds)}")
    return [seconds[mark] for mark in MARKS]


def main():
    print("| cache |", " | ".join(MARKS), "|\n|---|" + "---|" * len(MARKS))
    with TemporaryDirectory() as cache:
        for label in ("cold", "warm"):
            print(f"| {label} |", *(f"{each:.1f} s |" for each in start(cache)), flush=True)


if __name__ == "__main__":
    main()
