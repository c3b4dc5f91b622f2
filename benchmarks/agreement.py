"""How often the 95 % intervals from separate days, weeks and months of a real plant agree.

    python benchmarks/agreement.py fhw dynamic

Two intervals `meet` if they overlap. They `agree` if the values differ by no more than the root
of the sum of the squared half widths, which true 95 % intervals do in 95 % of pairs. A parameter
counts only where it was fitted, and not fixed. Each figure is given for `scatter` alone, and
`widened` for the model's own error, as `fit` reports it. It needs `sunpeek-exampledata`.
"""

import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import sunpeek_exampledata as data

import collectorlab as lab
from collectorlab.errors import NotEnoughData
from collectorlab.logs.derived import is_operating
from collectorlab.models import covariance

RIGS = Path(__file__).parents[1] / "data/raw/rigs"
LOGS = {
    "fhw": data.DEMO_DATA_PATH_1YEAR,
    "condat": data.SINGLE_AXIS_TRACKED_DEMO_DATA_PATH_1YEAR,
}
# How many periods of each length in days. Condat is slower to fit.
PERIODS = {"fhw": {1: 40, 7: 20, 28: 6}, "condat": {1: 40, 7: 16, 28: 6}}
MIN_ROWS_PER_DAY = 120


def sample_periods(log, days, count):
    """Return a seeded sample of separate periods in which the collector runs."""
    period = np.asarray((log.days - log.days[0]).days) // days
    rows = np.bincount(period, is_operating(log.table, log.rig.collector.area))
    usable = np.flatnonzero(rows >= MIN_ROWS_PER_DAY * days)
    return [log.select(period == n) for n in np.random.default_rng(0).permutation(usable)[:count]]


def fit_parameters(logs, model):
    """Return the value and half width of each free parameter of each log's fit."""
    estimates = []
    for log in logs:
        try:
            fitted = lab.fit(log, model)
        except NotEnoughData:
            continue
        # A bound can cut an interval short on one side.
        estimates += [
            {"name": name, "value": e.value, "width": max(e.high - e.value, e.value - e.low)}
            for name, e in fitted.parameters.items()
            if not e.held
        ]
    return pd.DataFrame(estimates)


def compute_agreement(fits):
    """Return the percentage of pairs that meet and that agree, for one parameter."""
    values, widths = fits["value"].to_numpy(), fits["width"].to_numpy()
    one, other = np.triu_indices(len(fits), 1)
    difference = abs(values[one] - values[other])
    return pd.Series(
        {
            "fits": len(fits),
            "half width": np.median(widths),
            "meet": 100 * np.mean(difference <= widths[one] + widths[other]),
            "agree": 100 * np.mean(difference <= np.hypot(widths[one], widths[other])),
        }
    )


def tabulate_agreement(logs, model):
    by_name = fit_parameters(logs, model).groupby("name")
    return pd.DataFrame(
        {name: compute_agreement(fits) for name, fits in by_name if len(fits) > 3}
    ).T


def main(plant, model="dynamic"):
    log = lab.read_log(RIGS / f"{plant}.yaml", LOGS[plant])
    for days, count in PERIODS[plant].items():
        logs = sample_periods(log, days, count)
        with mock.patch.object(covariance, "_estimate_model_error_ss", return_value=0.0):
            scatter = tabulate_agreement(logs, model)
        table = pd.concat({"scatter": scatter, "widened": tabulate_agreement(logs, model)}, axis=1)
        print(f"\n{plant}, {model}, {days} d\n{table.to_string(float_format='{:.4g}'.format)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
