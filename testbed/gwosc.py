"""GWOSC's HDF5 files, and a server on loopback that speaks version 2 of its API."""

import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from urllib.parse import parse_qs, urlsplit

import h5py
import numpy as np


def write_gwosc(path, gps, samples, rate=4096, quality=None, detector="H1"):
    seconds = len(samples) // rate
    quality = np.full(seconds, 127) if quality is None else quality
    with h5py.File(path, "w") as file:
        file["meta/Detector"] = detector
        file["quality/simple/DQDescriptions"] = [f"test {bit}".encode() for bit in range(7)]
        for name, values, step in (
            ("strain/Strain", samples, 1 / rate),
            ("quality/simple/DQmask", np.asarray(quality, np.uint32), 1.0),
            ("quality/injections/Injmask", np.full(seconds, 31, np.uint32), 1.0),
        ):
            dataset = file.create_dataset(name, data=values)
            dataset.attrs.update(Xstart=gps, Xspacing=step, Xunits="second", Yunits="")
    return path


class Gwosc:
    """One run of H1 at 4096 Hz. While `broken` is set, paths that start with it fail."""

    def __init__(self, folder):
        self.folder, self.spans, self.broken = folder, [], None
        archive = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                status, body = archive._answer(urlsplit(self.path))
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
        self._server.shutdown()
        self._server.server_close()

    def publish(self, gps, samples, quality=None):
        seconds = len(samples) // 4096
        name = f"H-H1_GWOSC_O9_4KHZ_R1-{gps}-{seconds}.hdf5"
        write_gwosc(self.folder / name, gps, samples, quality=quality)
        self.spans.append((gps, gps + seconds, name))

    def _answer(self, address):
        if self.broken and address.path.startswith(self.broken):
            return 403, b""
        query = {key: values[0] for key, values in parse_qs(address.query).items()}
        if address.path.startswith("/archive/"):
            return 200, (self.folder / address.path.split("/")[-1]).read_bytes()
        if address.path == "/api/v2/runs":
            results = [{"name": "O9", "detectors": ["H1"], "gps_start": 0, "gps_end": 2**32}]
        elif address.path == "/api/v2/event-versions":
            results = []
        elif address.path == "/api/v2/runs/O9/strain-files":
            results = [
                {"gps_start": start, "detector": "H1", "hdf5_url": f"{self.url}/archive/{name}"}
                for start, end, name in sorted(self.spans)
                if start < int(query["stop"]) and end > int(query["start"])
            ]
        else:
            return 404, b""
        return 200, json.dumps({"num_pages": 1, "next": None, "results": results}).encode()
