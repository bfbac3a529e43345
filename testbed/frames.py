"""Frame files for tests. As a program, it drops them into a directory as a site does."""

import sys
from pathlib import Path

import lal
import lalframe
import numpy as np

GPS = 1400000000
RATE = 256
STRAIN, AUX, STATE = "H1:GDS-CALIB_STRAIN", "H1:PEM-SEIS_X_DQ", "H1:GDS-CALIB_STATE_VECTOR"
NOT_OBSERVING = range(5, 7)

_TYPES = {"float64": "REAL8", "float32": "REAL4", "int32": "INT4", "uint32": "UINT4"}


def write_gwf(path, gps, seconds, channels):
    """One frame, with each channel's rate following from its length."""
    epoch = lal.LIGOTimeGPS(gps)
    frame = lalframe.FrameNew(epoch, seconds, "test", 0, 0, 0)
    for name, samples in channels.items():
        kind, count = _TYPES[samples.dtype.name], len(samples)
        create = getattr(lal, f"Create{kind}TimeSeries")
        series = create(name, epoch, 0, seconds / count, lal.DimensionlessUnit, count)
        series.data.data[:] = samples
        getattr(lalframe, f"FrameAdd{kind}TimeSeriesProcData")(frame, series)
    lalframe.FrameWrite(frame, str(path))
    return path


def strain(second):
    return 1e-21 * np.random.default_rng(second).standard_normal(RATE)


def frame_name(second, stream="H-H1_llhoft"):
    return f"{stream}-{GPS + second}-1.gwf"


def write_second(path, second):
    state = np.full(16, 1 if second in NOT_OBSERVING else 7, np.uint32)
    aux = (strain(second)[:64] * 1e21).astype(np.float32)
    return write_gwf(path, GPS + second, 1, {STRAIN: strain(second), AUX: aux, STATE: state})


def _main(folder):
    """Each line of input is `whole N`, `half N` or `rest N`, and is answered when done."""
    rests = {}  # A frame holds the time of writing, so both halves must come from one copy.
    for line in sys.stdin:
        what, second = line.split()[0], int(line.split()[1])
        scratch, target = folder.parent / "scratch.gwf", folder / frame_name(second)
        if what == "whole":
            write_second(scratch, second).rename(target)
        elif what == "half":
            data = write_second(scratch, second).read_bytes()
            target.write_bytes(data[: len(data) // 2])
            rests[second] = data[len(data) // 2 :]
        else:
            with target.open("ab") as file:
                file.write(rests.pop(second))
        print("done", flush=True)


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
