"""The HTTP server and its routes."""

import asyncio
import os
import signal
import socket
import sys
import time
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from aiohttp import web
from aiohttp.typedefs import Handler

from streampsd.core.errors import StreampsdError
from streampsd.web.freshness import problems
from streampsd.web.hosts import is_allowed, is_loopback
from streampsd.web.metrics import exposition
from streampsd.web.page import Page
from streampsd.web.status import Status

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
# This is longer than Prometheus's default of a minute between scrapes.
_IDLE_SECONDS = 75.0
# While a view computes, each of the daemon's threads waits this long for Python's lock whenever it
# wakes. A row wakes them about ten times, and Python's default is 5 ms.
_SWITCH_SECONDS = 0.0005
# Scrapers and probes reach these through tunnels and proxies, under names of their own.
_ANY_HOST_ROUTES = ("/metrics", "/healthz", "/readyz")


class Address(NamedTuple):
    host: str
    port: int

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"http://{host}:{self.port}"


@asynccontextmanager
async def serve(
    source: Status | Path, host: str, port: int, allowed_hosts: Sequence[str] = ()
) -> AsyncIterator[Address]:
    """Answers requests while the block runs, about a daemon or about a store alone.

    Port 0 takes any free port. On loopback, the page answers only to loopback names, to `host`
    and to `allowed_hosts`.
    """
    sys.setswitchinterval(_SWITCH_SECONDS)
    routes = _Routes(source, [host, *allowed_hosts])
    runner = web.AppRunner(
        routes.application(),
        access_log=None,
        shutdown_timeout=1,
        handler_cancellation=True,
        keepalive_timeout=_IDLE_SECONDS,
    )
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            known = error.errno and not isinstance(error, socket.gaierror)
            cause = os.strerror(error.errno or 0) if known else error.strerror or str(error)
            raise StreampsdError(
                f"cannot listen on {host}:{port}: {cause.lower()}; "
                "choose another address with [http] listen or --listen"
            ) from None
        routes.checks_host = all(is_loopback(address[0]) for address in runner.addresses)
        yield Address(*runner.addresses[0][:2])
    finally:
        await runner.cleanup()
        routes.close()


async def serve_until_stopped(
    store: Path, host: str, port: int, allowed_hosts: Sequence[str], say: Callable[[str], None]
) -> None:
    """Serve the page of a store until SIGINT or SIGTERM."""
    stopped = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stopped.set)
    async with serve(store, host, port, allowed_hosts) as bound:
        say(f"Status page: {bound.url}")
        say(f"It changes no row or event in {store}, but saves missing summaries. Ctrl-C stops.")
        await stopped.wait()


class _Routes:
    def __init__(self, source: Status | Path, allowed_hosts: list[str]) -> None:
        self._source, self._allowed_hosts = source, allowed_hosts
        self.checks_host = True
        # With separate threads, a slow page delays no scrape, and neither delays the journal.
        self._scrapes = ThreadPoolExecutor(1, "scrape")
        self._pages = ThreadPoolExecutor(2, "page")

    def application(self) -> web.Application:
        app = web.Application(middlewares=[self._check_host])
        app.router.add_get("/healthz", self._healthz)
        if isinstance(self._source, Status):
            app.router.add_get("/readyz", partial(self._readyz, self._source))
            app.router.add_get("/metrics", partial(self._metrics, self._source))
            page = Page(self._source.store, self._source, self._pages)
        else:
            page = Page(self._source, None, self._pages)
        app.add_routes(page.routes())
        return app

    def close(self) -> None:
        for threads in (self._scrapes, self._pages):
            threads.shutdown(wait=False, cancel_futures=True)

    @web.middleware
    async def _check_host(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        # A browser always sends the header.
        host = request.headers.get("Host", "localhost")
        checked = self.checks_host and request.path not in _ANY_HOST_ROUTES
        if checked and not is_allowed(host, self._allowed_hosts):
            raise web.HTTPForbidden(
                text=f"This page listens on loopback, and does not answer to {host!r}. To allow "
                "that name, list it in [http] allowed_hosts, or give 'serve' --allow-host.\n"
            )
        return await handler(request)

    async def _healthz(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _readyz(self, status: Status, _: web.Request) -> web.Response:
        if status.ready:
            return web.Response(text="ready\n")
        return web.Response(status=503, text="\n".join(problems(status)) + "\n")

    async def _metrics(self, status: Status, _: web.Request) -> web.Response:
        body = await asyncio.get_running_loop().run_in_executor(
            self._scrapes, exposition, _snapshot(status), time.time()
        )
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})


def _snapshot(status: Status) -> Status:
    """A copy that a thread can read while the daemon goes on."""
    return replace(
        status,
        monitors={
            name: replace(monitor, events=monitor.events.copy())
            for name, monitor in status.monitors.items()
        },
        feeds_ready=dict(status.feeds_ready),
        rejected=status.rejected.copy(),
    )
