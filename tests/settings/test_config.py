import re
from pathlib import Path
from typing import get_args

import pytest

from streampsd import config
from streampsd.cli import main
from streampsd.conditioning.plan import plan_for
from streampsd.feeds import registry
from streampsd.settings.analysis import Analysis, SettingsTable

ROOT = Path(__file__).parents[2]
SMALLEST = """\
[store]
path = "psd.zarr"

[http]
listen = "127.0.0.1:9714"

[feeds.site]
kind = "mqtt"
url = "mqtt://127.0.0.1:1883"

[monitors.h1]
feed = "site"
channel = "H1:GDS-CALIB_STRAIN"
"""
URL = 'url = "mqtt://127.0.0.1:1883"'
CHANNEL = 'channel = "H1:GDS-CALIB_STRAIN"'


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        path = tmp_path / "settings.toml"
        path.write_bytes(text.encode(encoding))
        return path

    return save


def test_the_smallest_file(saved, tmp_path):
    settings = config.load(saved(SMALLEST))
    assert settings.store.path == tmp_path / "psd.zarr"
    assert (settings.http.host, settings.http.port) == ("127.0.0.1", 9714)
    assert settings.monitors["h1"].analysis == Analysis()


def test_http_stays_on_loopback_unless_told(saved):
    assert config.load(saved(re.sub(r"\[http\]\n.*", "", SMALLEST))).http.host == "127.0.0.1"
    assert config.load(saved(SMALLEST.replace("127.0.0.1:9714", "[::1]:80"))).http.host == "::1"


def test_paths_start_from_the_file_and_not_from_where_we_stand(saved, tmp_path, monkeypatch):
    saved(SMALLEST.replace(URL, f'{URL}\nusername = "me"\npassword_file = "keys/mqtt"'))
    monkeypatch.chdir(tmp_path.parent)
    settings = config.load(f"{tmp_path.name}/settings.toml")
    assert settings.feeds["site"].password_file == tmp_path / "keys" / "mqtt"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_unicode_as_editors_save_it(saved, encoding, newline):
    text = f'{SMALLEST}unit = "µm/s²"\n'
    assert config.load(saved(text.replace("\n", newline), encoding)) == config.load(saved(text))


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1252", "Größe"), ("cp1251", "шум"), ("shift_jis", "雑音")]
)
def test_a_code_page_may_be_in_comments_but_is_never_guessed(saved, encoding, word):
    assert config.load(saved(f"# {word}\n{SMALLEST}", encoding)) == config.load(saved(SMALLEST))
    with pytest.raises(ValueError, match=r"store\.path: .*save the file as UTF-8"):
        config.load(saved(SMALLEST.replace("psd", word), encoding))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("channel", "chanel", "monitors.h1.chanel: unknown key; did you mean 'channel'?"),
        ("[monitors.h1]", "[monitor.h1]", "monitor: unknown key; did you mean 'monitors'?"),
        ("[monitors.h1]", "[monitors]", "monitors.feed: belongs in a table with a name"),
        ("path", "Path", "store.Path: unknown key; did you mean 'path'?"),
        ('path = "psd.zarr"', "", "store.path: is missing"),
        ('"psd.zarr"', '""', "store.path: must not be empty"),
        ('"psd.zarr"', r'"C:\data"', "single quotes"),
        ('"psd.zarr"', r'"D:\temp"', "single quotes"),
        ('"psd.zarr"', "“psd.zarr”", "line 2, column 8); text needs"),
        ("path =", "path\xa0=", "no-break space"),
        ('"127.0.0.1:9714"', '"9714"', "http.listen: must be HOST:PORT"),
        ('"mqtt"', '"mqt"', "feeds.site.kind: unknown kind of feed 'mqt'; did you mean 'mqtt'?"),
        ("mqtt://", "http://", "feeds.site.url: must look like mqtt://HOST:PORT"),
        (":1883", ":port", "feeds.site.url: must look like"),
        ("//127", "//me:sesame@127", "feeds.site.url: a password is never written here"),
        ("mqtt://", "me:sesame@", "feeds.site.url: must look like"),
        (URL, f'{URL}\npassword = "sesame"', "use password_file or password_env"),
        (URL, f'{URL}\nusername = "me"\npassword_env = "sesame"', "is not set"),
        (URL, f'{URL}\nusername = "me"\npassword_file = "absent"', "absent: No such file"),
        (URL, f'{URL}\nca_file = "ca.pem"', "mqtts://"),
        ('feed = "site"', 'feed = "sight"', "monitors.h1.feed: no feed is named 'sight'"),
        (CHANNEL, "", "monitors.h1: needs a channel"),
        (CHANNEL, f'{CHANNEL}\npattern = "*"', "not both"),
        (CHANNEL, 'channel = "H1:PEM-*"', "monitors.h1: to match many channels, use pattern"),
        (CHANNEL, f'{CHANNEL}\nengine = "logsplin"', "did you mean 'logspline'?"),
        (CHANNEL, f"{CHANNEL}\nsegment = -4", "segment: must be greater than 0; it is -4"),
        (CHANNEL, f'{CHANNEL}\nsegment = "4 s"', "segment: must be a valid number; it is '4 s'"),
        (CHANNEL, f"{CHANNEL}\nsegment = true", "segment: must be a number"),
        (CHANNEL, f"{CHANNEL}\nsegment = nan", "segment: must be a finite number"),
        (CHANNEL, f"{CHANNEL}\nfmin = 9\nfmax = 8", "monitors.h1: fmin (9 Hz) must be below"),
        (CHANNEL, f"{CHANNEL}\nrms_bands = [1, 2]", "rms_bands[0]: must be a list"),
        (CHANNEL, f'{CHANNEL}\nantialias = "buterworth"', "did you mean 'butterworth'?"),
        (CHANNEL, f'{CHANNEL}\ngate = {{channel = "v", bit = 3}}', "did you mean 'bits'?"),
        (CHANNEL, f'{CHANNEL}\ngate = {{channel = "v", bits = 3}}', "takes no gate"),
        (CHANNEL, f'{CHANNEL}\n[executor]\nkind = "dask"', "executor: kind"),
        (CHANNEL, f"{CHANNEL}\n[daemon]\npart = 2", "part (2) must be from 1 to parts (1)"),
        (CHANNEL, f'pattern = "*"\n[monitors."h1.x"]\nfeed = "site"\n{CHANNEL}', "names like"),
    ],
)
def test_an_error_is_one_line_with_file_key_and_cause(saved, capsys, old, new, words):
    path = saved(SMALLEST.replace(old, new))
    assert main(["check", str(path)]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith(f"streampsd: {path}: ")
    assert words in line
    assert "sesame" not in line


def test_a_file_that_is_not_there(tmp_path, capsys):
    assert main(["check", str(tmp_path / "absent.toml")]) == 2
    assert "absent.toml: No such file" in capsys.readouterr().err


def test_a_pattern_names_a_monitor_for_each_channel(saved):
    settings = config.load(saved(f'{SMALLEST}[monitors.all]\nfeed = "site"\npattern = "H1:*"'))
    assert list(settings.monitors_for("site", "H1:GDS-CALIB_STRAIN")) == [
        "h1",
        "all.H1:GDS-CALIB_STRAIN",
    ]
    assert not settings.monitors_for("site", "L1:X")
    assert not settings.monitors_for("other", "H1:X")


def test_parts_share_channels_evenly_and_the_same_way_in_every_release():
    parts = [config.DaemonSettings(part=part, parts=3) for part in (1, 2, 3)]
    owned = [[part.owns(f"H1:AUX-{index}") for part in parts] for index in range(3000)]
    assert {sum(owners) for owners in owned} == {1}
    assert all(900 < sum(share) < 1100 for share in zip(*owned, strict=True))
    # SHA-256 of "abc" begins ba7816bf8f01cfea.
    assert parts[0xBA7816BF8F01CFEA % 3].owns("abc")


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.toml")), ids=lambda p: p.name)
def test_every_example_loads_also_with_its_commented_keys(path, saved, capsys):
    assert main(["check", str(path)]) == 0
    assert "is valid" in capsys.readouterr().out
    opened = re.sub(r"(?m)^# (\w+ = |\[\w+\]$)", r"\1", path.read_text())
    assert config.load_either(saved(opened)).feeds


@pytest.mark.parametrize(("name", "rate"), [("strain", 16384), ("sensor", 100)])
def test_the_examples_fit_their_sensors(name, rate):
    [entry] = config.load(ROOT / "config" / f"{name}.toml").monitors.values()
    assert len(plan_for(entry.analysis, rate).frequencies) > 1000


def keys_of(table):
    for name, field in table.model_fields.items():
        hints = (field.annotation, *get_args(field.annotation))
        inner = [
            hint for hint in hints if isinstance(hint, type) and issubclass(hint, SettingsTable)
        ]
        yield name
        for each in inner:
            yield from keys_of(each)


def test_the_docs_have_every_key_and_no_other():
    tables = [config.Config, config.FeederConfig, *map(registry.settings_type, registry.KINDS)]
    keys = {key for table in tables for key in keys_of(table)}
    page = (ROOT / "docs" / "settings.md").read_text()
    listed = re.findall(r"(?m)^\| `(?:\w+\.)?(\w+)` \|", page)
    sections = re.findall(r"(?m)^#+ `\[(\w+)", page)
    assert {*listed, *sections} == keys
