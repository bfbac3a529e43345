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
data, response, out, seconds, overlap = sys.argv[1:]
stream, inventory = obspy.read(data), obspy.read_inventory(response)
ppsd = PPSD(stream[0].stats, inventory, ppsd_length=float(seconds), overlap=float(overlap))
assert ppsd.add(stream)
ppsd.save_npz(out)
"""
OURS = {"`analyze`": [], "`analyze --fmin 0.005`": ["--fmin", "0.005"]}
# PPSD's windows, in seconds, and their overlap. The last two give as many spectra as we do.
THEIRS = {
    "PPSD with its defaults": ["3600", "0.5"],
    "PPSD on 25.6 s, with no overlap": ["25.6", "0"],
    "PPSD on 1000 s, with no overlap": ["1000", "0"],
}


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

        def each():
            theirs = ["-c", PPSD_SCRIPT, DAY, response, saved]
            return [ours(DAY, flags) for flags in OURS.values()] + [
                process_seconds(*theirs, *window) for window in THEIRS.values()
            ]

        # Whatever has to be compiled is compiled here.
        stream = obspy.read(DAY)
        stream.slice(endtime=stream[0].stats.starttime + 3600).write(hour, "MSEED")
        ours(hour, [])
        seconds = np.median([each() for _ in range(repeats)], axis=0)
    print("| a day at 40 Hz | CPU seconds | over PPSD's defaults |\n|---|---|---|")
    for label, cost in zip(OURS | THEIRS, seconds, strict=True):
        print(f"| {label} | {cost:.1f} | {cost / seconds[len(OURS)]:.1f} |")


if __name__ == "__main__":
    main()
