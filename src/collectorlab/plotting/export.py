"""Render figures to reproducible files, optionally laid out again for a given width and font."""

import pickle
import sys
import warnings
from io import BytesIO
from itertools import count
from types import FunctionType
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from collectorlab.physics.common import Array
from collectorlab.plotting.layout import (
    ExportStyle,
    add_legend_below_figure,
    add_legend_below_panel,
    apply_font,
    arrange_panels,
    find_text_collisions,
    get_titles,
    get_visible_ticks,
    has_category_ticks,
    list_column_counts,
    list_panels,
    pop_legends,
    separate_tick_labels,
    wrap_string,
    wrap_text,
    wrap_tick_labels,
)

_UNDATED_METADATA: dict[str, Any] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
# Matplotlib defaults to Type 3 fonts in a PDF, which journals reject. 42 is TrueType.
_SAVE_RC_PARAMS: dict[Any, Any] = {"svg.hashsalt": "collectorlab", "pdf.fonttype": 42}
_EXPORT_DPI = 600  # Journals' requirement for line art.
_MEASURING_DPI = 216  # High enough for text metrics to match those in a PDF.
_MIN_PANEL_WIDTH = 9  # In em, as are the next two.
_MIN_PANEL_HEIGHT = 7
_LABEL_MARGIN = 12
_MIN_ASPECT, _MAX_ASPECT = 0.62, 1.1  # A narrow panel's height over its width.
_WIDE_PANEL_WIDTH = 30  # In em. A wider panel may have a lower aspect ratio.
_CATEGORY_LABEL_FRACTION = 0.4  # Of the figure's width, for the labels of horizontal bars.
_HEIGHT_FACTORS = (1.0, 1.5)
_LAYOUT_ITERATIONS = 3  # Text wrapping and panel sizes depend on each other.


def render_figure(figure: Figure, suffix: str, **options: Any) -> bytes:
    """Return the output of `savefig` with `options` as reproducible bytes, without a date."""
    buffer = BytesIO()
    with mpl.rc_context(_SAVE_RC_PARAMS):
        figure.savefig(
            buffer, format=suffix, metadata=_UNDATED_METADATA.get(suffix), **{"dpi": 200, **options}
        )
    return buffer.getvalue()


def is_blank(figure: Figure) -> bool:
    """Return whether no panel of a figure shows any data."""
    return not any(map(_has_data, figure.axes))


def _has_data(ax: Axes) -> bool:
    # A guide line, such as the 1:1 line, has its own transform.
    points = [line.get_xydata() for line in ax.lines if line.get_transform() is ax.transData]
    for collection in ax.collections:
        if isinstance(collection, QuadMesh):  # `get_paths` is slow for a mesh.
            points.append(collection.get_coordinates())
        elif collection.get_offset_transform() is ax.transData:
            points.append(collection.get_offsets())
        else:
            points += [path.vertices for path in collection.get_paths()]
    points += [patch.get_verts() for patch in ax.patches]
    return bool(ax.images) or any(_has_finite_point(coordinates) for coordinates in points)


def _has_finite_point(points: object) -> bool:
    pairs: Array = np.ma.filled(np.ma.asarray(points, float), np.nan).reshape(-1, 2)
    return bool(np.isfinite(pairs).all(axis=1).any())


def _copy_figure(figure: Figure) -> Figure:
    """Copy by pickling, since the artists of a `deepcopy` still refer to the original."""
    # These are shared, because a formatter's lambda and a categorical axis's counter cannot be
    # pickled.
    shared: list[FunctionType | count] = []

    class FigurePickler(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if not isinstance(item, FunctionType | count):
                return None
            shared.append(item)
            return len(shared) - 1

    class FigureUnpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> FunctionType | count:
            return shared[index]

    buffer = BytesIO()
    FigurePickler(buffer).dump(figure)
    copy = FigureUnpickler(BytesIO(buffer.getvalue())).load()
    if copy.canvas.manager:  # Unpickling registers the copy with pyplot, which would show it.
        sys.modules["matplotlib.pyplot"].close(copy)
    return copy


def _copy_with_style(figure: Figure, style: ExportStyle) -> Figure:
    copy = _copy_figure(figure)
    FigureCanvasAgg(copy)
    copy.set_dpi(_MEASURING_DPI)
    apply_font(copy, style)
    scale = np.clip(np.sqrt(style.width / figure.get_figwidth()), 0.7, 1)
    for line in (line for ax in copy.axes for line in ax.lines):
        line.set(markersize=line.get_markersize() * scale, linewidth=line.get_linewidth() * scale)
    return copy


def _get_cell_bbox(ax: Axes) -> Bbox:
    """Return the pixel box allotted to `ax`, which a fixed aspect ratio may not fill."""
    figure: Any = ax.figure
    return ax.get_position(original=True).transformed(figure.transSubfigure)


def _run_layout_engine(figure: Figure) -> None:
    engine: Any = figure.get_layout_engine()
    # Collisions are checked later.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        engine.execute(figure)


def _compute_panel_height(ax: Axes, aspect: float, em: float) -> float:
    width = _get_cell_bbox(ax).width
    if not ax.axison and ax.get_aspect() == 1:  # Equal aspect: extra height would be unused.
        return width * ax.get_data_ratio()
    min_aspect = _MIN_ASPECT * min(1, _WIDE_PANEL_WIDTH * em / width)
    if has_category_ticks(ax.yaxis):
        label_heights = [
            label.get_window_extent().height for _, label in get_visible_ticks(ax.yaxis)
        ]
        return max(
            (len(label_heights) + 0.5) * (max(label_heights) + 0.5 * em), _MIN_PANEL_HEIGHT * em
        )
    return max(width * np.clip(aspect, min_aspect, _MAX_ASPECT), _MIN_PANEL_HEIGHT * em)


def _adjust_height(
    figure: Figure, aspects: dict[Axes, float], height_factor: float, em: float
) -> None:
    """Scale the figure's height so that every panel has at least its required height."""
    scale = height_factor * max(
        _compute_panel_height(ax, aspect, em) / _get_cell_bbox(ax).height
        for ax, aspect in aspects.items()
    )
    rows = {round(_get_cell_bbox(ax).y1): _get_cell_bbox(ax).height for ax in aspects}
    panel_height = min(sum(rows.values()), figure.bbox.height)
    figure.set_figheight(figure.get_figheight() + (scale - 1) * panel_height / figure.dpi)


def _attach_colorbars(figure: Figure) -> None:
    """Recreate each colour bar that was added without constrained layout.

    Its nested grid has rows of zero height, on which that layout engine fails.
    """
    for ax in figure.axes:
        colorbar, spec = getattr(ax, "_colorbar", None), ax.get_subplotspec()
        if colorbar and spec and (parent := getattr(colorbar.mappable, "axes", None)):
            label = ax.get_ylabel() or ax.get_xlabel()
            ax.remove()
            parent.set_subplotspec(spec.get_topmost_subplotspec())
            figure.colorbar(
                colorbar.mappable, ax=parent, label=label, orientation=colorbar.orientation
            )


def _lay_out_figure(
    original: Figure, style: ExportStyle, columns: int | None, height_factor: float
) -> Figure:
    figure = _copy_with_style(original, style)
    em, panels = style.em * figure.dpi, list_panels(figure)
    aspects = {ax: _get_cell_bbox(ax).height / _get_cell_bbox(ax).width for ax, *_ in panels}
    if not panels:  # Manually positioned axes keep their positions.
        figure.set_size_inches(original.get_size_inches() * style.width / original.get_figwidth())
        figure.draw_without_rendering()
        return figure
    if columns:
        arrange_panels(figure, columns)
    figure.set_size_inches(style.width, len(panels) * (style.width + _LABEL_MARGIN * style.em))
    with mpl.rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)  # Matplotlib refuses to swap engines beside a colour bar.
    figure.set_layout_engine("constrained")
    _attach_colorbars(figure)
    panel_legends = [(panel[0], pop_legends(panel)) for panel in panels]
    add_legend_below_figure(figure, pop_legends([figure]), em)
    for text in figure.texts:
        wrap_text(text, figure.bbox.width - em)
    for ax in figure.axes:
        if has_category_ticks(ax.yaxis):
            wrap_tick_labels(ax.yaxis, _CATEGORY_LABEL_FRACTION * figure.bbox.width)
    original_strings = {
        text: text.get_text()
        for ax in figure.axes
        for text in (ax.xaxis.label, ax.yaxis.label, *get_titles(ax))
    }
    for _ in range(_LAYOUT_ITERATIONS):
        _run_layout_engine(figure)
        _adjust_height(figure, aspects, height_factor, em)
        _run_layout_engine(figure)
        for ax in figure.axes:
            for text in (ax.xaxis.label, ax.yaxis.label, *get_titles(ax)):
                max_width = (
                    _get_cell_bbox(ax).height
                    if text is ax.yaxis.label
                    else _get_cell_bbox(ax).width
                )
                text.set_text(wrap_string(original_strings[text], text, max_width + em / 2))
            separate_tick_labels(ax.xaxis, em)
            separate_tick_labels(ax.yaxis, em)
        for ax, entries in panel_legends:
            add_legend_below_panel(ax, entries, em)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # Freeze the layout, so that the checked one is saved.
    return figure


def _has_narrow_panel(figure: Figure, style: ExportStyle) -> bool:
    min_width = _MIN_PANEL_WIDTH * style.em * figure.dpi
    return any(_get_cell_bbox(ax).width < min_width for ax, *_ in list_panels(figure))


def resize_figure(figure: Figure, style: ExportStyle) -> Figure:
    """Return the copy in `style` with the fewest collisions. Needs `style.get_rc_params()` set."""
    candidates = []
    counts = list_column_counts(figure)
    for columns in counts:
        for height_factor in _HEIGHT_FACTORS:
            candidate = _lay_out_figure(figure, style, columns, height_factor)
            if columns != counts[-1] and _has_narrow_panel(candidate, style):
                break
            if not (collisions := find_text_collisions(candidate)):
                return candidate
            candidates.append((len(collisions), candidate))
    return min(candidates, key=lambda pair: pair[0])[1]


def export_figure(figure: Figure, style: ExportStyle, suffix: str) -> tuple[bytes, list[str]]:
    """Return the file's bytes in `style`, and the text collisions that no layout avoided."""
    with mpl.rc_context(style.get_rc_params()):
        resized = resize_figure(figure, style)
        collisions = find_text_collisions(resized)
        return render_figure(resized, suffix, dpi=_EXPORT_DPI), collisions
