"""Typical charts at a journal's column width."""

from io import BytesIO
from itertools import combinations

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from pypdf import PdfReader

from collectorlab import InputError
from collectorlab.plotting.charts import plot_bars, plot_columns, plot_stacked_panels
from collectorlab.plotting.export import export_figure, render_figure, resize_figure
from collectorlab.plotting.layout import find_text_collisions, parse_export_style

COLUMN_STYLE = parse_export_style("8.4cm", "serif", 8)
LONG_LABEL = "Temperature of the fluid above the air, over the irradiance in the plane (m²K/W)"
ROWS = pd.DataFrame(
    {
        "time": pd.date_range("2017-05-01", periods=60, freq="6h"),
        "measured": np.linspace(10_000, 90_000, 60),
        "predicted": np.linspace(12_000, 80_000, 60),
        "model": list("abc") * 20,
        "day": np.repeat(["A clear day in May", "A cloudy day in June"], 30),
    }
)


def plot_three_panels():
    return plot_columns(ROWS, "measured", "predicted", hue="day", panel="model", scatter=True)


def plot_stacked_days():
    rows = {"heat": ["measured", "predicted"], LONG_LABEL: "measured"}
    return plot_stacked_panels(ROWS, "time", rows, panel="day")


def plot_labelled_bars():
    names = [f"Cause {n}, with a name that runs on and on" for n in range(6)]
    return plot_bars(ROWS.head(6).assign(name=names), "name", ["measured", "predicted"])


def plot_with_pyplot():
    figure = plt.figure()
    plt.bar(["January", "February", "September", "October", "November", "December"], range(6))
    plt.errorbar(range(6), range(6), 0.5, label=LONG_LABEL, color="k")
    plt.legend()
    plt.title(LONG_LABEL)
    plt.twinx().set_ylabel(r"Efficiency $\eta_0$")
    plt.close()
    return figure


def plot_with_colorbar():
    figure = Figure()
    ax = figure.subplots()
    figure.colorbar(ax.pcolormesh(np.eye(9)), label=LONG_LABEL)
    figure.suptitle(LONG_LABEL)
    return figure


CHARTS = [
    plot_three_panels,
    plot_stacked_days,
    plot_labelled_bars,
    plot_with_pyplot,
    plot_with_colorbar,
]


@pytest.mark.slow
@pytest.mark.filterwarnings("error:constrained_layout not applied")
@pytest.mark.parametrize("make_figure", CHARTS)
def test_resize_figure_avoids_overlap_and_clipping(make_figure, monkeypatch):
    """Text boxes are recorded from the renderer, independently of `find_text_collisions`."""
    original, texts = make_figure(), {}
    with mpl.rc_context(COLUMN_STYLE.get_rc_params()), monkeypatch.context() as patch:
        figure = resize_figure(original, COLUMN_STYLE)
        draw = mpl.text.Text.draw

        def record_draw(text, renderer):
            if text.get_visible() and text.get_text():
                texts[text] = text.get_window_extent(renderer).padded(-2)
            draw(text, renderer)

        patch.setattr(mpl.text.Text, "draw", record_draw)
        figure.draw(RendererAgg(*figure.bbox.size, figure.dpi))
        assert find_text_collisions(figure) == []
    assert len(texts) > 8
    assert [(a, b) for a, b in combinations(texts, 2) if texts[a].overlaps(texts[b])] == []
    assert Bbox.union([figure.bbox, *texts.values()]).bounds == figure.bbox.bounds
    assert {(text.get_fontsize(), text.get_fontname()) for text in texts} == {(8, "DejaVu Serif")}
    strings = {" ".join(text.get_text().split()) for text in texts}
    assert {ax.get_ylabel() for ax in original.axes} - {""} <= strings
    assert render_figure(original, "png", dpi=30) == render_figure(make_figure(), "png", dpi=30)


def test_export_figure_reports_unavoidable_collision():
    figure = Figure()
    ax = figure.subplots()
    ax.text(0.5, 0.5, "one")
    ax.text(0.5, 0.5, "two")
    svg, collisions = export_figure(figure, COLUMN_STYLE, "svg")
    assert collisions == ["“one” overlaps “two”"]
    assert b">one</text>" in svg


def test_pdf_export_is_exact_width_truetype_and_reproducible():
    figure = plot_columns(ROWS, "measured", "predicted")
    exported, stored = export_figure(figure, COLUMN_STYLE, "pdf")[0], render_figure(figure, "pdf")
    assert PdfReader(BytesIO(exported)).pages[0].mediabox.width == pytest.approx(8.4 / 2.54 * 72)
    assert [b"/FontFile2" in pdf and b"/Type3" not in pdf for pdf in (exported, stored)] == [1, 1]
    assert export_figure(figure, COLUMN_STYLE, "pdf")[0] == exported


@pytest.mark.parametrize("width", ["2.54cm", "25.4 mm", "1in", "72pt"])
def test_parse_export_style_converts_units(width):
    assert parse_export_style(width, "dejavu sans", 5).width == pytest.approx(1)


@pytest.mark.parametrize(
    ("style", "cause"),
    [
        (("8.4", "serif", 8), "a number with a unit"),
        (("8.4mm", "serif", 8), "does not suit"),
        (("8.4cm", "Tmies", 8), "no font 'Tmies'"),
        (("8.4cm", "serif", 0), "font size"),
    ],
)
def test_parse_export_style_rejects_invalid_values(style, cause):
    with pytest.raises(InputError, match=cause):
        parse_export_style(*style)
