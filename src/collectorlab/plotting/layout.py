"""Layout operations on any Matplotlib figure: fonts, text wrapping, ticks, grids and legends."""

import math
import re
from dataclasses import dataclass, field
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.category import StrCategoryLocator
from matplotlib.container import Container
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Annotation, Text
from matplotlib.transforms import Bbox, ScaledTranslation

from collectorlab.errors import InputError, format_suggestion

_UNITS_PER_INCH = {"cm": 2.54, "mm": 25.4, "in": 1.0, "pt": 72.0}
_GENERIC_FONTS = ("serif", "sans-serif", "monospace")
_FALLBACK_FONT = "DejaVu Sans"  # Ships with Matplotlib, and has the widest glyph coverage.
_FONT_SIZE_RANGE = (4, 48)
_WIDTH_RANGE_EM = (12, 500)  # A narrower figure cannot hold an axis and its labels.
# A formula, or a short unit in brackets, stays on one line.
_TOKEN_PATTERN = re.compile(r"(?:\$[^$]*\$|\([^()]{1,10}\)|[^ \n])+")
_NUMBER_OR_DATE = re.compile(r"[-−+\d.,:/ %°]*|\$.*\$")
Panel = list[Axes]  # The axes of one grid cell: the primary one, then its twins.
_COMPACT_LEGEND: dict[str, Any] = {
    "frameon": False,
    "handlelength": 1.6,
    "handletextpad": 0.5,
    "columnspacing": 1.2,
    "labelspacing": 0.3,
    "borderpad": 0.1,
    "borderaxespad": 0.3,
}
_HANDLE_WIDTH_EM = 2.5
_OVERLAP_TOLERANCE = 0.5  # Points. A text's bounding box is slightly larger than its glyphs.


@dataclass(frozen=True)
class ExportStyle:
    """A figure's width in inches, its font, and the font's size in points."""

    width: float
    font: str
    size: float

    @property
    def em(self) -> float:
        """Return the font's size in inches."""
        return self.size / 72

    @property
    def fonts(self) -> list[str]:
        return [self.font, _FALLBACK_FONT]

    def get_rc_params(self) -> dict[Any, Any]:
        """Return the rcParams under which a figure is laid out and saved."""
        font = font_manager.get_font(_find_font_file(self.font)).family_name.replace("-", r"\-")
        variants = {"rm": "", "sf": "", "cal": ":italic", "it": ":italic", "bf": ":bold"}
        return {
            "font.family": self.fonts,
            "font.size": self.size,
            "mathtext.fontset": "custom",
            **{f"mathtext.{name}": font + variant for name, variant in variants.items()},
            "svg.fonttype": "none",
            "savefig.bbox": "standard",  # Cropping would change the width.
        }


def _find_font_file(font: str) -> str:
    return font_manager.findfont(
        font_manager.FontProperties(family=[font]), fallback_to_default=False
    )


def _parse_inches(length: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) *(cm|mm|in|pt)", str(length).strip().lower())
    if not match:
        raise InputError(
            f"The width {length!r} is not a number with a unit. Write it as 8.4cm, 84mm, 3.3in "
            "or 238pt."
        )
    return float(match[1]) / _UNITS_PER_INCH[match[2]]


def _resolve_font_name(font: str) -> str:
    installed_fonts = {
        name.lower(): name for name in (*_GENERIC_FONTS, *font_manager.get_font_names())
    }
    if font.lower() not in installed_fonts:
        raise InputError(
            f"Matplotlib knows no font {font!r}. Give serif, sans-serif, monospace or the name of "
            f"an installed font. {format_suggestion(font, installed_fonts.values())}"
        )
    return installed_fonts[font.lower()]


def parse_export_style(width: str, font: str, size: float) -> ExportStyle:
    """Validate a `width` such as `8.4cm`, a `font` name and a `size` in points."""
    if not (math.isfinite(size) and _FONT_SIZE_RANGE[0] <= size <= _FONT_SIZE_RANGE[1]):
        raise InputError("The font size must be from {} to {} points.".format(*_FONT_SIZE_RANGE))
    style = ExportStyle(_parse_inches(width), _resolve_font_name(font), size)
    min_width, max_width = (ems * style.em for ems in _WIDTH_RANGE_EM)
    if not min_width <= style.width <= max_width:
        raise InputError(
            f"The width {width} does not suit type of {size:g} points. Give one from "
            f"{min_width * 2.54:.1f}cm to {max_width * 2.54:.0f}cm."
        )
    return style


def apply_font(figure: Figure, style: ExportStyle) -> None:
    for ax in figure.findobj(Axes):  # Applies to ticks that are created later.
        ax.tick_params(which="both", labelsize=style.size, labelfontfamily=style.fonts)
    for text in figure.findobj(Text):
        text.set(fontfamily=style.fonts, fontsize=style.size, math_fontfamily="custom")


def get_titles(ax: Axes) -> list[Text]:
    """Return the non-empty left, centre and right titles of `ax`."""
    texts = (
        child for child in ax.get_children() if isinstance(child, Text) and child not in ax.texts
    )
    return [text for text in texts if text.get_text()]


def measure_text_width(string: str, reference: Text) -> float:
    """Return the width of `string` in pixels, in the font of `reference`."""
    probe = Text(text=string, fontproperties=reference.get_fontproperties())
    probe.set(figure=reference.figure, parse_math=reference.get_parse_math())
    return probe.get_window_extent().width


def wrap_string(string: str, reference: Text, max_width: float) -> str:
    """Wrap `string` at spaces to `max_width` pixels, in the font of `reference`."""
    if measure_text_width(string, reference) <= max_width:
        return string
    lines: list[str] = []
    for token in _TOKEN_PATTERN.findall(string):
        if lines and measure_text_width(f"{lines[-1]} {token}", reference) <= max_width:
            lines[-1] += f" {token}"
        else:
            lines.append(token)
    return "\n".join(lines)


def wrap_text(text: Text, max_width: float) -> None:
    text.set_text(wrap_string(text.get_text(), text, max_width))


def get_visible_ticks(axis: Axis) -> list[tuple[float, Text]]:
    """Return the position and label of each tick that is drawn."""
    if not (axis.get_visible() and axis.axes.axison):
        return []
    low, high = sorted(axis.get_view_interval())
    tolerance = (high - low) * 1e-9
    axis.get_majorticklabels()  # Updates the labels as a side effect.
    return [
        (tick.get_loc(), label)
        for tick in axis.get_major_ticks()
        for label in (tick.label1, tick.label2)
        if label.get_visible()
        and label.get_text()
        and low - tolerance <= tick.get_loc() <= high + tolerance
    ]


def has_category_ticks(axis: Axis) -> bool:
    """Return whether the tick labels are categories, none of which may be dropped."""
    is_fixed = isinstance(axis.get_major_locator(), ticker.FixedLocator | StrCategoryLocator)
    return is_fixed and not all(
        _NUMBER_OR_DATE.fullmatch(text.get_text()) for _, text in get_visible_ticks(axis)
    )


def wrap_tick_labels(axis: Axis, max_width: float) -> None:
    positions, labels = zip(*get_visible_ticks(axis), strict=True)
    _set_fixed_ticks(
        axis, list(positions), [wrap_string(label.get_text(), label, max_width) for label in labels]
    )


def _set_fixed_ticks(axis: Axis, positions: list[float], labels: list[str]) -> None:
    axis.set_major_locator(ticker.FixedLocator(positions))
    axis.set_major_formatter(ticker.FixedFormatter(labels))


def _has_overlapping_ticks(axis: Axis, gap: float) -> bool:
    boxes = [label.get_window_extent().padded(gap / 2) for _, label in get_visible_ticks(axis)]
    return any(a.overlaps(b) for a, b in pairwise(boxes))


def _reduce_tick_count(axis: Axis, gap: float) -> None:
    locator, ticks = axis.get_major_locator(), get_visible_ticks(axis)
    positions, labels = (
        [position for position, _ in ticks],
        [label.get_text() for _, label in ticks],
    )
    has_fixed_labels = isinstance(axis.get_major_formatter(), ticker.FixedFormatter)
    for step in range(2, len(ticks) + 1):
        if not _has_overlapping_ticks(axis, gap):
            return
        if isinstance(locator, ticker.MaxNLocator):
            locator.set_params(nbins=len(ticks) + 1 - step)
        elif has_fixed_labels:
            _set_fixed_ticks(axis, positions[::step], labels[::step])
        else:
            axis.set_major_locator(ticker.FixedLocator(positions[::step]))


def separate_tick_labels(axis: Axis, em: float) -> None:
    """Thin out numeric ticks, or wrap or rotate categories. `em` is the font size in pixels."""
    is_horizontal = axis is axis.axes.xaxis
    gap = em * (0.6 if is_horizontal else 0.15)
    if axis.axes.name != "rectilinear" or not _has_overlapping_ticks(axis, gap):
        return
    if is_horizontal and any(label.get_rotation() % 90 for _, label in get_visible_ticks(axis)):
        _rotate_tick_labels(axis)
    elif not has_category_ticks(axis):
        _reduce_tick_count(axis, gap)
    elif is_horizontal and not get_visible_ticks(axis)[0][1].get_rotation():
        positions, labels = zip(*get_visible_ticks(axis), strict=True)
        pixels = axis.axes.get_xaxis_transform().transform(
            [(position, 0) for position in positions]
        )[:, 0]
        max_width = np.abs(np.diff(pixels)).min() - gap
        if all(
            measure_text_width(wrap_string(text.get_text(), text, max_width), text) <= max_width
            for text in labels
        ):
            wrap_tick_labels(axis, max_width)
        else:
            _set_fixed_ticks(
                axis, list(positions), [label.get_text().replace("\n", " ") for label in labels]
            )
            _rotate_tick_labels(axis)


def _rotate_tick_labels(axis: Axis) -> None:
    axis.set_tick_params(labelrotation=90)
    for _, label in get_visible_ticks(axis):
        label.set(horizontalalignment="center", rotation_mode="default")


def get_grid_cell(ax: Axes) -> tuple[int, int]:
    spec: Any = ax.get_subplotspec()
    return spec.rowspan.start, spec.colspan.start


def list_spanned_cells(ax: Axes) -> list[tuple[int, int]]:
    """Return the row and column of each grid cell that `ax` spans."""
    spec: Any = ax.get_subplotspec()
    return [(row, column) for row in spec.rowspan for column in spec.colspan]


def list_panels(figure: Figure) -> list[Panel]:
    """Return the panels that belong to a grid, excluding colour bars."""
    panels: dict[Any, Panel] = {}
    for ax in figure.axes:
        if ax.get_subplotspec() and ax.get_label() != "<colorbar>":
            panels.setdefault(ax.get_subplotspec(), []).append(ax)
    return list(panels.values())


def list_column_counts(figure: Figure) -> list[int | None]:
    """Return the column counts to try: None for the current layout, then fewer, down to 1."""
    grids: set[Any] = {ax.get_gridspec() for ax in figure.axes if ax.get_subplotspec()}
    if len(grids) != 1 or figure.subfigs:  # Nested grids are not rearranged.
        return [None]
    return [None, *range(min(grids.pop().ncols, len(list_panels(figure))) - 1, 0, -1)]


def _is_vertical_stack(axes: list[Axes]) -> bool:
    """Return whether axes share their x axis exactly if they are in the same column."""
    return all(
        a.get_shared_x_axes().joined(a, b) == (get_grid_cell(a)[1] == get_grid_cell(b)[1])
        for a in axes
        for b in axes
        if a is not b
    )


def _get_shared_label(ax: Axes, axes: list[Axes], axis_name: str) -> str:
    """Return an axis label of `ax`, or else of an axes in its row or column that shares it."""
    dimension = 0 if axis_name == "y" else 1
    siblings = getattr(ax, f"get_shared_{axis_name}_axes")().get_siblings(ax)
    others = [
        other
        for other in axes
        if other in siblings and get_grid_cell(other)[dimension] == get_grid_cell(ax)[dimension]
    ]
    return next(filter(None, (getattr(a, f"get_{axis_name}label")() for a in [ax, *others])), "")


def arrange_panels(figure: Figure, columns: int) -> None:
    """Rearrange the panels into `columns`, and restore the labels of newly outer axes."""
    panels = sorted(list_panels(figure), key=lambda panel: get_grid_cell(panel[0]))
    if _is_vertical_stack([panel[0] for panel in panels]):
        panels.sort(key=lambda panel: get_grid_cell(panel[0])[::-1])
        columns = columns if len({get_grid_cell(panel[0])[0] for panel in panels}) == 1 else 1
    axes = [panel[0] for panel in panels]
    labels = [(_get_shared_label(ax, axes, "x"), _get_shared_label(ax, axes, "y")) for ax in axes]
    grid = figure.add_gridspec(-(-len(axes) // columns), columns)
    for index, (ax, (xlabel, ylabel)) in enumerate(zip(axes, labels, strict=True)):
        for twin in panels[index]:
            twin.set_subplotspec(grid[index])
        below = axes[index + columns : index + columns + 1]
        if not (below and ax.get_shared_x_axes().joined(ax, below[0])):
            ax.xaxis.label.set(text=xlabel, visible=True)
            if not ax.get_xticklabels():
                ax.tick_params(labelbottom=True)
        shares_y = index % columns > 0 and ax.get_shared_y_axes().joined(ax, axes[index - 1])
        is_duplicate = shares_y and labels[index - 1][1] == ylabel
        ax.yaxis.label.set(text="" if is_duplicate else ylabel, visible=True)
        if shares_y or not ax.get_yticklabels():
            ax.tick_params(labelleft=not shares_y)


@dataclass
class LegendEntries:
    """The handles, labels and title of one or more legends."""

    handles: list[Any] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    title: str = ""


def pop_legends(owners: list[Any]) -> LegendEntries:
    """Remove the legends of a figure, or of a panel's axes, and return their entries."""
    entries = LegendEntries()
    for owner in owners:
        # A legend handle holds only part of an error bar, so use the original container.
        error_bars: dict[Any, Container] = {
            artist.get_label(): artist
            for ax in (owner.axes if isinstance(owner, Figure) else [owner])
            for artist in ax.containers
            if hasattr(artist, "has_yerr")
        }
        for legend in [artist for artist in owner.get_children() if isinstance(artist, Legend)]:
            for handle, text in zip(legend.legend_handles, legend.get_texts(), strict=True):
                entries.handles.append(error_bars.get(text.get_text(), handle))
                entries.labels.append(text.get_text())
            entries.title = entries.title or legend.get_title().get_text()
            legend.remove()
    return entries


def _add_compact_legend(
    owner: Any, entries: LegendEntries, max_width: float, em: float, **position: Any
) -> None:
    for rows in range(1, len(entries.labels) + 1):
        columns = -(-len(entries.labels) // rows)
        legend = owner.legend(
            entries.handles,
            entries.labels,
            title=entries.title,
            ncols=columns,
            **_COMPACT_LEGEND,
            **position,
        )
        for text in [legend.get_title(), *legend.get_texts()]:
            wrap_text(text, max_width - _HANDLE_WIDTH_EM * em)
        if columns == 1 or legend.get_window_extent().width <= max_width:
            return
        legend.remove()


def add_legend_below_figure(figure: Figure, entries: LegendEntries, em: float) -> None:
    _add_compact_legend(figure, entries, figure.bbox.width - em, em, loc="outside lower center")


def add_legend_below_panel(ax: Axes, entries: LegendEntries, em: float) -> None:
    if not entries.labels:
        return
    figure: Any = ax.figure
    label_box = ax.xaxis.get_tightbbox() if ax.axison else None
    offset = max(ax.bbox.y0 - label_box.y0, 0) if label_box else 0
    transform = ax.transAxes + ScaledTranslation(0, -offset / figure.dpi, figure.dpi_scale_trans)
    position = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": transform}
    _add_compact_legend(ax, entries, ax.bbox.width, em, **position)


def _is_drawn(text: Text) -> bool:
    if isinstance(text, Annotation) and text.xycoords == "data" and text.axes:
        ax = text.axes
        point = ax.transData.transform(
            (ax.convert_xunits(text.xy[0]), ax.convert_yunits(text.xy[1]))
        )
        if text.get_annotation_clip() is not False and not ax.bbox.padded(1).contains(*point):
            return False
    return text.get_visible() and bool(text.get_text().strip())


def list_drawn_texts(figure: Figure) -> list[Text]:
    texts = list(figure.texts)
    for ax in filter(Axes.get_visible, figure.findobj(Axes)):
        texts += [*ax.texts, *get_titles(ax)]
        for axis in (ax.xaxis, ax.yaxis):
            if ax.axison and axis.get_visible():
                texts += [
                    axis.label,
                    axis.get_offset_text(),
                    *(text for _, text in get_visible_ticks(axis)),
                ]
    for legend in figure.findobj(Legend):
        texts += [legend.get_title(), *legend.get_texts()]
    return list(filter(_is_drawn, texts))


def find_text_collisions(figure: Figure) -> list[str]:
    """Return a message for each clipped text and each overlapping pair in a drawn figure."""
    boxes: list[tuple[str, Bbox]] = [
        # The base class's method excludes an annotation's arrow.
        (" ".join(text.get_text().split()), Text.get_window_extent(text))
        for text in list_drawn_texts(figure)
    ]
    boxes = [(string, box.padded(-_OVERLAP_TOLERANCE * figure.dpi / 72)) for string, box in boxes]
    figure_box = figure.bbox
    return [
        *(
            f"“{string}” is cut off"
            for string, box in boxes
            if not (figure_box.contains(*box.min) and figure_box.contains(*box.max))
        ),
        *(f"“{a}” overlaps “{b}”" for (a, p), (b, q) in combinations(boxes, 2) if p.overlaps(q)),
    ]
