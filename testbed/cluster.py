"""A real Dask scheduler and workers on loopback, each a process that can be killed."""

import os
import subprocess
import sys
from pathlib import Path

from testbed.certificates import certificate
from testbed.programs import free_port

_SCHEDULER = """
import asyncio, sys, distributed
async def main():
    options = {"host": "127.0.0.1", "port": int(sys.argv[1]), "dashboard_address": "127.0.0.1:0"}
    options["protocol"] = sys.argv[2]
    async with distributed.Scheduler(dashboard=False, **options) as scheduler:
        await scheduler.finished()
asyncio.run(main())
"""
_WORKER = """
import asyncio, sys, distributed
async def main():
    options = {"host": "127.0.0.1", "nthreads": 1, "dashboard_address": "127.0.0.1:0"}
    async with distributed.Worker(sys.argv[1], local_directory=sys.argv[2], **options) as worker:
        await worker.finished()
asyncio.run(main())
"""


class Cluster:
    """Nothing runs until it is asked for. All is killed at the end of a `with` block."""

    def __init__(self, folder, tls=False):
        self._folder = Path(folder)
        self._port = free_port()
        self._processes = []
        self.address = f"{'tls' if tls else 'tcp'}://127.0.0.1:{self._port}"
        self._environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])}
        if tls:
            self.ca_file, self.key_file = certificate(self._folder)
            files = {"TLS__CA_FILE": self.ca_file, "REQUIRE_ENCRYPTION": True}
            for role in ("SCHEDULER", "WORKER"):
                files |= {f"TLS__{role}__CERT": self.ca_file, f"TLS__{role}__KEY": self.key_file}
            for key, value in files.items():
                self._environment[f"DASK_DISTRIBUTED__COMM__{key}"] = str(value)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def start_scheduler(self):
        return self._start(_SCHEDULER, str(self._port), self.address.partition(":")[0])

    def start_worker(self):
        return self._start(_WORKER, self.address, self._folder)

    def kill(self):
        for process in self._processes:
            process.kill()
            process.wait()

    def _start(self, *arguments):
        with (self._folder / "dask.log").open("a") as log:
            command = [sys.executable, "-c", *arguments]
            self._processes.append(subprocess.Popen(command, stderr=log, env=self._environment))
        return self._processes[-1]
