"""The figures are fit for print, and not blank. nbval itself compares no pictures."""

from io import BytesIO

import numpy as np
import pandas as pd
import pytest
from paths import ROOT
from PIL import Image

from collectorlab.case_studies.parameters import CHAPTERS
from collectorlab.plotting.charts import create_panels, plot_columns
from collectorlab.plotting.export import is_blank
from collectorlab.rendering.images import render_png
from collectorlab.study.paths import get_output_root


def measure_pixel_fractions(png):
    """Return the shares of a picture that are coloured, and that are dark."""
    pixels = np.asarray(Image.open(png).convert("RGB"), int)
    coloured = np.ptp(pixels, axis=2) > 30
    return np.array([coloured.mean(), (pixels.max(axis=2) < 160).mean()])


def are_similar(one, other):
    # Another font library moves letters and edges, but neither adds nor removes a series.
    return np.allclose(
        measure_pixel_fractions(one), measure_pixel_fractions(other), rtol=0.2, atol=1e-4
    )


def plot_parity(values, dots=True):
    table = pd.DataFrame({"measured": np.arange(50.0), "predicted": values})
    return plot_columns(table, "measured", "predicted", scatter=dots, parity=True)


@pytest.mark.parametrize("dots", [True, False])
def test_blank_figure_is_detected_by_artists_and_pixels(dots):
    full, blank = plot_parity(np.arange(50.0), dots), plot_parity(np.nan, dots)
    assert is_blank(blank) and not is_blank(full)
    assert not are_similar(BytesIO(render_png(full)), BytesIO(render_png(blank)))


@pytest.mark.parametrize("kind", ["scatter", "bar", "fill_between"])
def test_all_nan_charts_are_blank(kind):
    for values, blank in (([1, 2], False), ([np.nan, np.nan], True)):
        figure, (ax,) = create_panels()
        ax.axhline(0)
        getattr(ax, kind)([0, 1], values)
        assert is_blank(figure) == blank


def test_stored_figures_are_wide_and_not_blank():
    index = pd.read_csv(ROOT / "figures/index.csv").dropna(subset="file")
    assert [file for file in index["file"] if Image.open(ROOT / file).width < 1500] == []
    assert not index["caption"].str.contains("figure is empty").any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "chapter",  # Its group puts each case after its notebook, on the same worker.
    [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in CHAPTERS],
)
def test_notebooks_reproduce_stored_figures(chapter, request):
    stored, drawn = (root / "figures" / chapter for root in (ROOT, get_output_root()))
    if not any(item.path.name.endswith(f"_{chapter}.ipynb") for item in request.session.items):
        pytest.skip("nbval does not run this notebook; `make test` does")
    names = [path.name for path in stored.glob("*.png")]
    assert sorted(names) == sorted(path.name for path in drawn.glob("*.png"))
    assert names or chapter == "reproduction"  # It has only tables.
    assert [name for name in names if not are_similar(drawn / name, stored / name)] == []
