"""GWOSC's HDF5 files, and a server on loopback that speaks version 2 of its API."""

import json
from urllib.parse import parse_qs

import h5py
import numpy as np

from testbed.archives import Archive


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


class Gwosc(Archive):
    """It serves one run of H1 at 4096 Hz, and events."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.spans, self.events = folder, [], {}

    def publish_event(self, event_gps, gps, samples):
        seconds = len(samples) // 4096
        name = f"H-H1_GWOSC_4KHZ_R1-{gps}-{seconds}.hdf5"
        write_gwosc(self.folder / name, gps, samples)
        url = f"{self.url}/archive/{name}"
        self.events[event_gps] = {"gps_start": gps, "duration": seconds, "download_url": url}

    def publish(self, gps, samples, quality=None):
        seconds = len(samples) // 4096
        name = f"H-H1_GWOSC_O9_4KHZ_R1-{gps}-{seconds}.hdf5"
        write_gwosc(self.folder / name, gps, samples, quality=quality)
        self.spans.append((gps, gps + seconds, name))
        return self.folder / name

    def _answer(self, address):
        query = {key: values[0] for key, values in parse_qs(address.query).items()}
        if address.path.startswith("/archive/"):
            file = self.folder / address.path.split("/")[-1]
            return (200, file.read_bytes()) if file.exists() else (404, b"")
        if address.path == "/api/v2/runs":
            results = [{"name": "O9", "detectors": ["H1"], "gps_start": 0, "gps_end": 2**32}]
        elif address.path == "/api/v2/event-versions":
            results = [
                {"shortName": f"GW{gps}-v1", "gps": gps, "version": 1, "detectors": ["H1"]}
                | {"catalog": "GWTC"}
                for gps in self.events
                if float(query["min-gps-time"]) <= gps <= float(query["max-gps-time"])
            ]
        elif address.path.startswith("/api/v2/event-versions/GW"):
            results = [self.events[int(address.path.split("/GW")[1].partition("-")[0])]]
        elif address.path == "/api/v2/runs/O9/strain-files":
            results = [
                {"gps_start": start, "detector": "H1", "hdf5_url": f"{self.url}/archive/{name}"}
                for start, end, name in sorted(self.spans)
                if start < int(query["stop"]) and end > int(query["start"])
            ]
        else:
            return 404, b""
        return 200, json.dumps({"num_pages": 1, "next": None, "results": results}).encode()
