"""Stand-ins for the servers of detector data, which the real clients can talk to."""

import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.machinery import ModuleSpec
from threading import Event, Thread
from types import ModuleType, SimpleNamespace
from urllib.parse import urlsplit

import numpy as np


class Archive:
    """It serves HTTP on loopback.

    While `broken` is set, paths that start with it get `status`, or no answer if that is None.
    """

    def __init__(self):
        self.broken, self.status, self.asked = None, 403, []
        self._closed = Event()
        archive = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                address = urlsplit(self.path)
                archive.asked.append(address.path)
                if not (archive.broken and address.path.startswith(archive.broken)):
                    status, body = archive._answer(address)
                elif archive.status is None:
                    archive._closed.wait()
                    return
                else:
                    status, body = archive.status, b""
                self.send_response(status)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._closed.set()
        self._server.shutdown()
        self._server.server_close()


class Datafind(Archive):
    """It speaks version 1 of the datafind API, and lists the frame files in `paths`."""

    def __init__(self):
        super().__init__()
        self.paths = []

    def _answer(self, address):
        words = address.path.removesuffix(".json").partition("/gwf/")[2].split("/")
        files = [(path, *path.stem.split("-")[1:]) for path in self.paths]
        if len(words) == 1:
            return 200, json.dumps(sorted({kind for _, kind, _, _ in files})).encode()
        start, end = map(int, words[2].split(","))
        urls = [
            f"file://localhost{path}"
            for path, kind, gps, seconds in files
            if kind == words[1] and int(gps) < end and int(gps) + int(seconds) > start
        ]
        return 200, json.dumps(urls).encode()


def nds2_client(rate, fetch):
    """Makes a module for gwpy to use as `nds2`, which cannot be installed from PyPI.

    `fetch(start, end)` gives the samples, or None for an empty reply. Import gwpy first.
    """

    class Connection:
        def __init__(self, host, port=None):
            self.get_host, self.get_protocol = lambda: host, lambda: 2
            self.current_epoch = lambda: SimpleNamespace(gps_start=0, gps_stop=2**31)
            self.set_epoch = lambda *_: True

        def find_channels(self, name, *_):
            described = {"signal_units": "", "channel_type": 2, "data_type": 16}
            self.channel = SimpleNamespace(name=name, sample_rate=rate, **described)
            self.channel.channel_type_to_string = lambda _: "raw"
            return [self.channel]

        def iterate(self, start, end, names):
            if (samples := fetch(start, end)) is not None:
                buffer = SimpleNamespace(channel=self.channel, name=names[0], length=len(samples))
                vars(buffer).update(gps_seconds=start, gps_nanoseconds=0, data=np.array(samples))
                vars(buffer).update(signal_slope=1.0, signal_offset=0.0)
                yield [buffer]

    module = ModuleType("nds2")
    module.__spec__, module.connection = ModuleSpec("nds2", None), Connection
    module.channel = type("channel", (), {})
    return module
