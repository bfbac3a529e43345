"""The commands and programs that the manual shows."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

from streampsd import config
from streampsd.cli import command_parser, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GLITCH_GPS = 1187008881.39


def blocks(page, language):
    return re.findall(rf"(?s)```(?:{language})\n(.*?)```", page.read_text())


def commands(page, language="sh|console"):
    """The words after `streampsd` in each command of a page."""
    text = "\n".join(blocks(page, language)).replace("\\\n", " ")
    found = re.findall(r"(?m)^(?:\$ )?(?:\S*/)?streampsd (.*)", text)
    return [shlex.split(line, comments=True) for line in found]


def test_every_command_in_the_manual_has_only_real_flags():
    every = [words for page in PAGES for words in commands(page)]
    assert len(every) > 30
    for name, *words in every:
        command_parser(name).parse_args(words)


def test_every_example_of_settings_is_valid(tmp_path):
    """An example may be a fragment, so it is completed with a store, a feed and a monitor."""
    examples = [tomllib.loads(text) for page in PAGES for text in blocks(page, "toml")]
    assert len(examples) > 10
    for example in examples:
        keys = {key: example.pop(key) for key in list(example) if isinstance(example[key], list)}
        feeds = example.setdefault("feeds", {"site": {"kind": "mqtt", "url": "mqtt://127.0.0.1"}})
        example.setdefault("monitors", {"m": {"feed": next(iter(feeds)), "channel": "x", **keys}})
        config.parse({"store": {"path": "psd.zarr"}} | example, tmp_path)


def test_every_benchmark_that_the_manual_names_exists():
    text = "\n".join(page.read_text() for page in PAGES)
    scripts = {path.stem for path in (ROOT / "benchmarks").glob("*.py")}
    assert set(re.findall(r"-m benchmarks\.([a-z_]+)", text)) <= scripts


def test_the_program_in_the_readme_gives_the_level_of_white_noise():
    names = {}
    exec(blocks(ROOT / "README.md", "python")[0], names)
    assert np.median(names["median"]) == pytest.approx(2 / 256, rel=0.1)


@pytest.mark.slow
def test_the_detectors_page_runs_and_so_do_the_exports_for_pipelines(
    real_data, tmp_path, monkeypatch, capsys
):
    pytest.importorskip("gwpy")
    monkeypatch.chdir(tmp_path)
    shutil.copy(real_data / "strain" / "L-L1_GWOSC_4KHZ_R1-1187008867-32.hdf5", ".")
    shutil.copy(real_data / "strain" / "H-H1_LOSC_4_V2-1126259446-32.hdf5", ".")
    pages = detector, results = [ROOT / "docs" / name for name in ("detector.md", "results.md")]
    exports = [words for words in commands(results) if words[0] == "export"]
    for words in [words for words in commands(detector) if words[0] != "replay"] + exports:
        assert main(words) == 0, words
    printed, names = capsys.readouterr().out, {}
    for line in re.findall(r"(?m)^(?:Monitor l1|  Events|  4096 Hz).*", detector.read_text()):
        assert line in printed
    for program in [each for page in pages for each in blocks(page, "python")]:
        if "pycbc" not in program:
            exec(program, names)
    assert (names["low"] < names["high"]).all() and len(names["transients"]) == 1
    assert GLITCH_GPS in names["glitches"].active
    (alarm,) = names["alarms"]
    assert alarm.kind == "change" and alarm.gps == pytest.approx(1187008867 + 24, abs=1.5)
    chirp = names["chirp"]
    assert chirp.times.value[chirp.value.argmax()] == pytest.approx(1126259462.42, abs=0.01)
    assert names["likelihood"].noise_log_likelihood() == pytest.approx(-6321, rel=0.1)


@pytest.mark.slow
def test_the_pump_has_its_velocity_and_its_bearing_is_heard(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page, names = ROOT / "docs" / "machine.md", {}
    make, read = blocks(page, "python")
    exec(make, names)
    for words in commands(page, "console"):
        assert main(words) == 0, words
    exec(read, names)
    np.testing.assert_allclose(names["overall_mm_s"][5:], 2, rtol=0.05)
    printed = capsys.readouterr().out
    for line in re.findall(
        r"(?m)^(?:Time|  Events|  3200 Hz|  In |.*  change  ).*", page.read_text()
    ):
        assert line.removesuffix("...") in printed
    grew = re.search(r"\+([\d.]+) s .* a line grew at 24\.[67]", printed)
    tripped = re.search(r"\+([\d.]+) s .* limit 'overall'", printed)
    assert float(grew[1]) < float(tripped[1]) == pytest.approx(147.5, abs=8)
