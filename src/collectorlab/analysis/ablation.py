"""Comparison of fitted collector models on a test set."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from collectorlab.diagnostics.metrics import score, tabulate_residuals
from collectorlab.errors import NotEnoughData
from collectorlab.logs.derived import MIN_SOLAR_ELEVATION, has_valid_flow, is_operating, is_pump_on
from collectorlab.logs.log import Log
from collectorlab.logs.time_axis import to_unix_time
from collectorlab.models.dynamic import SPIN_UP_DURATION, interpolate_saved_drift
from collectorlab.models.fitting import predict
from collectorlab.physics.common import DAY, HOUR, Array
from collectorlab.schemas.fit import Fit

__all__ = [
    "drop_idle_samples",
    "estimate_daily_efficiency",
    "flag_operation",
    "score_predictions",
    "tabulate_constants",
    "tabulate_residuals",
]

_FINITE_DIFFERENCE_STEP = 0.01  # Relative to eta0b.
_MIN_DAILY_DURATION = 2 * HOUR
_BIN_DAYS = 14
_MIN_DAYS_PER_BIN = 3


def flag_operation(
    log: Log, min_flow: float | None = None, min_sun: float = MIN_SOLAR_ELEVATION
) -> pd.DataFrame:
    """Flag the samples in which the collector operates.

    Parameters
    ----------
    log
        A log from `read_log`.
    min_flow
        The lowest flagged mass flow, in kg/s. The default is a fifth of the typical flow.
    min_sun
        The lowest solar elevation of a `running` sample, in degrees.

    Returns
    -------
    DataFrame
        The masks `pump_on` and `running`. A running sample is also unshaded, with settled flow.
    """
    log.require("Scoring the models", "heat", "mass_flow")
    area = log.rig.collector.area
    running = is_operating(log.table, area, min_flow, min_sun)
    if not running.any():
        raise NotEnoughData(
            "No sample is unshaded with settled flow above `min_flow` and the sun above `min_sun`."
        )
    masks = {"running": running, "pump_on": has_valid_flow(log.table, area, min_flow)}
    return pd.DataFrame(masks, log.table.index)


def drop_idle_samples(log: Log, min_flow: float | None = None) -> Log:
    """Drop the idle hours that do not affect a running sample, which speeds up predictions.

    The first minutes after a pump start do depend on them, so score those on the whole log.

    Parameters
    ----------
    log
        A log from `read_log`.
    min_flow
        A mass flow in kg/s above which the pump also counts as on.

    Returns
    -------
    Log
        The samples from the dynamic model's spin-up time before operation to an hour after it.
    """
    log.require("Scoring the models", "heat", "mass_flow")
    area = log.rig.collector.area
    pump_on = is_pump_on(log.table, area) | is_pump_on(log.table, area, min_flow)
    times = log.seconds[pump_on]
    stop = np.searchsorted(times, log.seconds + SPIN_UP_DURATION, "right")
    start = np.searchsorted(times, log.seconds - HOUR)
    return log.select(stop > start) if pump_on.any() else log


def score_predictions(
    log: Log, predictions: Mapping[str, pd.DataFrame], where: Array | pd.Series
) -> pd.DataFrame:
    """Score several predictions on the samples that all of them cover.

    Parameters
    ----------
    log
        A log from `read_log`.
    predictions
        Results of `predict` for this log, by name.
    where
        The mask of the test set.

    Returns
    -------
    DataFrame
        For each `step`, which is a name of `predictions`: the count of `samples`, `rmse` and `bias`
        in W/m², and `daily_error_percent`.
    """
    mask = np.array(where, bool)
    for prediction in predictions.values():
        mask &= (prediction["heat"].notna() & ~prediction["warm_up"]).to_numpy()
    scores = pd.DataFrame(
        [score(log, prediction, mask) for prediction in predictions.values()],
        pd.Index(list(predictions), name="step"),
    )
    table = scores[["rows", "rmse", "bias"]].rename(columns={"rows": "samples"})
    return table.assign(daily_error_percent=100 * scores["daily_error"])


def tabulate_constants(log: Log, fitted: Fit) -> pd.DataFrame:
    """Tabulate a fit's constants beside those of the rig's certificate.

    Parameters
    ----------
    log
        The log whose rig may have a `certificate`.
    fitted
        A result of `fit`.

    Returns
    -------
    DataFrame
        For each `constant`, except those fixed at 0: `unit`, `value`, the 95 % limits `low` and
        `high`, which are empty for a fixed constant, and `certificate` if the rig has one.
    """
    certificate = log.rig.collector.certificate
    certified = certificate.model_dump(exclude_unset=True) if certificate else {}
    records = [
        {
            "constant": name,
            "unit": estimate.unit,
            "value": estimate.value,
            "low": np.nan if estimate.held else estimate.low,
            "high": np.nan if estimate.held else estimate.high,
            "certificate": certified.get(name, np.nan),
        }
        for name, estimate in fitted.parameters.items()
        if estimate.value or not estimate.held
    ]
    return pd.DataFrame(records).set_index("constant").dropna(axis="columns", how="all")


def estimate_daily_efficiency(
    log: Log, fitted: Fit, where: Array | pd.Series
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Estimate the zero-loss efficiency with which a fit would give each day's measured heat.

    The other constants stay as fitted. A day needs two hours of samples.

    Parameters
    ----------
    log
        A log from `read_log`.
    fitted
        A fit of the dynamic model.
    where
        The mask of the test set.

    Returns
    -------
    tuple of DataFrame
        The days, with `day`, `eta0b`, and the fit's own drifting value as `fitted`. Then the means
        of each two weeks with three such days, and the `half_width` of their 95 % t interval.
    """
    samples = tabulate_residuals(log, predict(log, fitted), where)
    eta0b = fitted.parameters["eta0b"]
    perturbed = {"eta0b": eta0b.changed(value=eta0b.value * (1 + _FINITE_DIFFERENCE_STEP))}
    heat = predict(log, fitted.changed(parameters=fitted.parameters | perturbed))["heat"]
    samples["sensitivity"] = (heat - samples["predicted"]) / _FINITE_DIFFERENCE_STEP
    sums = samples.groupby("day")[["residual", "sensitivity", "duration"]].sum()
    sums = sums[(sums["duration"] >= _MIN_DAILY_DURATION) & (sums["sensitivity"] > 0)]
    if len(sums) < _MIN_DAYS_PER_BIN:
        raise NotEnoughData(f"A drift needs {_MIN_DAYS_PER_BIN} test days with two hours each.")
    noons = to_unix_time(sums.index.tz_localize("UTC")) + DAY / 2
    drifting = eta0b.value * interpolate_saved_drift(noons, fitted.drift)
    estimates = drifting * (1 - sums["residual"] / sums["sensitivity"])
    days = pd.DataFrame({"eta0b": estimates, "fitted": drifting}).reset_index()
    return days, _average_bins(days[["day", "eta0b"]])


def _average_bins(days: pd.DataFrame) -> pd.DataFrame:
    bins = days.groupby(((days["day"] - days["day"].min()).dt.days // _BIN_DAYS).to_numpy())
    count = bins.size()
    half_width = special.stdtrit(count - 1, 0.975) * bins["eta0b"].sem()
    return bins.mean().assign(half_width=half_width)[count >= _MIN_DAYS_PER_BIN]
