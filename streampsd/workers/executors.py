"""Where steps run: in local processes or on a Dask cluster."""

import os
from pathlib import Path

from streampsd.core.errors import InputError
from streampsd.workers.pool import WorkerPool
from streampsd.workers.processes import ProcessPool

_CLUSTER_SLOTS = 32


def open_executor(
    workers: int | None = None, address: str | None = None, **certificates: Path | None
) -> WorkerPool:
    """Opens local processes, one a core by default, or the Dask scheduler at `address`.

    On a cluster, `workers` is the most calls in flight, and `certificates` are the
    `ca_file`, `cert_file` and `key_file` of a tls:// address.
    """
    if address is None:
        return ProcessPool(workers or _cores())
    try:
        from streampsd.workers.cluster import ClusterPool
    except ModuleNotFoundError as error:
        raise InputError(
            f"a Dask cluster needs {error.name}: pip install 'streampsd[dask]'"
        ) from None
    return ClusterPool(address, workers or _CLUSTER_SLOTS, **certificates)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
