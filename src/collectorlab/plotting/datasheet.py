"""Figures of a collector test: efficiency, incidence angle modifier, coverage and uncertainty."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from collectorlab.analysis.collector_test import CollectorTest
from collectorlab.errors import InputError
from collectorlab.formatting import format_percent, to_sentence_case
from collectorlab.plotting.charts import add_legend, create_page_panels
from collectorlab.plotting.labels import BLACK, BLUE, GREY, RED

__all__ = [
    "plot_efficiency_curve",
    "plot_iam",
    "plot_test_coverage",
    "plot_test_residuals",
    "plot_uncertainty_budget",
]

_AXIS_LABELS = {
    "temp_excess": "Fluid above the air (K)",
    "irradiance": "Irradiance (W/m²)",
    "aoi": "Incidence angle (°)",
    "diffuse_percent": "Diffuse fraction (%)",
    "wind_speed": "Wind speed (m/s)",
}
_PLANE_LABELS = {
    "all": _AXIS_LABELS["aoi"],
    "transversal": "Angle across the tubes (°)",
    "longitudinal": "Angle along the tubes (°)",
}
_SOURCE_LABELS = {
    "irradiance": "Pyranometer",
    "diffuse": "Diffuse pyranometer",
    "beam": "Beam irradiance",
    "temp_in": "Inlet temperature",
    "temp_out": "Outlet temperature",
    "temp_air": "Air temperature",
    "flow": "Flow meter",
    "heat_capacity": "Fluid heat capacity",
}
_DENSE_POINT_COUNT = 150


def _create_small_panels(
    height: float, count: int = 1, **options: Any
) -> tuple[Figure, list[Axes]]:
    """Return one row of panels, whose type matches a data sheet's."""
    figure, axes = create_page_panels(height, count, count, **options)
    for ax in axes:
        ax.tick_params(labelsize=8)
        for axis in (ax.xaxis, ax.yaxis):
            axis.label.set_fontsize(8.5)
    return figure, axes


def _draw_band(ax: Axes, x: pd.Series, curve: pd.DataFrame) -> None:
    ax.plot(x, curve["value"], color=RED, linewidth=1.6, label="Fit", zorder=3)
    ax.fill_between(x, curve["low"], curve["high"], color="#f7dfcc", lw=0, label="95 % interval")


def _draw_points(ax: Axes, x: pd.Series, y: pd.Series, label: str, color: str = BLUE) -> None:
    size, alpha = (2.5, 0.45) if len(x) > _DENSE_POINT_COUNT else (4.5, 0.85)
    ax.plot(x, y, "o", color=color, markersize=size, alpha=alpha, mew=0, label=label)


def _list_measured(periods: pd.DataFrame, *names: str) -> list[str]:
    return [name for name in names if name in periods and periods[name].notna().any()]


def plot_efficiency_curve(test: CollectorTest) -> Figure:
    """Plot the efficiency curve with its 95 % interval, and the periods reduced to its conditions.

    Parameters
    ----------
    test
        The result of `characterize_collector`.

    Returns
    -------
    Figure
        A Matplotlib figure.
    """
    figure, (ax,) = _create_small_panels(2.7)
    curve, points = test.efficiency, test.efficiency_points
    _draw_points(ax, points["temp_excess"], 100 * points["value"], "Accepted periods")
    _draw_band(ax, curve["temp_excess"], 100 * curve[["value", "low", "high"]])
    ax.set(xlabel="Mean fluid temperature above the air (K)", ylabel="Efficiency (%)")
    ax.set_ylim(min(0, 105 * points["value"].min()), 1.08 * ax.dataLim.ymax)
    ax.margins(x=0.01)
    return add_legend(figure)


def plot_iam(test: CollectorTest) -> Figure:
    """Plot the beam incidence angle modifier with its 95 % interval, in two planes for tubes.

    Parameters
    ----------
    test
        The result of `characterize_collector`, with a model other than `steady`.

    Returns
    -------
    Figure
        A Matplotlib figure.
    """
    if test.iam.empty:
        raise InputError(f"The {test.fit.model} model has no incidence angle modifier.")
    planes = test.iam.groupby("plane", sort=False)
    figure, axes = _create_small_panels(2.0, planes.ngroups, sharey=True)
    for ax, (plane, curve) in zip(axes, planes, strict=True):
        if test.fit.angle_tables:
            ax.plot(curve["angle"], curve["value"], "--", color=BLACK, label="Certificate")
        else:
            _draw_band(ax, curve["angle"], curve)
        ax.set(xlabel=_PLANE_LABELS[str(plane)], xlim=(0, 90), xticks=range(0, 91, 10))
    axes[0].set(ylabel="Beam modifier", ylim=(0, 1.2 * test.iam["value"].max()))
    return add_legend(figure)


def plot_test_coverage(test: CollectorTest) -> Figure:
    """Plot the conditions of the accepted and the rejected periods against the irradiance.

    Parameters
    ----------
    test
        The result of `characterize_collector`.

    Returns
    -------
    Figure
        A Matplotlib figure, with a panel for each measured condition.
    """
    periods = test.periods.reindex(columns=[*_AXIS_LABELS, "poa_diffuse", "accepted"])
    periods["diffuse_percent"] = (100 * periods["poa_diffuse"] / periods["irradiance"]).clip(0, 100)
    names = _list_measured(periods, "temp_excess", "aoi", "diffuse_percent", "wind_speed")
    figure, axes = _create_small_panels(2.1, len(names), sharex=True)
    for ax, name in zip(axes, names, strict=True):
        for is_accepted, rows in periods.groupby("accepted"):
            label, color = ("Accepted", BLUE) if is_accepted else ("Rejected", "#bdbdbd")
            _draw_points(ax, rows["irradiance"], rows[name], label, color)
        ax.set(xlabel=_AXIS_LABELS["irradiance"], ylabel=_AXIS_LABELS[name])
    return add_legend(figure)


def plot_test_residuals(test: CollectorTest) -> Figure:
    """Plot each accepted period's measured minus predicted power against its conditions.

    Parameters
    ----------
    test
        The result of `characterize_collector`.

    Returns
    -------
    Figure
        A Matplotlib figure, with a panel for each measured condition.
    """
    periods = test.periods[test.periods["accepted"]]
    names = _list_measured(periods, "temp_excess", "irradiance", "aoi", "wind_speed")
    figure, axes = _create_small_panels(1.7, len(names), sharey=True)
    for ax, name in zip(axes, names, strict=True):
        _draw_points(ax, periods[name], periods["residual"], "Accepted")
        ax.axhline(0, color=GREY, linewidth=0.9)
        ax.set_xlabel(_AXIS_LABELS[name])
    axes[0].set_ylabel("Residual (W/m²)")
    return figure


def plot_uncertainty_budget(test: CollectorTest) -> Figure:
    """Plot each source's 95 % half width, ranked by its largest fraction of the variance.

    Parameters
    ----------
    test
        The result of `characterize_collector`.

    Returns
    -------
    Figure
        A Matplotlib figure, with a panel for each quantity of the budget.
    """
    sources = test.budget.groupby("source")["variance_fraction"].max().sort_values().index
    quantities = test.budget.groupby("quantity", sort=False)
    names = [_SOURCE_LABELS.get(name, to_sentence_case(name.replace("_", " "))) for name in sources]
    figure, axes = _create_small_panels(0.7 + 0.15 * len(sources), quantities.ngroups, sharey=True)
    for ax, (quantity, rows) in zip(axes, quantities, strict=True):
        ranked = rows.set_index("source").reindex(sources)
        bars = ax.barh(names, ranked["half_width"], color=BLUE)
        labels = [format_percent(fraction, 1) for fraction in ranked["relative"]]
        ax.bar_label(bars, labels, padding=3, fontsize=8)
        ax.set(xlabel=f"Half width ({rows['unit'].iloc[0]})", xlim=(0, 1.45 * ax.dataLim.xmax))
        ax.grid(visible=False, axis="y")
        ax.set_title(str(quantity), loc="left", fontsize=9)
    return figure
