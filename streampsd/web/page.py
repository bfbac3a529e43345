"""The routes of the status page. Those under /api belong to the page and may change with it."""

import asyncio
import json
import math
import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, get_args

from aiohttp import web
from aiohttp.typedefs import Handler

from streampsd.core.errors import InputError, StreampsdError
from streampsd.core.gpstime import parse_time
from streampsd.web.budget import budget_json
from streampsd.web.curves import around, moments
from streampsd.web.distribution import distribution_json
from streampsd.web.freshness import notices, state_of
from streampsd.web.history import Reference, history
from streampsd.web.lines import line_json, lines_json
from streampsd.web.overview import Overview
from streampsd.web.page_data import MonitorView, summary
from streampsd.web.status import Status
from streampsd.web.suspects import suspects
from streampsd.web.wire import Json, When

_STATIC = Path(__file__).with_name("static")
_MOST_SEGMENTS = 10**6
_HEADERS = {
    # Plotly writes inline styles. Nothing may come from another host.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_MOST_STRIPS = 100


class _Query:
    """The fields of a request. A bad one is answered with status 400 and its cause."""

    def __init__(self, request: web.Request) -> None:
        self._fields = request.query
        self.monitors = request.query.getall("monitor", [])

    def text(self, key: str) -> str:
        return self._fields.get(key, "")

    def number(self, key: str, default: float | None = None) -> float:
        if default is not None and key not in self._fields:
            return default
        with suppress(ValueError):
            if math.isfinite(value := float(self.text(key))):
                return value
        raise _bad_request(f"{key} must be a number")

    def times(self, *keys: str) -> list[float | None]:
        try:
            return [parse_time(self.text(key)) if key in self._fields else None for key in keys]
        except InputError as error:
            raise _bad_request(str(error)) from None

    @property
    def when(self) -> When:
        start, end = self.times("start", "end")
        if start is not None and end is not None and start >= end:
            raise _bad_request("the start must be before the end")
        segments = int(self.number("segments")) if "segments" in self._fields else None
        if segments is not None and not 1 <= segments <= _MOST_SEGMENTS:
            raise _bad_request(f"segments must be from 1 to {_MOST_SEGMENTS}")
        return When(start, end, segments)

    @property
    def page(self) -> int:
        return max(int(self.number("page", 0)), 0)

    @property
    def event(self) -> tuple[str, float]:
        return self.text("id"), self.number("gps")

    @property
    def reference(self) -> str:
        if self.text("reference") not in get_args(Reference):
            raise _bad_request(f"reference must be in {', '.join(get_args(Reference))}")
        return self.text("reference")


# The routes about one monitor. Each is called in a thread.
_MONITOR_ROUTES: dict[str, Callable[[MonitorView, _Query], Json | None]] = {
    "stored": lambda view, q: view.stored(q.when, q.text("kind"), q.text("words"), q.page),
    "spectrum": lambda view, q: view.spectrum(q.when),
    "moments": lambda view, q: moments(view.reader, q.times("at", "versus")),
    "history": lambda view, q: view.over_span(history, q.when, q.reference),
    "distribution": lambda view, q: view.over_span(distribution_json, q.when),
    "lines": lambda view, q: lines_json(view.reader, q.when) if view.reader else None,
    "line": lambda view, q: view.over_span(
        line_json, q.when, q.number("id"), q.number("first_gps")
    ),
    "budget": lambda view, q: budget_json(
        view.store, view.name, q.when, q.number("low", 0), q.number("high", math.inf)
    ),
    "event": lambda view, q: view.of_event(around, *q.event),
    "suspects": lambda view, q: view.of_event(suspects, *q.event),
}


class Page:
    """Serves the page of a running daemon, or of a store alone if `status` is None."""

    def __init__(self, store: Path, status: Status | None, threads: Executor) -> None:
        self._store, self._live, self._threads = store, status, threads
        self._overview = Overview(store)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/", _file(_STATIC / "index.html")),
            web.get("/static/plotly.min.js", _file(_plotly_script())),
            *(web.get(f"/static/{path.name}", _file(path)) for path in _STATIC.iterdir()),
            web.get("/api/status", self._status),
            web.get("/api/site", self._site),
            web.get("/api/strips", self._strips),
            web.get(f"/api/{{route:{'|'.join(_MONITOR_ROUTES)}}}", self._monitor),
        ]

    async def _status(self, request: web.Request) -> web.Response:
        """A daemon answers from memory alone, and so even when the disk hangs."""
        now, status = time.time(), self._live
        if status is None:
            return await self._answer(self._stored_status, request.query.get("monitor"))
        monitors = status.monitors
        name = request.query.get("monitor", next(iter(monitors), ""))
        answer = {
            "now": now,
            "demo": status.is_demo,
            "problems": notices(status),
            "monitors": [[name, state_of(monitors[name], now)] for name in sorted(monitors)],
            "monitor": summary(monitors[name], now) if name in monitors else None,
        }
        return web.json_response(answer, headers=_HEADERS)

    def _stored_status(self, name: str | None) -> Json:
        names = self._overview.names()
        return {
            "now": time.time(),
            "store": self._store.absolute().name,
            "problems": [],
            "monitors": [[each, "stored"] for each in names],
            "monitor": {"name": name, "state": "stored", "troubles": []} if name in names else None,
        }

    async def _site(self, request: web.Request) -> web.Response:
        query = _Query(request)
        live = self._live and [replace(monitor) for monitor in self._live.monitors.values()]
        by_size = query.text("order") == "size"
        return await self._answer(self._overview.site, query.when, live, query.page, by_size)

    async def _strips(self, request: web.Request) -> web.Response:
        query = _Query(request)
        names, when = query.monitors[:_MOST_STRIPS], query.when
        if when.start is None or when.end is None:
            raise _bad_request("strips need a start and an end")
        return await self._answer(self._overview.strips, names, when.start, when.end)

    async def _monitor(self, request: web.Request) -> web.Response:
        query, route = _Query(request), _MONITOR_ROUTES[request.match_info["route"]]
        name = query.text("monitor")
        live = self._live.monitors.get(name) if self._live else None
        view = MonitorView(self._store, name, live and replace(live))

        def read() -> Json | None:
            if live is None and name not in self._overview.names():
                raise web.HTTPNotFound(text=f"there is no monitor {name!r}", headers=_HEADERS)
            found = route(view, query)
            damage = view.reader.damage if view.reader else []
            return found and found | {"damage": list(map(str, damage))}

        return await self._answer(read)

    async def _answer(self, read: Callable[..., object], *arguments: Any) -> web.Response:
        """Read and encode an answer in a thread, so that the daemon's loop never waits for it."""

        def encoded() -> str:
            return json.dumps(read(*arguments), separators=(",", ":"), allow_nan=False)

        try:
            text = await asyncio.get_running_loop().run_in_executor(self._threads, encoded)
        except (StreampsdError, OSError) as error:
            raise web.HTTPServiceUnavailable(text=str(error), headers=_HEADERS) from None
        return web.json_response(text=text, headers=_HEADERS)


def _bad_request(cause: str) -> web.HTTPBadRequest:
    return web.HTTPBadRequest(text=cause, headers=_HEADERS)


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
