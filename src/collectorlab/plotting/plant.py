"""Figures of the plant report: coverage, power check, changes, losses, arrays and controller."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, MultipleLocator

from collectorlab.diagnostics.arrays import ArrayResult
from collectorlab.diagnostics.change_points import Change
from collectorlab.diagnostics.losses import LossBreakdown
from collectorlab.diagnostics.tank import CoolingFit
from collectorlab.formatting import format_number
from collectorlab.physics.common import HOUR
from collectorlab.plotting.charts import (
    FIGURE_WIDTH,
    MonthDateFormatter,
    add_legend,
    create_page_panels,
    create_panels,
    format_date_axis,
    format_month_axis,
    make_thousands_formatter,
    set_panel_title,
)
from collectorlab.plotting.labels import BLACK, BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY

__all__ = ["plot_arrays", "plot_daily_output", "plot_loss_waterfall", "plot_losses_by_month"]

_MAX_TITLE_LENGTH = 60
_MAX_DEVIATION = 100.0  # %. The deviation is unbounded if the other array delivers nothing.
_PERIOD_STYLES: dict[str, dict[str, Any]] = {
    "While it lasted": {"facecolor": "#f7dfab"},
    "A part remains": {"facecolor": "#fdf5e3"},
    "Cannot tell": {"facecolor": "none", "edgecolor": "#d8d8d8", "hatch": "///"},
}
_CARPET_STYLES = {
    "absorber": ("Absorber (°C)", "inferno"),
    "top": ("Tank, warmest\nsensor (°C)", "inferno"),
    "pump": ("Pump on\n(% of the time)", "Blues"),
}
LOSS_LABELS = {
    "shade": "Shade",
    "stops": "Stops",
    "defocus": "Out of focus",
    "soiling": "Soiling or drift",
    "shortfall": "Steady shortfall",
    "unexplained": "Unexplained",
}
_LOSS_COLOURS = {
    "heat": BLUE,
    "shade": SKY,
    "stops": RED,
    "defocus": GREEN,
    "soiling": ORANGE,
    "shortfall": PINK,
    "unexplained": GREY,
}


def plot_arrays(results: list[ArrayResult], changes: list[Change]) -> Figure:
    """Plot each array's daily deviation from the others in %, with its dated changes.

    Parameters
    ----------
    results
        The values of `Assessment.arrays.results`. Those without `daily` values get no panel.
    changes
        The changes to mark, from `Assessment.arrays.changes`.

    Returns
    -------
    Figure
        A Matplotlib figure.
    """
    compared = [(result, result.daily) for result in results if result.daily is not None]
    last_day = max(daily.index[-1] for _, daily in compared)
    figure, axes = create_page_panels(
        0.9 + 1.25 * len(compared), len(compared), sharex=True, sharey=True
    )
    for ax, (result, daily) in zip(axes, compared, strict=True):
        deviations, sizes = 100 * daily["share"], 2 + 14 * daily["weight"]
        is_in_range = deviations <= _MAX_DEVIATION
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.scatter(
            daily.index[is_in_range],
            deviations[is_in_range],
            sizes[is_in_range],
            color=BLUE,
            lw=0,
            label="Day",
        )
        if len(clipped_days := daily.index[~is_in_range]):
            clipped_values = [_MAX_DEVIATION] * len(clipped_days)
            ax.scatter(
                clipped_days,
                clipped_values,
                16,
                marker="^",
                color=BLUE,
                lw=0,
                label="Over twice as much",
            )
        for change in (candidate for candidate in changes if candidate.array == result.name):
            _draw_array_change(ax, change, last_day)
        ax.set_title(result.name[:_MAX_TITLE_LENGTH], fontsize=10, loc="left", parse_math=False)
        ax.set_ylabel(f"{str(result.basis).capitalize()} against\nthe others (%)")
    _set_ticks_around_zero(axes[0])
    format_date_axis(axes[-1], min(daily.index[0] for _, daily in compared), last_day)
    return add_legend(figure)


def _draw_array_change(ax: Axes, change: Change, last_day: pd.Timestamp) -> None:
    """Mark a change's start, and shade its active, partly recovered and unassessed periods."""
    start, end = change.start.tz_localize(None), change.end.tz_localize(None)
    ax.axvline(start, color=ORANGE, linewidth=1.8, label="Change", zorder=0.5)
    assessed_until = (
        last_day if change.judged_until is None else change.judged_until.tz_localize(None)
    )
    if change.low is not None and change.remaining is None and end >= last_day:
        spans = {"Cannot tell": (start, last_day)}
    elif change.remaining:
        spans = {
            "While it lasted": (start, min(end, assessed_until)),
            "A part remains": (end, assessed_until),
        }
        spans["Cannot tell"] = (assessed_until, last_day)
    else:
        spans = {"While it lasted": (start, end)}
    for name, (span_start, span_end) in spans.items():
        if span_start < span_end:
            ax.axvspan(
                span_start, span_end, linewidth=0, zorder=0, label=name, **_PERIOD_STYLES[name]
            )


def _set_ticks_around_zero(ax: Axes) -> None:
    """Set the y limits and ticks so that there is a tick on each side of 0."""
    low, high = ax.get_ylim()
    locator = MaxNLocator(5, steps=[1, 2, 2.5, 5, 10])
    step = np.diff(locator.tick_values(min(low, 0), max(high, 0)))[0]
    ax.yaxis.set_major_locator(MultipleLocator(step))
    ax.set_ylim(min(low, -1.05 * step), max(high, 1.05 * step))


def plot_controller_carpets(rows: pd.DataFrame) -> Figure:
    """Plot the absorber, tank and pump by day and hour. `rows` has a local time index."""
    rows = rows.assign(pump=(100.0 * rows["on"]).where(rows["on"] | rows["off"]))
    names = [name for name in _CARPET_STYLES if rows[name].notna().any()]
    times = pd.DatetimeIndex(rows.index)
    step = next((minutes for minutes in (15, 30) if minutes >= 59 * rows["hours"].median()), 60)
    cells = rows[[*names, "elevation"]].groupby(
        [(times.hour * 60 + times.minute) // step, times.normalize()]
    )
    means, days = cells.mean(), pd.date_range(times.min().normalize(), times.max().normalize())
    start, end = dates.date2num(days[[0, -1]])
    figure, axes = create_panels(len(names), 1, 2.2, sharex=True)
    for ax, name, letter in zip(axes, names, "abc", strict=False):
        grid = means[name].unstack().reindex(index=range(1440 // step), columns=days)
        label, colormap = _CARPET_STYLES[name]
        image = ax.imshow(
            grid, origin="lower", aspect="auto", extent=(start, end + 1, 0, 24), cmap=colormap,
            interpolation="nearest",
        )  # fmt: skip
        _draw_sunrise_and_sunset(ax, means["elevation"].unstack().reindex_like(grid))
        ax.set(facecolor="#bbbbbb", ylabel="Hour of the day", yticks=range(0, 25, 6))
        ax.grid(visible=False)
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(MonthDateFormatter(locator))
        set_panel_title(ax, f"({letter})")
        figure.colorbar(image, ax=ax, label=label, pad=0.01)
    return figure


def _draw_sunrise_and_sunset(ax: Axes, elevation: pd.DataFrame) -> None:
    if elevation.shape[1] > 1 and elevation.min(axis=None) < 0 < elevation.max(axis=None):
        hours = (np.arange(len(elevation)) + 0.5) * 24 / len(elevation)
        days = dates.date2num(elevation.columns) + 0.5
        ax.contour(days, hours, elevation, [0], colors=GREEN, linewidths=1)


def plot_controller_day(rows: pd.DataFrame, start: pd.Timestamp, end: pd.Timestamp) -> Figure:
    """Plot the temperatures and pump state, and mark an event from `start` to `end`."""
    figure, (ax,) = create_panels()
    figure.set_size_inches(FIGURE_WIDTH, 2.6)
    has_two_sensors = (rows["top"] > rows["tank"]).any()
    lines = {"absorber": ("Absorber", RED), "tank": ("Tank", GREEN)}
    if has_two_sensors:
        lines |= {"tank": ("Tank, lowest sensor", GREEN), "top": ("Tank, warmest sensor", BLACK)}
    for name, (label, colour) in lines.items():
        if rows[name].notna().any():
            ax.plot(rows.index, rows[name].mask(rows["after_gap"]), c=colour, lw=1.2, label=label)
    band_style: dict[str, Any] = {
        "transform": ax.get_xaxis_transform(),
        "step": "mid",
        "linewidth": 0,
    }
    ax.fill_between(
        rows.index, 1.0 * (rows["elevation"] < 0), color="#e4e4e4", label="Night", **band_style
    )
    if rows["on"].any():
        ax.fill_between(rows.index, 0.06 * rows["on"], color=BLUE, label="Pump on", **band_style)
    ax.plot(
        [start, end], [0.98, 0.98], "k|-", transform=band_style["transform"], label="The finding"
    )
    ax.grid(visible=False)
    ax.margins(x=0, y=0.15)
    ax.set(xlabel="Time of day", ylabel="Temperature (°C)")
    ax.xaxis.set_major_formatter(dates.DateFormatter("%H:%M"))
    return add_legend(figure)


def plot_coverage(hours: pd.DataFrame) -> Figure:
    """Plot each day's hours with `complete` samples and, of those, with `pump_on`.

    `suspect` hours are drawn down from the top, with a marker so that short periods are visible.
    """
    figure, (ax,) = create_page_panels(2.5)
    edges = np.append(dates.date2num(hours.index), dates.date2num(hours.index[-1]) + 1) - 0.5
    ax.stairs(hours["complete"], edges, fill=True, color=SKY, label="Complete readings")
    if "pump_on" in hours:
        ax.stairs(hours["pump_on"], edges, fill=True, color=BLUE, label="With the pump on")
    if "suspect" in hours:
        suspect_hours = hours["suspect"]
        top = np.maximum(hours["complete"], suspect_hours).to_numpy()
        ax.stairs(top, edges, baseline=top - suspect_hours, fill=True, color=RED, label="Suspect")
        suspect_days = hours.index[suspect_hours > 0]
        ax.plot(suspect_days, np.full(len(suspect_days), 25.2), "v", color=RED, markersize=4)
    ax.set(
        ylim=(0, 26.5 if "suspect" in hours else 24.5),
        yticks=range(0, 25, 6),
        ylabel="Time in the day (h)",
    )
    format_date_axis(ax, hours.index[0], hours.index[-1])
    return add_legend(figure)


def plot_check_by_month(hours: pd.DataFrame, months: pd.DataFrame, safety_factor: float) -> Figure:
    """Draw the `ratio` of each valid hour and of each month. Both are indexed by UTC time."""
    figure, (ax,) = create_page_panels(3.0)
    times = hours.index.tz_localize(None)
    ax.plot(times, hours["ratio"], ".", color=SKY, markersize=4, label="Valid hour")
    ax.hlines(months["ratio"], months["start"], months["end"], BLACK, lw=2, label="Month", zorder=3)
    ax.axhline(1, color=GREY, linewidth=0.9, linestyle="--", label="The certificate")
    ax.axhline(safety_factor, color=RED, linewidth=1, label=f"Pass mark, {safety_factor:g}")
    ax.set_ylabel("Measured / estimated")
    format_date_axis(ax, months["start"].min(), times[-1].ceil("D"))
    return add_legend(figure)


def plot_daily_output(daily: pd.DataFrame, changes: Sequence[Change]) -> Figure:
    """Plot each day's ratio of measured to predicted heat, its level, and the dated changes.

    Parameters
    ----------
    daily
        Each day's `ratio`, `weight` and `level`, from `Assessment.steps.daily`.
    changes
        The changes to mark, from `Assessment.changes`.

    Returns
    -------
    Figure
        A Matplotlib figure.
    """
    figure, (ax,) = create_page_panels(3.3)
    days = pd.DatetimeIndex(daily.index).tz_localize(None)
    sizes = 2 + 16 * daily["weight"]
    ax.scatter(days, daily["ratio"], sizes, color=BLUE, alpha=0.6, linewidths=0, label="Day")
    ax.plot(days, daily["level"], color=BLACK, lw=1.3, drawstyle="steps-post", label="Level")
    edges = [days[0], days[-1]]
    for change in changes:
        start, end = change.start.tz_localize(None), change.end.tz_localize(None)
        edges += [start, end]
        if change.kind == "stopped":
            ax.axvspan(start, end, color=RED, alpha=0.45, linewidth=0.8, label="Stop", zorder=0)
        elif change.kind == "clock":
            ax.axvline(start, color=PINK, linestyle="--", label="Clock jump")
        else:
            ax.axvspan(start, end, color=ORANGE, alpha=0.12, linewidth=0, zorder=0)
            ax.axvline(start, color=ORANGE, linewidth=1.8, label="Step", zorder=0)
    ax.set_ylabel("Measured / predicted heat")
    format_date_axis(ax, min(edges), max(edges))
    return add_legend(figure)


def plot_loss_waterfall(account: LossBreakdown) -> Figure:
    """Plot a waterfall from the expected heat, through each loss, to the delivered heat.

    Parameters
    ----------
    account
        The loss breakdown in kWh, from `Assessment.account`.

    Returns
    -------
    Figure
        A Matplotlib figure.
    """
    figure, (ax,) = create_page_panels(2.8)

    def draw_bar(name: str, start: float, change: float, colour: str, sign: str = "") -> None:
        ax.barh(name, change, left=start, color=colour, height=0.65)
        label = format_number(change, sign=sign) if round(change) else "0"
        end = (max(start, start + change), name)
        ax.annotate(label, end, (4, 0), textcoords="offset points", va="center", fontsize=9)

    draw_bar(f"Expected from the {account.reference_model}", 0, account.expected, BLACK)
    remaining = account.expected
    for name, loss in account.losses.items():
        draw_bar(LOSS_LABELS[name], remaining, -loss, _LOSS_COLOURS[name], sign="+")
        remaining -= loss
    draw_bar("Delivered", 0, account.heat, _LOSS_COLOURS["heat"])
    ax.invert_yaxis()
    low, high = ax.dataLim.intervalx
    ax.set(xlim=(low, high + 0.14 * max(high - low, 1)), xlabel="Heat (kWh)")
    ax.xaxis.set_major_formatter(make_thousands_formatter())
    ax.locator_params(axis="x", nbins=6)
    ax.grid(visible=False, axis="y")
    return figure


def plot_losses_by_month(account: LossBreakdown) -> Figure:
    """Stack each month's losses on its delivered heat, with negative values below the axis.

    Parameters
    ----------
    account
        The loss breakdown in kWh, from `Assessment.account`.

    Returns
    -------
    Figure
        A Matplotlib figure.
    """
    months = account.by_month
    figure, (ax,) = create_page_panels(3.3)
    positions = np.arange(len(months))
    above, below = np.zeros(len(months)), np.zeros(len(months))
    for name in ("heat", *account.losses):
        values = months[name].to_numpy()
        base = np.where(values < 0, below, above)
        label = LOSS_LABELS.get(name, "Delivered")
        ax.bar(positions, values, bottom=base, color=_LOSS_COLOURS[name], label=label)
        above, below = above + values.clip(min=0), below + values.clip(max=0)
    ax.hlines(months["expected"], positions - 0.4, positions + 0.4, BLACK, label="Expected")
    ax.use_sticky_edges = False
    ax.set_ylabel("Heat (kWh)")
    ax.yaxis.set_major_formatter(make_thousands_formatter())
    ax.grid(visible=False, axis="x")
    format_month_axis(ax, pd.PeriodIndex(months.index))
    return add_legend(figure)


def plot_tank_cooling(cooling: CoolingFit) -> Figure:
    """Plot each night's cooling rate against tank temperature, with the fit and its interval."""
    figure, (ax,) = create_page_panels(2.8)
    nights = cooling.nights
    temperatures = np.array([cooling.temp_room, nights["temperature"].max() + 2])
    per_rate = (temperatures - cooling.temp_room) * HOUR
    low, high = cooling.low * per_rate, cooling.high * per_rate
    ax.fill_between(temperatures, low, high, color=GREY, alpha=0.25, linewidth=0, label="Range")
    ax.scatter(nights["temperature"], nights["fall"], 10, color=BLUE, linewidths=0, label="Night")
    ax.plot(temperatures, cooling.rate * per_rate, color=BLACK, lw=1.3, label="Loss")
    ax.set(xlabel="Tank temperature (°C)", ylabel="Cooling (K/h)", ylim=(0, None))
    ax.legend(loc="upper left")
    return figure
