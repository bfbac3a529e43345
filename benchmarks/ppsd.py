"""The median level of two real stations, against ObsPy's PPSD with its default hour-long windows.

python -m benchmarks.ppsd FOLDER, where the folder holds the KAPI files.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from testbed.ppsd import differences, obspy_data


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    stations = {
        "ANMO": (obspy_data() / "IUANMO.seed", obspy_data() / "IUANMO.xml"),
        "KAPI": (folder / "II.KAPI.00.BHZ.mseed", folder / "RESP.II.KAPI.00.BHZ"),
    }
    warnings.simplefilter("ignore")
    print("| station | smoothing, octaves | periods | mean, dB | worst, dB | at |")
    print("|---|---|---|---|---|---|")
    for name, (data, response) in stations.items():
        with tempfile.TemporaryDirectory() as scratch:
            store = Path(scratch) / "psd.zarr"
            words = ["analyze", data, "--response", response, "--fmin", "0.005", "--out", store]
            subprocess.run(
                [sys.executable, "-m", "streampsd", *words], check=True, stdout=sys.stderr
            )
            for octaves, same_band in ((1.0, True), (0.25, True), (1.0, False)):
                periods, gaps = differences(store, data, response, octaves, same_band)
                worst = np.argmax(np.abs(gaps))
                print(
                    f"| {name} | {octaves:g}{'' if same_band else ', PPSD to Nyquist'} | "
                    f"{periods[0]:.3g} to {periods[-1]:.3g} s "
                    f"| {gaps.mean():+.2f} | {gaps[worst]:+.2f} | {periods[worst]:.3g} s |"
                )
                if abs(gaps[worst]) > 2 and same_band:
                    _, gaps = differences(store, data, response, octaves, seconds=1000)
                    print(f"With PPSD on windows of 1000 s, that is {gaps[worst]:+.2f} dB.")


if __name__ == "__main__":
    main()
