"""The thesis style for any Matplotlib figure: font, panel letters and wrapped labels."""

import re
from string import ascii_lowercase
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import blended_transform_factory

from collectorlab.plotting.charts import set_month_formatter
from collectorlab.plotting.layout import (
    get_grid_cell,
    get_titles,
    list_panels,
    list_spanned_cells,
    measure_text_width,
    pop_legends,
    wrap_string,
    wrap_text,
)

# Both ship with Matplotlib. The second is the fallback for missing glyphs.
_FONTS = ["STIXGeneral", "DejaVu Sans"]
_FONT_SCALE = 1.1  # STIX glyphs are small for their point size.
_TITLE_SIZE = 10
_PANEL_LETTER_PATTERN = re.compile(r"\([a-z]+\)(\s|$)")


def apply_thesis_style(figure: Figure) -> Figure:
    """Style a finished `figure` in place, and return it. Idempotent."""
    panels = _list_visible_panels(figure)
    if len(panels) > 1:
        _add_panel_letters(panels)
        if figure.get_layout_engine() is None and not figure.legends:
            figure.set_layout_engine("tight")  # Makes space for the panel letters.
    for ax in figure.axes:
        set_month_formatter(ax.xaxis)
    _apply_thesis_font(figure)
    _move_legend_to_empty_cell(figure, panels)
    _wrap_labels(figure)
    return figure


def _list_visible_panels(figure: Figure) -> list[Axes]:
    """Return the primary axes of each visible panel, in row-major order."""
    panels = [ax for ax, *_ in list_panels(figure) if ax.get_visible()]
    panels = [ax for ax in panels if ax.axison or ax.has_data()]
    if len({ax.get_gridspec() for ax in panels}) > 1:  # Nested grids keep their creation order.
        return panels
    return sorted(panels, key=get_grid_cell)


def _add_panel_letters(panels: list[Axes]) -> None:
    if any(
        _PANEL_LETTER_PATTERN.match(title.get_text()) for ax in panels for title in get_titles(ax)
    ):
        return
    for index, ax in enumerate(panels):
        cycle_count, letter_index = divmod(index, len(ascii_lowercase))
        label = ax.get_title("left") or ax.get_title()
        is_math = all(title.get_parse_math() for title in get_titles(ax))
        if not ax.get_title("left"):
            ax.set_title("")
        label = f"({ascii_lowercase[letter_index] * (cycle_count + 1)}) {label}".strip()
        ax.set_title(label, loc="left", fontsize=_TITLE_SIZE, parse_math=is_math)


def _apply_thesis_font(figure: Figure) -> None:
    """Set the font of all text. Ticks created later inherit it from the first tick."""
    for text in figure.findobj(Text):
        if text.get_fontfamily() != _FONTS:
            size = _FONT_SCALE * text.get_fontproperties().get_size_in_points()
            text.set(fontfamily=_FONTS, fontsize=size, math_fontfamily="stix", linespacing=1.1)


def _move_legend_to_empty_cell(figure: Figure, panels: list[Axes]) -> None:
    """Move the figure's legend into the last grid cell, if that is empty and tall enough."""
    grids: set[Any] = {ax.get_gridspec() for ax in panels}
    if len(grids) != 1 or len(figure.legends) != 1 or not figure.legends[0].get_in_layout():
        return
    rows, columns = grids.pop().get_geometry()
    ax_by_cell = {cell: ax for ax in panels for cell in list_spanned_cells(ax)}
    above, beside = ax_by_cell.get((rows - 2, columns - 1)), ax_by_cell.get((rows - 1, 0))
    if (rows - 1, columns - 1) in ax_by_cell or not (above and beside):
        return
    texts = figure.legends[0].get_texts()
    width = above.bbox.width - 3 * texts[0].get_fontproperties().get_size() * figure.dpi / 72
    labels = [wrap_string(text.get_text(), text, width) for text in texts]
    line_count = sum(label.count("\n") + 1 for label in labels)
    if (
        1.5 * line_count * texts[0].get_fontproperties().get_size()
        > beside.bbox.height * 72 / figure.dpi
    ):
        return
    entries = pop_legends([figure])
    legend = figure.legend(
        entries.handles,
        labels,
        title=entries.title,
        prop=texts[0].get_fontproperties(),
        frameon=False,
        loc="center",
        bbox_to_anchor=(0, 0, 1, 1),
        bbox_transform=blended_transform_factory(above.transAxes, beside.transAxes),
    )
    legend.set_in_layout(False)
    _apply_thesis_font(figure)


def _find_long_labels(figure: Figure, max_fraction: float) -> list[tuple[Text, float]]:
    """Return each label longer than `max_fraction` of its axes' side, with that side's length."""
    sides = [
        (text, ax.bbox.height if text is ax.yaxis.label else ax.bbox.width)
        for ax in figure.axes
        for text in (ax.xaxis.label, ax.yaxis.label, *get_titles(ax))
        if text.get_visible() and text.get_text()
    ]
    return [
        (text, side_length)
        for text, side_length in sides
        if measure_text_width(text.get_text(), text) > max_fraction * side_length
    ]


def _wrap_labels(figure: Figure) -> None:
    """Wrap the labels and titles that are longer than their panel."""
    if not _find_long_labels(figure, 0.7):  # Layout is slow, and seldom shrinks a panel by more.
        return
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    for text, side in _find_long_labels(figure, 1):
        wrap_text(text, side)
