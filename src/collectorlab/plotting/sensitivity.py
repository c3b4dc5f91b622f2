"""The tornado plot of a sensitivity analysis."""

import numpy as np
from matplotlib.figure import Figure

from collectorlab.errors import InputError
from collectorlab.plotting.charts import add_legend, plot_tornado
from collectorlab.simulation.sampling import FIT_KEY
from collectorlab.simulation.sensitivity import Sensitivity


def plot_sensitivity(result: Sensitivity) -> Figure:
    """Plot each input's effect from its 10th to its 90th percentile, and that of all together.

    Parameters
    ----------
    result
        The result of `analyze_sensitivity`.

    Returns
    -------
    Figure
        A Matplotlib figure, which `savefig` writes to a file.
    """
    metric, percentiles = result.metric, result.percentiles
    extremes = result.tornado.replace({"assumption": {FIT_KEY: f"{FIT_KEY}, percentile"}})
    if not np.isfinite([*extremes[metric], result.baseline[metric], *percentiles.values()]).all():
        raise InputError(f"{metric} is infinite in the plotted range. Plot another metric.")
    figure = plot_tornado(extremes, {metric: result.baseline[metric]})
    (ax,) = figure.axes
    label = "All inputs: 10th to 90th percentile"
    ax.axvspan(percentiles[10], percentiles[90], color="#ececec", zorder=0, label=label)
    ax.set_xlabel(result.label)
    figure.legends.clear()
    return add_legend(figure, columns=2)
