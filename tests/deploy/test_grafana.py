import json
import re
from pathlib import Path

import pytest

from deploy.grafana.generate import FOLDER, dashboards
from streampsd.web.metrics import HELP, PREFIX

ALERTS = Path(__file__).parents[2] / "deploy" / "prometheus" / "alerts.yaml"


def test_the_committed_dashboards_are_the_generated_ones():
    committed = {path.name: path.read_text() for path in FOLDER.iterdir()}
    assert committed == dashboards(), "run: python -m deploy.grafana.generate"


@pytest.mark.parametrize("path", [*sorted(FOLDER.iterdir()), ALERTS], ids=lambda path: path.name)
def test_only_metrics_that_exist_are_used(path):
    used = set(re.findall(rf"{PREFIX}(\w+)", path.read_text()))
    assert used and used <= HELP.keys()


@pytest.mark.parametrize("name", ["noise.json", "health.json"])
def test_panels_tile_the_grid_under_a_monitor_selector(name):
    dashboard = json.loads((FOLDER / name).read_text())
    assert "monitor" in [variable["name"] for variable in dashboard["templating"]["list"]]
    cells = [
        (box["x"] + across, box["y"] + down)
        for box in (panel["gridPos"] for panel in dashboard["panels"])
        for across in range(box["w"])
        for down in range(box["h"])
    ]
    assert sorted(cells) == [(x, y) for x in range(24) for y in range(len(cells) // 24)]
