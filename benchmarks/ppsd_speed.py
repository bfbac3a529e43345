"""The CPU time of `analyze` on a real day at 40 Hz, beside that of a script with ObsPy's PPSD.

Each is a whole process, which reads the miniSEED file and a StationXML and saves its result.
"""

import argparse
import shutil
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import obspy

from testbed.processor_time import process_seconds
from testbed.records import DATA

DAY = DATA / "long" / "sensors" / "IU.ANMO.00.BHZ.2025.121.mseed"
PPSD_SCRIPT = """
import sys
import obspy
from obspy.signal import PPSD
data, response, out, seconds = sys.argv[1:]
stream, inventory = obspy.read(data), obspy.read_inventory(response)
ppsd = PPSD(stream[0].stats, inventory, ppsd_length=float(seconds), overlap=0)
assert ppsd.add(stream)
ppsd.save_npz(out)
"""
SEGMENTS = {"25.6": [], "1000": ["--fmin", "0.005"]}
"""Each length in seconds, and the flags with which `analyze` takes it. Segments do not overlap."""


def write_response(path):
    """The full response of ANMO's other sensor at 40 Hz, which ObsPy ships, under our day's name.

    The levels are then wrong, and the cost is right.
    """
    shipped = files("obspy.core") / "tests" / "data" / "IRIS_single_channel_with_response.xml"
    inventory = obspy.read_inventory(shipped)
    inventory[0][0][0].location_code = "00"
    inventory.write(path, "STATIONXML")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="of which the median is given")
    repeats = parser.parse_args().repeats
    with TemporaryDirectory() as scratch:
        response, hour = Path(scratch, "station.xml"), Path(scratch, "hour.mseed")
        store, saved = Path(scratch, "psd.zarr"), Path(scratch, "ppsd.npz")
        write_response(response)

        def ours(data, flags):
            shutil.rmtree(store, ignore_errors=True)
            words = ["analyze", data, "--response", response, "--out", store, *flags]
            return process_seconds("-m", "streampsd", *words)

        # Whatever has to be compiled is compiled here.
        stream = obspy.read(DAY)
        stream.slice(endtime=stream[0].stats.starttime + 3600).write(hour, "MSEED")
        ours(hour, [])
        print("| segments | `analyze`, CPU seconds | PPSD | ratio |\n|---|---|---|---|")
        for length, flags in SEGMENTS.items():
            ppsd = ["-c", PPSD_SCRIPT, DAY, response, saved, length]
            pairs = [(ours(DAY, flags), process_seconds(*ppsd)) for _ in range(repeats)]
            mine, theirs = np.median(pairs, axis=0)
            print(f"| {length} s | {mine:.1f} | {theirs:.1f} | {mine / theirs:.1f} |", flush=True)


if __name__ == "__main__":
    main()
