import base64
import io
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.image import imread

from streampsd.core.rows import Flag
from streampsd.products.figures.plots import overview, rendered
from streampsd.products.figures.seismic import levels_figure
from streampsd.products.span import open_spans
from streampsd.settings.analysis import Analysis
from testbed.results import START, change, gap, result, results, write

# Once another test has imported gwpy, its Axes stand in for matplotlib's, and astropy warns of it.
pytestmark = pytest.mark.filterwarnings("error", "ignore:COPY_IF_NEEDED")


def panels(store, start=None, end=None):
    figure = overview(open_spans(store, None, start, end, 1))
    return figure, figure.subfigs[0].axes


def test_the_picture_shows_the_stored_numbers(command, store):
    command("baseline", store, "--gps", START)
    _, (spectrum, events, spectrogram, rms, wander, reach) = panels(store)
    newest = result(19, level=-45.0).row.log10_rolling_psd[1]
    np.testing.assert_allclose(spectrum.lines[-1].get_ydata(), 10 ** (newest / 2), rtol=1e-3)
    assert [marks.get_offsets().tolist() for marks in events.collections] == [[[22, 0]], [[48, -4]]]
    ratios = spectrogram.collections[0].get_array()[0]
    assert np.ma.round(ratios / 10).tolist() == [0] * 12 + [None] + [1] * 6
    times, values = rms.lines[0].get_data()
    (hole,) = np.flatnonzero(np.isnan(times))
    assert (times[hole - 1], times[hole + 1]) == (48, 56)
    assert values[-1] / values[0] == pytest.approx(10**0.5)
    assert np.nanmax(reach.lines[0].get_ydata()) == 100
    # The first band's natural log wanders by 0.125.
    assert np.nanmax(wander.lines[0].get_ydata()) == pytest.approx(10 * np.log10(np.exp(0.125)))
    assert wander.lines[0].get_label().endswith("time scale 64 s")


def test_a_change_that_undoes_another_is_drawn_as_a_return(tmp_path):
    raised = change(START + 4)
    write(tmp_path, results(range(5)), [raised, change(START + 12, reverts=raised.id)])
    events = panels(tmp_path)[1][1]
    assert [marks.get_offsets()[:, 0].tolist() for marks in events.collections[:2]] == [[4], [12]]
    assert [label.get_text() for label in events.get_yticklabels()[:2]] == ["1 change", "1 return"]


def test_the_seismic_picture_shows_the_levels_between_the_models(tmp_path):
    rows = results(range(3), level=-14.0) + results([3], level=-10.0)
    rows += results([4], level=0.0, flags=Flag.NOT_OBSERVING)
    write(tmp_path, rows, settings=Analysis(segment=4.0, unit="m/s^2"))
    (axes,) = levels_figure(open_spans(tmp_path, None, None, None, 1)).subfigs[0].axes
    median, _, _, low, high = (np.interp(0.25, *line.get_data()) for line in axes.lines)
    octave = np.arange(3, 5.6, 0.25)
    assert median == pytest.approx(-140 - 10 * np.log10(octave).mean(), abs=0.15)
    assert (low, high) == pytest.approx((-166.7, -101.9), abs=0.1)
    shares = axes.collections[0].get_array()
    assert (shares[-5:].max(), shares.sum(axis=0).min()) == (25, 100)
    assert axes.get_ylabel() == "PSD [dB of (m/s^2)^2/Hz]"


@pytest.mark.parametrize("case", ["one row", "deleted", "two grids"])
@pytest.mark.slow
def test_awkward_stores_are_drawn(tmp_path, case):
    rows = {
        "one row": results([0], level=20.0),
        "deleted": results(range(66), level=20.0),
        "two grids": results([0], level=20.0) + results([1, 2], level=20.0, rate=512.0),
    }[case]
    figure, axes = panels(
        write(tmp_path, rows, retain_gb=1e-9 if case == "deleted" else None), end=START + 99
    )
    assert len(axes) == 5 and bool(axes[0].lines) == (case != "deleted")
    assert rendered(figure, "png").startswith(b"\x89PNG")


@pytest.mark.slow
def test_what_is_drawn_and_listed_is_bounded(tmp_path):
    events = [gap(START + 4 * index, 0.5) for index in range(4500)]
    write(tmp_path, results(range(4500)), events)
    (span,) = open_spans(tmp_path, None, None, None, 1)
    times, _ = span.trace("band_rms", *span.pieces[0])
    assert len(times) <= 1000 and np.isfinite(times).all() and times[-1] == span.end
    assert (len(span.marks), span.events.counts["gap"]) == (500, 4500)
    assert span.listed == events[-200:]


def test_a_wrong_stamp_does_not_stretch_the_span(tmp_path):
    (span,) = open_spans(write(tmp_path, results([10**6, 0, 1])), None, None, None, 1)
    assert (span.start, span.end) == (START, START + 8)


@pytest.mark.slow
def test_plot_puts_monitors_side_by_side(command, store, tmp_path):
    write(store, results(range(3)), name=r"$\x$ 地震")
    assert command("plot", store, "--out", tmp_path / "a.png") == (0, "", "")
    image = imread(tmp_path / "a.png")
    assert image.shape[1] > 1.8 * image.shape[0] and image.std() > 0.05


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--out", "a.doc"], "must end in one of .png"),
        (["--start", START + 49, "--end", START + 55], "no rows in that span"),
        (["--start", 2, "--end", 1], "before the end"),
        (["--monitor", "h2"], "no monitor 'h2'"),
    ],
)
def test_a_bad_request_is_explained(command, store, tmp_path, options, cause):
    status, _, errors = command("plot", store, "--out", tmp_path / "a.png", *options)
    assert status == 2 and cause in errors


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_a_report_stands_alone_and_keeps_names_as_text(command, tmp_path):
    name, out = '<script>"&', tmp_path / "report.html"
    events = [
        change(START + 22, name),
        gap(START + 48, monitor=name),
        gap(START + 99, monitor=name),
    ]
    rows = results(range(12), flags=2) + results(range(14, 30))
    settings = Analysis(segment=4.0, unit="<b>$")
    store = write(tmp_path / "s", rows, events, name=name, channel="<iframe>", settings=settings)
    assert command("report", store, "--out", out, "--end", START + 80) == (0, "", "")
    page = Page(out.read_text())
    assert not page.tags & {"script", "iframe", "b"}
    for words in (
        name,
        "18 segments, covering 90.0%",
        "12 with a transient",
        "1 gap",
        "rose by 50%",
    ):
        assert words in page.text
    _icon, *pictures = page.links
    assert len(pictures) == 2
    for link in pictures:
        data = base64.b64decode(link.removeprefix("data:image/png;base64,"), validate=True)
        assert imread(io.BytesIO(data)).std() > 0.05
