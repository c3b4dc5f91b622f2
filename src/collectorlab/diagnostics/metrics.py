"""Measured heat, its uncertainty, and the error metrics of a prediction."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from collectorlab.diagnostics.totals import compute_logged_heat, flag_valid_heat
from collectorlab.errors import InputError, NotEnoughData
from collectorlab.logs.derived import has_valid_flow, is_excluded, is_operating, is_suspect
from collectorlab.logs.log import Log
from collectorlab.logs.time_axis import compute_sample_durations
from collectorlab.models.base import Readings
from collectorlab.physics.collector import compute_temp_rise_uncertainty
from collectorlab.physics.common import HOUR, Array, compute_rmse
from collectorlab.physics.solar_position import compute_solar_hour

_REQUIRED_COLUMNS = (
    "heat",
    "temp_in",
    "temp_out",
    "temp_air",
    "mass_flow",
    "poa_global",
    "poa_direct",
)
ROW_SELECTORS: dict[str, Callable[[pd.DataFrame, float], Array]] = {
    "running": is_operating,
    "pump_on": has_valid_flow,
    "all": has_valid_flow,
}


def compute_net_heat(log: Log) -> float:
    """Return the net heat of the valid samples in kWh, including night losses."""
    return float(compute_logged_heat(log)[flag_valid_heat(log)].sum())


def heat_uncertainty(log: Log) -> pd.Series:
    """Propagate the sensor accuracies of the rig to the measured heat.

    Parameters
    ----------
    log
        A log from `read_log`. Its rig's `accuracy` gives the sensor uncertainties.

    Returns
    -------
    Series
        The 95 % uncertainty of each row, in W/m². It is systematic, so averaging does not reduce
        it.
    """
    log.require("The uncertainty of heat", "temp_in", "temp_out", "mass_flow")
    table, accuracy = log.table, log.rig.accuracy
    temp_rise = table["temp_out"] - table["temp_in"]
    temp_rise_uncertainty = compute_temp_rise_uncertainty(
        temp_rise, accuracy.temperature, accuracy.flow, accuracy.heat_capacity
    )
    capacity_rate = Readings.from_table(table, log.rig).rate(table["temp_out"].to_numpy())
    return (abs(capacity_rate) * temp_rise_uncertainty).rename("heat_uncertainty")


def validate_row_selector(rows: str) -> None:
    """Raise `InputError` unless `rows` is a key of `ROW_SELECTORS`."""
    if not isinstance(rows, str) or rows not in ROW_SELECTORS:
        description = repr(rows) if isinstance(rows, str) else "not a name"
        raise InputError(
            f"`rows` is {description}. Choose running, for the settled and unshaded rows, or "
            "pump_on (also called all), for every row with the pump on. Pass a mask as `where`."
        )


def _select_rows(log: Log, where: Array | pd.Series | None, rows: str | None) -> Array:
    """Mask the rows selected by `rows` and `where`; by default, the running rows."""
    selected = ~is_excluded(log.table)
    if where is not None:
        if np.shape(where) not in (selected.shape, ()):
            raise InputError(
                f"`where` must be true or false for each of the {len(selected):,} rows."
            )
        selected = selected & np.asarray(where)
        if rows is None:
            return selected
    rows = "running" if rows is None else rows
    validate_row_selector(rows)
    return selected & ROW_SELECTORS[rows](log.table, log.rig.collector.area)


def tabulate_residuals(
    log: Log,
    prediction: pd.DataFrame,
    where: Array | pd.Series | None = None,
    rows: str | None = None,
) -> pd.DataFrame:
    """Return the scored rows with `measured`, `predicted`, `residual`, `day` and `hour`.

    `where` and `rows` select rows as in `score`.
    """
    log.require("Scoring", "heat")
    residuals = (prediction["heat"] - log.table["heat"]).to_numpy()
    is_scored = (
        _select_rows(log, where, rows) & ~np.isnan(residuals) & ~prediction["warm_up"].to_numpy()
    )
    if not is_scored.any():
        raise NotEnoughData(
            "No running row has both a prediction and a measured heat."
            if rows in (None, "running")
            else "No row with the pump on has both a prediction and a measured heat."
        )
    table = log.table[is_scored]
    return table.assign(
        measured=table["heat"],
        predicted=prediction["heat"][is_scored],
        residual=residuals[is_scored],
        excess=table["temp_in"] - table["temp_air"],
        day=log.days[is_scored],
        hour=compute_solar_hour(log.seconds[is_scored], log.rig.site.longitude),
        duration=compute_sample_durations(log.seconds)[is_scored],
    )


def _compute_scored_fractions(log: Log, is_scored: Array) -> dict[str, float]:
    """Return the scored fractions of the pump-on time and of the heat delivered in it."""
    pump_on = has_valid_flow(log.table, log.rig.collector.area)
    durations = np.where(pump_on, compute_sample_durations(log.seconds), 0)
    # Negative heat is clipped, or a fraction could exceed 1.
    delivered = np.nan_to_num(log.table["heat"].to_numpy()).clip(0) * durations
    return {
        name: float(np.where(is_scored, amount, 0).sum() / amount.sum()) if amount.any() else 0.0
        for name, amount in (("minutes_share", durations), ("heat_share", delivered))
    }


def score(
    log: Log,
    prediction: pd.DataFrame,
    where: Array | pd.Series | None = None,
    rows: str | None = None,
) -> dict[str, float]:
    """Compute the error metrics of a prediction. Warm-up rows are never scored.

    Parameters
    ----------
    log
        A log from `read_log`.
    prediction
        The result of `predict` for this log.
    where
        A boolean mask that narrows the selection of `rows`. Without `rows`, it is exactly the rows
        to score.
    rows
        `"running"`, the default, or `"pump_on"` (also `"all"`) for every row with the pump on.

    Returns
    -------
    dict
        The count of `rows`, `rmse` and `bias` in W/m², and three fractions. `daily_error` is the
        sum of the absolute daily errors over the sum of the daily heat, for days with at least two
        scored hours. `minutes_share` is the scored fraction of the pump-on time, and `heat_share`
        that of the heat delivered in it.
    """
    table = tabulate_residuals(log, prediction, where, rows)
    energies = table[["residual", "measured"]].mul(table["duration"], axis=0)
    days = energies.assign(duration=table["duration"]).groupby(table["day"]).sum()
    days = days[days["duration"] >= 2 * HOUR]
    total_heat = days["measured"].sum()
    daily_error = days["residual"].abs().sum() / total_heat if total_heat > 0 else np.nan
    return {
        "rows": len(table),
        "rmse": compute_rmse(table["residual"]),
        "bias": float(table["residual"].mean()),
        "daily_error": float(daily_error),
        **_compute_scored_fractions(log, log.table.index.isin(table.index)),
    }


def compute_daily_coverage(log: Log) -> pd.DataFrame:
    """Return each day's hours with `complete` samples, and of those the hours with `pump_on`.

    A `suspect` column is added if any sample is suspect.
    """
    is_complete = (
        log.table[[name for name in _REQUIRED_COLUMNS if log.has(name)]].notna().all(axis="columns")
    )
    hours = pd.DataFrame({"complete": compute_sample_durations(log.seconds) / HOUR * is_complete})
    if log.has("mass_flow"):
        hours["pump_on"] = hours["complete"] * has_valid_flow(log.table, log.rig.collector.area)
    if (suspect_mask := is_suspect(log.table)).any():
        hours["suspect"] = compute_sample_durations(log.seconds) / HOUR * suspect_mask
    days = hours.groupby(log.days).sum().asfreq("D", fill_value=0.0)
    # Clock and solar midnight differ, so the first or last solar day may hold only minutes.
    covered_days = days.index[days["complete"] >= 1]
    return days.loc[covered_days[0] : covered_days[-1]] if len(covered_days) else days
