"""Figures of the linear analysis, with a panel for each model, since AV and LM nearly coincide."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from collectorlab.analysis.local_regression import predict_heat
from collectorlab.plotting.charts import (
    add_legend,
    create_panels,
    draw_identity_line,
    make_thousands_formatter,
    set_panel_title,
)
from collectorlab.plotting.labels import BLACK, BLUE, GREEN, GREY, RED, get_label

__all__ = ["plot_daily_constants", "plot_line_predictions", "plot_local_lines"]
from collectorlab.physics.collector import MAX_LOSS_COEFFICIENT

_MODELS = ("hw", "av", "lm")
_LEVEL_LABELS = {"S": "Fixed S (W/m²)", "ΔT": "Fixed ΔT (K)"}


def _shade_physical_range(ax: Axes, low: float | None, high: float | None) -> None:
    """Shade y from `low` to `high`, and keep both in view. None is the axis's end."""
    ax.update_datalim([(0, limit) for limit in (low, high) if limit is not None], updatex=False)
    ax.autoscale_view()
    bottom, top = ax.get_ylim()
    span = bottom if low is None else low, top if high is None else high
    ax.axhspan(*span, color=GREEN, alpha=0.18, linewidth=0, label="Physical range")
    ax.set_ylim(bottom, top)


def _compress_extremes(ax: Axes, values: pd.Series, linear_limit: float) -> None:
    """Make y logarithmic beyond ±`linear_limit` if `values` would hide that range."""
    if values.abs().max() > 10 * linear_limit:
        ax.set_yscale("symlog", linthresh=linear_limit)
        ax.yaxis.set_major_formatter(make_thousands_formatter())


def plot_daily_constants(lines: pd.DataFrame) -> Figure:
    """Plot each day's F_R and U_L against its range of ΔT, over their physical ranges.

    Parameters
    ----------
    lines
        Rows of `fit_lines` with S fixed, one for each day.

    Returns
    -------
    Figure
        A panel for each constant.
    """
    figure, axes = create_panels(2, sharex=True)
    panels = [("FR", "$F_R$", 1), ("UL", "$U_L$ (W/m²K)", MAX_LOSS_COEFFICIENT)]
    for ax, (column, label, upper_bound) in zip(axes, panels, strict=True):
        ax.plot(lines["free_range"], lines[column], "o", color=BLUE, ms=4, label="One day")
        ax.set(xlabel="Range of ΔT within the test period (K)", ylabel=label)
        _compress_extremes(ax, lines[column], upper_bound or 10)
        _shade_physical_range(ax, 0, upper_bound)
    axes[0].set_xlim(0, 1.1 * lines["free_range"].max())
    return add_legend(figure)


def plot_local_lines(local_lines: pd.DataFrame, fixed: str) -> Figure:
    """Plot the local slopes and intercepts against the fixed variable, over their physical ranges.

    Parameters
    ----------
    local_lines
        A result of `fit_local_lines`.
    fixed
        The fixed variable, S or ΔT.

    Returns
    -------
    Figure
        A row of slopes and a row of intercepts, with a column for each model.
    """
    lines = local_lines[local_lines["fixed"] == fixed]
    rows: dict[str, tuple[str, float | None, float | None]] = (
        {
            "slope": ("Slope (W/m²K)", -MAX_LOSS_COEFFICIENT, 0),
            "intercept": ("Intercept (W/m²)", 0, lines["level"].max()),
        }
        if fixed == "S"
        else {"slope": ("Slope, $F_R$", 0, 1), "intercept": ("Intercept (W/m²)", None, 0)}
    )
    figure, axes = create_panels(6, height=2.0, sharex="col", sharey="row")
    for row_axes, (column, (label, low, high)) in zip(
        (axes[:3], axes[3:]), rows.items(), strict=True
    ):
        for ax, model in zip(row_axes, _MODELS, strict=True):
            inliers, outliers = (
                lines[(lines["model"] == model) & (lines["outlier"] == flag)]
                for flag in (False, True)
            )
            ax.plot(inliers["level"], inliers[column], "o", color=BLUE, ms=2, label="Kept")
            ax.plot(outliers["level"], outliers[column], "x", color=RED, ms=4, label="Outlier")
            set_panel_title(ax, model)
        row_axes[0].set_ylabel(label)
        if (fixed, column) == ("ΔT", "slope"):
            _compress_extremes(row_axes[0], lines["slope"], 1)
        for ax in row_axes:
            _shade_physical_range(ax, low, high)
    for ax in axes[3:]:
        ax.set_xlabel(_LEVEL_LABELS[fixed])
    return add_legend(figure)


def plot_line_predictions(
    day: pd.DataFrame, constants: Mapping[str, pd.DataFrame], parity: bool = False
) -> Figure:
    """Plot the predicted heat of each model and fixed variable.

    Parameters
    ----------
    day
        One day of `select_midday_samples`.
    constants
        One or two tables by their legend labels, with `fixed`, `model`, `FR`, `UL` and `rmse`. The
        first row of each model and fixed variable is drawn. Titles give the last table's RMSE.
    parity
        Whether to plot against the measured heat instead of the time.

    Returns
    -------
    Figure
        Six panels: S fixed above, and ΔT fixed below.
    """
    figure, axes = create_panels(6, height=2.1, sharex=True, sharey=True)
    cases = [(fixed, model) for fixed in _LEVEL_LABELS for model in _MODELS]
    for ax, (fixed, model) in zip(axes, cases, strict=True):
        title = f"{model.upper()}, {fixed} fixed"
        set_panel_title(ax, title)
        if not parity:
            ax.plot(day["hour"], day["heat"], "o", color=BLACK, ms=1.5, mew=0, label="Measured")
        for (label, table), color in zip(
            constants.items(), [GREY, BLUE][-len(constants) :], strict=True
        ):
            row = table[(table["fixed"] == fixed) & (table["model"] == model)].head(1)
            if len(row):
                x, style = (day["heat"], "o") if parity else (day["hour"], "-")
                ax.plot(
                    x, predict_heat(day, row), style, color=color, ms=2, mew=0, lw=1, label=label
                )
                set_panel_title(ax, f"{title}, RMSE {row['rmse'].iloc[0]:.1f}")
        ax.set_xlabel("Measured heat (W/m²)" if parity else get_label("hour"))
        ax.set_ylabel("Predicted heat (W/m²)" if parity else get_label("heat"))
        ax.label_outer()
    if parity:
        for ax in axes:
            draw_identity_line(ax)
    return add_legend(figure)
