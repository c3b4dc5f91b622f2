"""General-purpose charts of DataFrame columns, and axis helpers. None uses pyplot's state."""

from collections.abc import Mapping, Sequence
from datetime import tzinfo
from io import BytesIO
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from collectorlab.physics.common import Array
from collectorlab.plotting.labels import (
    BLACK,
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    PALETTE,
    get_label,
    get_series_label,
)

__all__ = [
    "add_legend",
    "create_panels",
    "draw_identity_line",
    "draw_series",
    "plot_against_columns",
    "plot_bars",
    "plot_carpet",
    "plot_columns",
    "plot_columns_by_group",
    "plot_error_matrix",
    "plot_match_matrices",
    "plot_stacked_panels",
    "plot_tornado",
    "set_panel_title",
]

_MIN_MONTH_AXIS_DAYS, _MAX_YEAR_AXIS_DAYS = 60, 420  # The second includes the axis margins.
ColumnNames = str | Sequence[str]
FIGURE_WIDTH = 7.6  # Inches. On an A4 page, 9 pt in a figure then prints as 8 pt.
_DPI = 200
# These nearly coincide with another series, and would hide it without a dash.
_DASHED_SERIES = ("lm", "lm2", "excess_lm", "S, unbroken")
_LINE_STYLES = ("-", "--", "-.", ":")
PAGE_WIDTH = 6.6  # Inches: the text width on A4, so that figures print unscaled.
_MAX_MONTH_LABELS = 12
# Each bound gets half of the row, since both may shift a result in the same direction.
_TORNADO_STYLES = {
    "low": ("At the lower value", BLUE, -0.19),
    "high": ("At the higher value", ORANGE, 0.19),
}


class MonthDateFormatter(dates.ConciseDateFormatter):
    """A concise date formatter that adds the year to January only on multi-year axes."""

    def __init__(self, locator: Any, zone: tzinfo | None = None) -> None:
        super().__init__(locator, zone, show_offset=False)

    def format_ticks(self, values: Any) -> list[str]:
        months_repeat = len(values) > 0 and max(values) - min(values) > _MAX_YEAR_AXIS_DAYS
        self.zero_formats[1] = "%b\n%Y" if months_repeat else "%b"
        return super().format_ticks(values)


def set_month_formatter(axis: Axis) -> None:
    """Replace a default date formatter with `MonthDateFormatter` on an axis of several months."""
    low, high = axis.get_view_interval()
    default_formatters = dates.AutoDateFormatter | dates.ConciseDateFormatter
    if (
        isinstance(axis.get_major_formatter(), default_formatters)
        and abs(high - low) > _MIN_MONTH_AXIS_DAYS
    ):
        zone = axis.get_units() if isinstance(axis.get_units(), tzinfo) else None
        axis.set_major_formatter(MonthDateFormatter(axis.get_major_locator(), zone))


class _NotebookFigure(Figure):
    """A figure that displays in a notebook even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def create_panels(
    count: int = 1, columns: int = 3, height: float = 2.5, **subplot_options: Any
) -> tuple[Figure, list[Axes]]:
    """Create a figure with a grid of axes in the study's style.

    Parameters
    ----------
    count
        The number of axes.
    columns
        The maximum number of axes in a row. With the default, four axes form two rows.
    height
        The height of a row in inches, if `count` exceeds 1.
    **subplot_options
        Passed to `Figure.subplots`, such as `sharey`.

    Returns
    -------
    tuple
        The figure, and a list of its axes.
    """
    columns = min(count, 2 if count == 4 and columns == 3 else columns)
    rows = -(-count // columns)
    size = (FIGURE_WIDTH, 0.6 + height * rows) if count > 1 else (FIGURE_WIDTH, 3.9)
    figure = _NotebookFigure(figsize=size, dpi=_DPI, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **subplot_options).flat)
    for unused_ax in axes[count:]:
        unused_ax.remove()
    for ax in axes[:count]:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="#e8e8e8", linewidth=0.6)
        ax.set_axisbelow(True)
        ax.tick_params(labelsize=9)
    return figure, axes[:count]


def set_panel_title(ax: Axes, text: Any) -> None:
    """Set a left-aligned title.

    Parameters
    ----------
    ax
        The axes.
    text
        Plain text, a column name or a date.
    """
    text = f"{text:%Y-%m-%d}" if isinstance(text, pd.Timestamp) else get_series_label(str(text))
    ax.set_title(text, fontsize=10, loc="left", parse_math=False)


def add_legend(figure: Figure, columns: int | None = None) -> Figure:
    """Add one legend for all axes below the panels, if there are several series.

    Parameters
    ----------
    figure
        The figure.
    columns
        The number of legend columns. The default is as many as fit.

    Returns
    -------
    Figure
        The same figure.
    """
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if len(entries) > 1:
        max_columns = int(figure.get_figwidth() * 13 // (max(map(len, entries)) + 7))
        legend = figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=columns or max(max_columns, 1),
            frameon=False,
            fontsize=9,
        )
        for handle in legend.legend_handles:
            handle.set(alpha=1, **({"markersize": 6} if hasattr(handle, "set_markersize") else {}))  # type: ignore[union-attr]
    return figure


def draw_series(
    ax: Axes, x: Any, y: Any, name: Any, color_index: int = 0, scatter: bool = False
) -> None:
    """Draw one series as a line or as points.

    Parameters
    ----------
    ax
        The axes.
    x, y
        The coordinates.
    name
        The legend label: plain text, a column name or a date. Common columns have a fixed colour.
    color_index
        The index in `PALETTE` for any other name.
    scatter
        Whether to draw points.
    """
    label = f"{name:%Y-%m-%d}" if isinstance(name, pd.Timestamp) else get_series_label(str(name))
    style: dict[str, Any] = {
        "color": COLOURS.get(name, PALETTE[color_index % len(PALETTE)]),
        "label": label,
    }
    x, y = np.asarray(x), np.asarray(y, float)
    if scatter:
        is_dense = len(x) > 1500
        size = 1.5 if is_dense else 3 if len(x) > 60 else 5
        ax.plot(
            x,
            y,
            "o",
            ms=size,
            mew=0,
            alpha=0.35 if is_dense else 0.85,
            rasterized=is_dense,
            **style,
        )
    else:
        line_style = (
            "--" if name in _DASHED_SERIES else _LINE_STYLES[color_index // len(PALETTE) % 4]
        )
        ax.plot(x, y, line_style, linewidth=1.3, marker="o" if len(x) < 15 else "", ms=3.5, **style)
    if x.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=9))
        ax.xaxis.set_major_formatter(MonthDateFormatter(locator))


def draw_identity_line(ax: Axes) -> None:
    """Give both axes the same limits, and draw the 1:1 line.

    Parameters
    ----------
    ax
        The axes, with their data already drawn.
    """
    limits = [*ax.get_xlim(), *ax.get_ylim()]
    ax.axline((min(limits),) * 2, slope=1, color=GREY, linewidth=0.9, linestyle="--", label="1:1")
    ax.set(xlim=(min(limits), max(limits)), ylim=(min(limits), max(limits)))


def _assign_color_indices(names: Sequence[Any]) -> dict[Any, int]:
    """Return a palette index for each name, avoiding the colours that `COLOURS` reserves."""
    reserved = [COLOURS.get(name) for name in names]
    free_indices = [
        index for index in range(64) if PALETTE[index % len(PALETTE)] not in reserved
    ] or [0]
    unnamed = [name for name in names if name not in COLOURS]
    return dict.fromkeys(names, 0) | dict(zip(unnamed, cycle(free_indices)))


def _as_list(names: ColumnNames) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def plot_columns(
    table: pd.DataFrame,
    x: str,
    y: ColumnNames,
    *,
    hue: str | None = None,
    panel: str | None = None,
    scatter: bool | Sequence[str] = False,
    ylabel: str | None = None,
    parity: bool = False,
    sharey: bool = True,
    columns: int = 3,
) -> Figure:
    """Plot columns against one column, as lines or points.

    Parameters
    ----------
    table
        The data. Named index levels count as columns.
    x
        The column on the x axis.
    y
        The column or columns on the y axis. With `hue`, only the first is drawn.
    hue
        A column with one series for each of its values.
    panel
        A column with one panel for each of its values.
    scatter
        Whether to draw points, or the names of the series to draw as points.
    ylabel
        The y axis label, or a column name. The default is the first of `y`.
    parity
        Whether to use equal limits and draw the 1:1 line.
    sharey
        Whether the panels share the y axis.
    columns
        The maximum number of panels in a row.

    Returns
    -------
    Figure
        The chart, with axis labels and units from `get_label`.
    """
    table = table.reset_index(drop=not any(table.index.names))
    groups = list(table.groupby(panel, sort=False)) if panel else [("", table)]
    hues = list(table[hue].drop_duplicates()) if hue else []
    color_indices = _assign_color_indices(hues or _as_list(y))
    figure, axes = create_panels(len(groups), columns, sharey=sharey and not parity)
    for ax, (panel_title, rows) in zip(axes, groups, strict=True):
        series = [(name, rows, name) for name in _as_list(y)]
        series = [
            (hue_value, rows[rows[hue] == hue_value], _as_list(y)[0]) for hue_value in hues
        ] or series
        for name, subset, column in series:
            is_scatter = scatter if isinstance(scatter, bool) else name in scatter
            draw_series(ax, subset[x], subset[column], name, color_indices[name], is_scatter)
        ax.set_xlabel(get_label(x))
        if not (sharey and not parity) or ax.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            ax.set_ylabel(get_label(ylabel or _as_list(y)[0]))
        set_panel_title(ax, panel_title)
        if parity:
            draw_identity_line(ax)
    return add_legend(figure) if hue or len(_as_list(y)) > 1 else figure


def plot_against_columns(
    table: pd.DataFrame, x_columns: Sequence[str], y: str, hue: str | None = None
) -> Figure:
    """Scatter one column against several, with a line at zero, as for residuals.

    Parameters
    ----------
    table
        The data.
    x_columns
        The column on the x axis of each panel.
    y
        The column on the shared y axis.
    hue
        A column with one series for each of its values.

    Returns
    -------
    Figure
        The chart, with axis labels and units from `get_label`.
    """
    figure, axes = create_panels(len(x_columns), sharey=True)
    for ax, x in zip(axes, x_columns, strict=True):
        groups = table.groupby(hue, sort=False) if hue else [(y, table)]
        for index, (name, rows) in enumerate(groups):
            draw_series(ax, rows[x], rows[y], name, index, scatter=True)
        ax.axhline(0, color=GREY, linewidth=0.9)
        ax.set_xlabel(get_label(x))
        if ax.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            ax.set_ylabel(get_label(y))
    return add_legend(figure)


def plot_columns_by_group(
    table: pd.DataFrame, x: str, y_columns: Sequence[str], hue: str
) -> Figure:
    """Plot one panel for each of several columns, with a line for each group.

    Parameters
    ----------
    table
        The data.
    x
        The column on the x axis.
    y_columns
        The column on the y axis of each panel.
    hue
        The column that defines the groups.

    Returns
    -------
    Figure
        The chart, with axis labels and units from `get_label`.
    """
    figure, axes = create_panels(len(y_columns))
    color_indices = _assign_color_indices(list(table[hue].drop_duplicates()))
    for ax, y in zip(axes, y_columns, strict=True):
        ax.axhline(0, color=GREY, linewidth=0.9)
        for name, rows in table.groupby(hue, sort=False):
            draw_series(ax, rows[x], rows[y], name, color_indices[name])
        ax.set(xlabel=get_label(x), ylabel=get_label(y))
    return add_legend(figure)


def plot_stacked_panels(
    table: pd.DataFrame, x: str, rows: dict[str, ColumnNames], panel: str | None = None
) -> Figure:
    """Plot rows of panels that share the x axis.

    Parameters
    ----------
    table
        The data.
    x
        The column on the x axis.
    rows
        The column or columns to draw in each row, by y axis label.
    panel
        A column with one column of panels for each of its values.

    Returns
    -------
    Figure
        The chart, with axis labels and units from `get_label`.
    """
    groups = list(table.groupby(panel, sort=False)) if panel else [("", table)]
    figure, axes = create_panels(
        len(rows) * len(groups), len(groups), 2.0, sharex="col", sharey="row"
    )
    color_indices = _assign_color_indices(
        [name for names in rows.values() for name in _as_list(names)]
    )
    for index, ax in enumerate(axes):
        row, column = divmod(index, len(groups))
        (ylabel, series), (panel_title, subset) = list(rows.items())[row], groups[column]
        for name in _as_list(series):
            draw_series(ax, subset[x], subset[name], name, color_indices[name])
        ax.set(
            xlabel=get_label(x) if row == len(rows) - 1 else "",
            ylabel="" if column else get_label(ylabel),
        )
        set_panel_title(ax, "" if row else panel_title)
    return add_legend(figure)


def plot_bars(
    table: pd.DataFrame, name: str, values: ColumnNames, colour_by: str | None = None
) -> Figure:
    """Plot a labelled horizontal bar for each row.

    Parameters
    ----------
    table
        The data.
    name
        The column that labels the bars.
    values
        The column or columns of bar lengths, with a panel for each.
    colour_by
        A column whose values select the colours and form the legend.

    Returns
    -------
    Figure
        The chart, with axis labels and units from `get_label`.
    """
    figure, axes = create_panels(len(_as_list(values)), sharey=True)
    figure.set_size_inches(FIGURE_WIDTH, 1 + 0.34 * len(table))
    colours = [COLOURS.get(key, PALETTE[0]) for key in table[colour_by or name]]
    for ax, column in zip(axes, _as_list(values), strict=True):
        bars = ax.barh(range(len(table)), table[column].fillna(0), color=colours)
        texts = [
            ""
            if pd.isna(value)
            else f"{value:,.0f}"
            if abs(value) >= 100 or isinstance(value, int)
            else f"{value:.1f}"
            for value in table[column]
        ]
        ax.bar_label(bars, texts, padding=3, fontsize=9)
        ax.set_yticks(range(len(table)), [str(text) for text in table[name]])
        ax.set(xlabel=get_label(column), ylim=(len(table) - 0.4, -0.6))
        ax.margins(x=0.16)
        ax.grid(axis="y", visible=False)
    if not colour_by:
        return figure
    for key, colour in dict(zip(table[colour_by], colours, strict=True)).items():
        axes[0].barh(0, 0, color=colour, label=get_series_label(str(key)))  # For the legend alone.
    return add_legend(figure)


def create_page_panels(
    height: float, count: int = 1, columns: int = 1, **subplot_options: Any
) -> tuple[Figure, list[Axes]]:
    """Return a figure of `PAGE_WIDTH` by `height` inches, and its axes."""
    figure, axes = create_panels(count, columns, **subplot_options)
    figure.set_size_inches(PAGE_WIDTH, height)
    return figure, axes


def format_date_axis(ax: Axes, start: pd.Timestamp, end: pd.Timestamp) -> None:
    """Set the x axis to the days from `start` to `end`, with ticks on whole days."""
    margin = pd.Timedelta(days=0.7)
    ax.set_xlim(dates.date2num(start - margin), dates.date2num(end + margin))
    is_short = (end - start).days < 7
    locator = dates.DayLocator() if is_short else dates.AutoDateLocator(minticks=4, maxticks=13)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(MonthDateFormatter(locator))
    years = str(start.year) if start.year == end.year else f"{start.year} to {end.year}"
    ax.set_xlabel(f"Day ({start:%B %Y})" if (end - start).days < 28 else f"Day ({years})")


def format_month_axis(ax: Axes, months: pd.PeriodIndex) -> None:
    """Label the x positions 0, 1, 2, … with `months`."""
    stride = -(-len(months) // _MAX_MONTH_LABELS)
    labelled_months = months[::stride]
    labels = [
        month.strftime("%b\n%Y" if is_first else "%b")
        for month, is_first in zip(labelled_months, ~labelled_months.year.duplicated(), strict=True)
    ]
    ax.set_xticks(range(0, len(months), stride), labels)
    ax.set(xlim=(-0.7, len(months) - 0.3), xlabel="Month")


def make_thousands_formatter() -> ticker.Formatter:
    return ticker.FuncFormatter(lambda value, _: f"{value:,.10g}".replace("-", "−"))


def resize_to_page(figure: Figure, height: float) -> None:
    """Resize `figure` to `PAGE_WIDTH` by `height` inches, and rebuild its legend."""
    figure.set_size_inches(PAGE_WIDTH, height)
    figure.legends.clear()
    add_legend(figure)


def plot_carpet(grids: dict[str, pd.DataFrame]) -> Figure:
    """Plot heat maps of time of day against date. Missing values are grey.

    Parameters
    ----------
    grids
        By column name, a table with a row for each time from −12 to 12 h and a column for each day.

    Returns
    -------
    Figure
        The chart, with axis labels and units from `get_label`.
    """
    figure, axes = create_panels(len(grids), 1, 2.1, sharex=True)
    for ax, (name, grid) in zip(axes, grids.items(), strict=True):
        start, end = dates.date2num(grid.columns[[0, -1]])
        image = ax.imshow(
            grid, origin="lower", aspect="auto", extent=(start, end + 1, -12, 12), cmap="inferno",
            vmin=0, interpolation="nearest",
        )  # fmt: skip
        ax.set(facecolor="#bbbbbb", ylabel="Hours from noon")
        ax.grid(visible=False)
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(MonthDateFormatter(locator))
        figure.colorbar(image, ax=ax, label=get_label(name).replace(" (", "\n("), pad=0.01)
    axes[-1].set_xlabel("Day")
    return figure


def plot_match_matrices(matrices: dict[str, Array], hours: pd.Series) -> Figure:
    """Plot Boolean matrices of matching sample pairs.

    Parameters
    ----------
    matrices
        A square matrix for each panel, by title.
    hours
        The time of each sample, in hours from solar noon.

    Returns
    -------
    Figure
        The chart, with axis labels and units from `get_label`.
    """
    count = len(matrices)
    figure, axes = create_panels(count, columns=count, height=1.7, sharex=True, sharey=True)
    axes[0].set_ylabel("Hours from noon")
    for ax, (name, matrix) in zip(axes, matrices.items(), strict=True):
        colours = ListedColormap(["white", BLUE])
        ax.pcolormesh(hours, hours, matrix, cmap=colours, vmin=0, vmax=1, rasterized=True)
        ax.set_xlabel("Hours from noon")
        set_panel_title(ax, name)
    axes[0].invert_yaxis()
    return figure


def plot_error_matrix(scores: pd.DataFrame, metric: str = "rmse") -> Figure:
    """Plot a score as a heat map of training day against test day.

    Parameters
    ----------
    scores
        A result of `cross_validate_by_day`.
    metric
        The column to draw. The colours end at the 98th percentile of its magnitude, and are centred
        on zero if it has negative values.

    Returns
    -------
    Figure
        The heat map, with the days in date order.
    """
    matrix = scores.pivot(index="training_day", columns="test_day", values=metric)
    figure, (ax,) = create_panels()
    limit, is_signed = scores[metric].abs().quantile(0.98), bool((scores[metric] < 0).any())
    image = ax.imshow(
        matrix, cmap="RdBu_r" if is_signed else "viridis", vmin=-limit if is_signed else 0,
        vmax=limit, aspect="auto", interpolation="nearest",
    )  # fmt: skip
    for axis, days, max_ticks in ((ax.xaxis, matrix.columns, 6), (ax.yaxis, matrix.index, 10)):
        stride = -(-len(days) // max_ticks)
        axis.set_ticks(range(0, len(days), stride), [f"{day:%Y-%m-%d}" for day in days[::stride]])
    ax.set(xlabel="Test day", ylabel="Training day")
    ax.grid(visible=False)
    figure.colorbar(image, ax=ax, label=get_label(metric), extend="both" if is_signed else "max")
    return figure


def plot_tornado(extremes: pd.DataFrame, baseline: Mapping[str, float]) -> Figure:
    """Plot a tornado chart for each result, sorted by the effect on the last.

    Parameters
    ----------
    extremes
        A row for each `assumption` and `end` (`low` or `high`), with its `value` and the results.
    baseline
        The baseline value of each result, by column name.

    Returns
    -------
    Figure
        The chart, with axis labels and units from `get_label`.
    """
    wide = extremes.pivot(index="assumption", columns="end")
    last_result = wide[list(baseline)[-1]].assign(given=list(baseline.values())[-1])
    wide = wide.loc[
        (last_result.max(axis=1) - last_result.min(axis=1)).sort_values(kind="stable").index[::-1]
    ]
    figure, axes = create_panels(len(baseline), sharey=True)
    figure.set_size_inches(FIGURE_WIDTH, 1.3 + 0.34 * len(wide))
    for ax, (result, centre) in zip(axes, baseline.items(), strict=True):
        ax.use_sticky_edges = False
        for end, (legend_label, colour, offset) in _TORNADO_STYLES.items():
            positions = [index + offset for index in range(len(wide))]
            deltas = wide[result][end] - centre
            ax.barh(positions, deltas, height=0.38, left=centre, color=colour, label=legend_label)
        ax.axvline(centre, color=BLACK, linewidth=0.9, label="As given")
        ax.set(xlabel=get_label(result), ylim=(len(wide) - 0.4, -0.6))
        ax.grid(axis="y", visible=False)
    tick_labels = [
        f"{name}: {row['low']:,.4g} to {row['high']:,.4g}" for name, row in wide["value"].iterrows()
    ]
    axes[0].set_yticks(range(len(wide)), tick_labels, parse_math=False)
    return add_legend(figure)
