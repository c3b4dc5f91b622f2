"""The parity plot of an expander."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from collectorlab.plotting.charts import add_legend, create_panels, draw_identity_line, draw_series
from collectorlab.schemas.machine import Machine
from collectorlab.simulation.expander import predict_expander
from collectorlab.simulation.expander_data import (
    EXPANDER_INPUTS,
    EXPANDER_OUTPUTS,
    read_expander_points,
)

_AXIS_LABELS = {"mass_flow": "mass flow (kg/s)", "power": "power (W)"}
_MAX_SPEED_BINS = 5  # More distinct speeds are binned.


def plot_expander(machine: Machine, points: str | Path | pd.DataFrame) -> Figure:
    """Plot an expander's predicted against measured mass flow (kg/s) and power (W), by speed.

    Parameters
    ----------
    machine
        A machine from `fit_expander` or `load_machine`.
    points
        Measured points, as for `fit_expander`.

    Returns
    -------
    Figure
        A Matplotlib figure, which `savefig` writes to a file.
    """
    measured = read_expander_points(points, EXPANDER_INPUTS + EXPANDER_OUTPUTS).table[
        EXPANDER_INPUTS + EXPANDER_OUTPUTS
    ]
    predicted = predict_expander(machine, measured)
    speed = predicted["speed"].to_numpy()
    bins = (
        speed
        if len(set(speed)) <= _MAX_SPEED_BINS
        else pd.cut(speed, _MAX_SPEED_BINS, labels=False)
    )
    figure, axes = create_panels(2, height=3.6)
    for ax, (column, label) in zip(axes, _AXIS_LABELS.items(), strict=True):
        for index, (_, rows) in enumerate(predicted.groupby(bins)):
            bounds = dict.fromkeys(f"{bound:,.0f}" for bound in rows["speed"].agg(["min", "max"]))
            name = f"{' to '.join(bounds)} rpm"
            draw_series(ax, rows[f"{column}_measured"], rows[column], name, index, scatter=True)
        draw_identity_line(ax)
        ax.set(xlabel=f"Measured {label}", ylabel=f"Predicted {label}")
    figure.suptitle(f"{machine.name or 'An expander'} on {machine.fluid}", parse_math=False)
    return add_legend(figure)
