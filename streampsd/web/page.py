"""The routes of the status page. Those under /api belong to the page and may change with it."""

import asyncio
import json
import math
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, get_args

from aiohttp import web
from aiohttp.typedefs import Handler

from streampsd.core.errors import StreampsdError
from streampsd.web.freshness import problems, state_of
from streampsd.web.page_data import MonitorView, Reference
from streampsd.web.status import Status

_STATIC = Path(__file__).with_name("static")
_MOST_SEGMENTS = 10**6
_HEADERS = {
    # Plotly writes inline styles. Nothing may come from another host.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


@dataclass(frozen=True)
class Page:
    status: Status
    threads: Executor

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/", _file(_STATIC / "index.html")),
            web.get("/static/plotly.min.js", _file(_plotly_script())),
            *(web.get(f"/static/{path.name}", _file(path)) for path in _STATIC.iterdir()),
            web.get("/api/status", self._status),
            web.get("/api/stored", self._stored),
            web.get("/api/spectrum", self._spectrum),
            web.get("/api/history", self._history),
            web.get("/api/event", self._event),
        ]

    async def _status(self, request: web.Request) -> web.Response:
        """From memory alone, so that it answers even when the disk hangs."""
        now, monitors = time.time(), self.status.monitors
        name = request.query.get("monitor", next(iter(monitors), ""))
        chosen = MonitorView(self.status.store, monitors[name]) if name in monitors else None
        answer = {
            "now": now,
            "problems": problems(self.status),
            "monitors": [[name, state_of(monitors[name], now)] for name in sorted(monitors)],
            "monitor": chosen and chosen.summary(now),
        }
        return web.json_response(answer, headers=_HEADERS)

    async def _stored(self, request: web.Request) -> web.Response:
        return await self._answer(self._view(request).stored)

    async def _spectrum(self, request: web.Request) -> web.Response:
        return await self._answer(self._view(request).spectrum)

    async def _history(self, request: web.Request) -> web.Response:
        segments, reference = _number(request, "segments"), request.query.get("reference")
        if not 1 <= segments <= _MOST_SEGMENTS:
            raise web.HTTPBadRequest(text=f"segments must be from 1 to {_MOST_SEGMENTS}")
        if reference not in get_args(Reference):
            raise web.HTTPBadRequest(text=f"reference must be in {', '.join(get_args(Reference))}")
        return await self._answer(self._view(request).history, int(segments), reference)

    async def _event(self, request: web.Request) -> web.Response:
        event_id, gps = request.query.get("id", ""), _number(request, "gps")
        return await self._answer(self._view(request).around, event_id, gps)

    def _view(self, request: web.Request) -> MonitorView:
        name = request.query.get("monitor", "")
        if name not in self.status.monitors:
            raise web.HTTPNotFound(text=f"there is no monitor {name!r}", headers=_HEADERS)
        return MonitorView(self.status.store, replace(self.status.monitors[name]))

    async def _answer(self, read: Callable[..., object], *arguments: Any) -> web.Response:
        def encoded() -> str:
            return json.dumps(read(*arguments), separators=(",", ":"), allow_nan=False)

        try:
            text = await asyncio.get_running_loop().run_in_executor(self.threads, encoded)
        except (StreampsdError, OSError) as error:
            raise web.HTTPServiceUnavailable(text=str(error), headers=_HEADERS) from None
        return web.json_response(text=text, headers=_HEADERS)


def _number(request: web.Request, key: str) -> float:
    try:
        value = float(request.query.get(key, ""))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise web.HTTPBadRequest(text=f"{key} must be a number")
    return value


def _file(path: Path) -> Handler:
    async def send(_: web.Request) -> web.StreamResponse:
        return web.FileResponse(path, headers=_HEADERS)

    return send


def _plotly_script() -> Path:
    """Found without importing the package, which the daemon has no other use for."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise StreampsdError("the status page needs the plotly package")
    return Path(spec.origin).with_name("package_data") / "plotly.min.js"
