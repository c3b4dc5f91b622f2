"""The thesis style on figures from this package, Matplotlib and seaborn."""

from io import BytesIO

import numpy as np
import pandas as pd
import pytest
import seaborn as sns
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from pypdf import PdfReader

from collectorlab.plotting.charts import plot_columns, plot_stacked_panels
from collectorlab.plotting.export import export_figure, render_figure
from collectorlab.plotting.layout import find_text_collisions, list_drawn_texts, parse_export_style
from collectorlab.plotting.style import apply_thesis_style

LONG_LABEL = "Temperature of the fluid above the air (K)"
ROWS = pd.DataFrame(
    {
        "day": pd.date_range("2017-01-01", periods=50, freq="7D"),
        "measured": np.arange(50.0),
        "predicted": np.arange(50.0) ** 0.9,
        "case": list("vwxyz") * 10,
    }
)


def plot_five_panels():
    return plot_columns(ROWS, "measured", ["measured", "predicted"], panel="case")


def plot_two_rows():
    return plot_stacked_panels(
        ROWS, "day", {LONG_LABEL: "measured", f"Predicted {LONG_LABEL}": "predicted"}
    )


def get_panel_titles(figure):
    return [ax.get_title("left") + ax.get_title() for ax in figure.axes]


def test_panel_letters_skip_colorbars_twins_and_hidden_axes():
    figure = Figure()
    first, second, third, hidden = figure.subplots(2, 2).flat
    first.twinx()
    figure.colorbar(second.imshow(np.eye(2)))
    third.set_title("From $1 to $2", parse_math=False)
    hidden.set_axis_off()
    assert get_panel_titles(apply_thesis_style(figure)) == [
        "(a)",
        "(b)",
        "(c) From $1 to $2",
        "",
        "",
        "",
    ]
    assert not any(t.get_parse_math() for t in list_drawn_texts(figure) if "$" in t.get_text())


def test_panel_letters_apply_to_seaborn_grid_but_not_single_panel():
    figure = sns.relplot(ROWS.head(2), x="measured", y="predicted", col="case").figure
    plt.close(figure)
    assert get_panel_titles(apply_thesis_style(figure)) == ["(a) case = v", "(b) case = w"]
    assert get_panel_titles(apply_thesis_style(plot_columns(ROWS, "measured", "predicted"))) == [""]


@pytest.mark.parametrize("make_figure", [plot_five_panels, plot_two_rows])
def test_thesis_style_is_serif_collision_free_and_idempotent(make_figure):
    once, twice = (
        apply_thesis_style(make_figure()),
        apply_thesis_style(apply_thesis_style(make_figure())),
    )
    for figure in (once, twice):
        figure.draw_without_rendering()
    first, second = (
        [(text.get_text(), text.get_fontsize()) for text in list_drawn_texts(figure)]
        for figure in (once, twice)
    )
    assert first == second
    assert {text.get_fontname() for text in list_drawn_texts(once)} == {"STIXGeneral"}
    assert find_text_collisions(once) == []


def test_export_font_overrides_thesis_font():
    figure = Figure()
    for ax in figure.subplots(1, 2):
        ax.plot([1, 2], label="Heat")
        ax.set_xlabel("$F_R$ of the plate")
        ax.legend()
    content, _ = export_figure(
        apply_thesis_style(figure), parse_export_style("12cm", "monospace", 8), "pdf"
    )
    (page,) = PdfReader(BytesIO(content)).pages
    fonts = [resource["/BaseFont"] for resource in page["/Resources"]["/Font"].values()]
    assert fonts and all("Mono" in font for font in fonts) and "(b)" in page.extract_text()


def test_legend_moves_to_empty_cell_and_is_exported():
    figure = apply_thesis_style(plot_five_panels())
    render_figure(figure, "pdf")
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert box.x0 > figure.axes[4].bbox.x1 and figure.axes[4].bbox.y0 < box.y0
    assert box.y1 < figure.axes[4].bbox.y1
    svg, collisions = export_figure(figure, parse_export_style("8.4cm", "serif", 8), "svg")
    assert collisions == [] and b">Predicted</text>" in svg and b">(e) Z</text>" in svg


@pytest.mark.parametrize(("days", "january"), [(365, "Jan"), (800, "Jan\n2017")])
def test_january_tick_shows_year_only_on_multiyear_axis(days, january):
    ax = Figure().subplots()
    ax.plot(pd.date_range("2017-01-01", periods=days), range(days))
    apply_thesis_style(ax.figure)
    assert ax.get_xticklabels()[0].get_text() == january
