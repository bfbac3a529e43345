"""Draws the manual's pictures with the commands that it shows: python -m docs.pictures FOLDER

The folder holds the public records that the tests read.
"""

import argparse
import shutil
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from playwright.sync_api import expect

from streampsd.cli import main
from streampsd.demo.simulator import Glitch, Simulator, Step
from testbed.browser import chromium
from testbed.ppsd import obspy_data
from testbed.statuses import serving

_DOCS = Path(__file__).parent.resolve()


def _run(command: str) -> None:
    if status := main(command.split()):
        raise SystemExit(status)


def noise(data: Path) -> None:
    """A day of a very quiet vault, with a large earthquake."""
    shutil.copy(data / "long" / "sensors" / "IU.ANMO.00.BHZ.2025.122.mseed", "day.mseed")
    _run("analyze day.mseed --fmin 0.005 --name anmo --out psd.zarr")
    _run("plot psd.zarr --out noise.png")


def seismic(_: Path) -> None:
    for name in ("IUANMO.seed", "IUANMO.xml"):
        shutil.copy(obspy_data() / name, name)
    _run("analyze IUANMO.seed --response IUANMO.xml --fmin 0.005 --out anmo.zarr")
    _run("plot anmo.zarr --seismic --out seismic.png")


def plot(_: Path) -> None:
    """A simulated detector with a glitch, a change, a gap, and the change's return."""
    rate, steps = 4096, [Step(200, 1.5, 100, 300), Step(420, 1 / 1.5, 100, 300)]
    samples = Simulator(rate, steps=steps, glitches=[Glitch(90, 60)]).read(600 * rate)
    samples[300 * rate : 330 * rate] = np.nan
    np.save("h1.npy", samples)
    strain = "--set strain=true --set unit=strain"
    _run(f"analyze h1.npy --rate {rate} --start 1400000000 --name h1 {strain} --out psd.zarr")
    _run("events psd.zarr")
    _run("plot psd.zarr --out plot.png")


def status_page(data: Path) -> None:
    """A morning of three components, up to a large earthquake."""
    days = [f"IU.ANMO.00.{axis}.2025.122.mseed" for axis in ("BH1", "BH2", "BHZ")]
    for day in days:
        shutil.copy(data / "long" / "sensors" / day, day)
    _run(f"analyze {' '.join(days)} --channel * --out anmo.zarr")
    with serving(Path("anmo.zarr")) as url, chromium() as browser:
        page = browser.new_page(viewport={"width": 1920, "height": 1080})
        page.goto(f"{url}/?start=2025-05-02T06:00:00Z&end=2025-05-02T13:28:00Z")
        expect(page.locator("#board .lanes").last).to_contain_text("Hz")
        expect(page.locator("#incidents .card").first).to_be_visible()
        page.screenshot(path="status-page.png")


_PICTURES = {"noise": noise, "seismic": seismic, "plot": plot, "status-page": status_page}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=_PICTURES, default=list(_PICTURES))
    args = parser.parse_args()
    folder = args.folder.resolve()
    for picture in args.only:
        with TemporaryDirectory() as scratch, chdir(scratch):
            _PICTURES[picture](folder)
            shutil.copy(f"{picture}.png", _DOCS)
