"""The schematics are legible at both widths, and the trough is the one that is modelled."""

import numpy as np
import pytest
from matplotlib.patches import Circle
from paths import ROOT
from ruamel.yaml import YAML

from collectorlab.plotting import schematics
from collectorlab.plotting.export import export_figure, is_blank
from collectorlab.plotting.layout import find_text_collisions, parse_export_style
from collectorlab.plotting.style import apply_thesis_style


@pytest.mark.parametrize("name", schematics.__all__)
def test_schematic_labels_do_not_collide_at_either_width(name):
    figure = apply_thesis_style(getattr(schematics, name)())
    figure.draw_without_rendering()
    assert not is_blank(figure)
    assert find_text_collisions(figure) == []
    assert export_figure(figure, parse_export_style("8.4cm", "serif", 8), "svg")[1] == []


def test_trough_section_matches_trough_file():
    built = YAML(typ="safe").load(ROOT / "data/raw/troughs/calpoly.yaml")
    (ax,) = schematics.draw_trough_section().axes
    x, y = ax.lines[0].get_data()
    (pipe,) = ax.findobj(Circle)
    metres = built["mirror"]["width"] / np.ptp(x)
    focal_length = 1 / (4 * np.polyfit(x, y, 2)[0])  # Of the parabola y = x² / 4f.
    assert focal_length * metres == pytest.approx(built["mirror"]["focal_length"])
    assert pipe.center == pytest.approx((x.mean(), y.min() + focal_length))
    assert 2 * pipe.radius * metres == pytest.approx(built["receiver"]["outer_diameter"])
