"""A log's coverage and yield: months, test days, start-up spikes and the break-even irradiance."""

from typing import Any

import numpy as np
import pandas as pd

from collectorlab.diagnostics.metrics import compute_daily_coverage, heat_uncertainty
from collectorlab.errors import NotEnoughData
from collectorlab.logs.derived import COARSE_STEP, has_valid_flow, is_operating, is_pump_on
from collectorlab.logs.log import Log
from collectorlab.logs.time_axis import (
    compute_median_step,
    compute_sample_durations,
    is_after_gap,
    to_unix_time,
)
from collectorlab.physics.common import HOUR
from collectorlab.physics.solar_position import compute_solar_date, compute_solar_hour

__all__ = [
    "average_operating_hours",
    "estimate_break_even",
    "find_stagnation_starts",
    "pivot_by_hour_and_day",
    "select_daylight_samples",
    "summarize_days",
    "summarize_months",
]

_STAGNATION_DURATION = 30 * 60  # s without flow
_MIN_STAGNATION_IRRADIANCE = 300.0  # W/m²
_SPIKE_DURATION = 10 * 60  # s
_MIN_PUMP_SAMPLE_COUNT = 4
_MIN_DAY_COUNT = 10  # For standard errors that are clustered by day.
_MAX_AOI = 80.0  # Degrees. 1/cos θ diverges towards 90°.
_MAX_EXTRAPOLATION = 10.0  # K beyond the logged temperatures, for a linear heat loss.


def summarize_months(log: Log) -> pd.DataFrame:
    """Summarize each month's coverage and yield.

    Parameters
    ----------
    log
        A log from `read_log`.

    Returns
    -------
    DataFrame
        For each `month` with irradiation: `logged_h`, `pump_on_h`, `suspect_h`,
        `irradiation_kwh_m2` in the collector's plane, `heat_kwh_m2` and `efficiency_percent`.
    """
    log.require("The monthly summary", "heat", "poa_global", "mass_flow")
    hours, table = compute_sample_durations(log.seconds) / HOUR, log.table
    energies = {
        "irradiation_kwh_m2": hours * table["poa_global"].clip(lower=0) / 1000,
        "heat_kwh_m2": hours * table["heat"] / 1000,
    }
    # The hours are counted as in the plant's report, so that the two agree.
    names = {"complete": "logged_h", "pump_on": "pump_on_h", "suspect": "suspect_h"}
    coverage = compute_daily_coverage(log).rename(columns=names)
    days = coverage.join(pd.DataFrame(energies).groupby(log.days).sum(), how="outer")
    months = days.groupby(pd.DatetimeIndex(days.index).to_period("M").rename("month")).sum()
    months = months[months["irradiation_kwh_m2"] > 0.01]  # A log may end in another month's night.
    if months.empty:
        raise NotEnoughData("The log has no irradiation. Check the unit of the irradiance.")
    months["efficiency_percent"] = 100 * months["heat_kwh_m2"] / months["irradiation_kwh_m2"]
    return months.rename(index=str)


def pivot_by_hour_and_day(log: Log, column: str) -> pd.DataFrame:
    """Arrange a column as the grid of a carpet plot.

    Parameters
    ----------
    log
        A log from `read_log`.
    column
        A column of the clean table.

    Returns
    -------
    DataFrame
        The means, with a column for each day, and a row for each quarter hour from solar midnight.
        A log with steps over 15 minutes has a row for each hour.
    """
    log.require("The overview", column)
    bin_count = 96 if compute_median_step(log.seconds) <= 900 else 24
    hours = compute_solar_hour(log.seconds, log.rig.site.longitude) + 12
    grid = log.table[column].groupby([(hours * bin_count // 24).astype(int), log.days]).mean()
    days = pd.date_range(log.days[0], log.days[-1])
    return grid.unstack().reindex(index=range(bin_count), columns=days)


def select_daylight_samples(log: Log) -> pd.DataFrame:
    """Select the daylight samples of the days on which the pump runs.

    Parameters
    ----------
    log
        A log from `read_log`.

    Returns
    -------
    DataFrame
        The clean table's samples that have `heat` and `poa_global`, with `day`, `hour` from solar
        noon, `pump_on`, and the heat's 95 % `uncertainty` in W/m².
    """
    log.require("The test-day analysis", "heat", "poa_global", "mass_flow", "temp_out", "temp_air")
    samples = log.table.assign(
        day=log.days,
        hour=compute_solar_hour(log.seconds, log.rig.site.longitude),
        pump_on=has_valid_flow(log.table, log.rig.collector.area),
        uncertainty=heat_uncertainty(log),
    )
    samples = samples[samples["solar_zenith"] < 90].dropna(subset=["heat", "poa_global"])
    samples = samples[samples.groupby("day")["pump_on"].transform("sum") >= _MIN_PUMP_SAMPLE_COUNT]
    if samples.empty:
        raise NotEnoughData("The log has no day on which the pump runs in daylight.")
    return samples


def summarize_days(samples: pd.DataFrame) -> pd.DataFrame:
    """Summarize each test day. The integrals are trapezoidal, and skip the log's gaps.

    Parameters
    ----------
    samples
        A result of `select_daylight_samples`.

    Returns
    -------
    DataFrame
        For each `day`: `max_outlet_c` and the mean `mass_flow` in kg/s with the pump on,
        `max_irradiance_w_m2`, `irradiation_kwh_m2`, `heat_kwh_m2`, their ratio
        `efficiency_percent`, and its `uncertainty_percent` from the heat's sensors, in points.
    """
    days, pumped = samples["day"], samples[samples["pump_on"]].groupby("day")
    steps = samples.groupby("day")["hour"].diff().mask(is_after_gap(to_unix_time(samples.index)))
    powers = samples[["poa_global", "heat"]].assign(
        uncertainty=samples["uncertainty"].where(samples["pump_on"], 0)
    )
    energies = ((powers + powers.shift()) / 2).mul(steps, axis="index").groupby(days).sum() / 1000
    return pd.DataFrame(
        {
            "max_outlet_c": pumped["temp_out"].max(),
            "mass_flow": pumped["mass_flow"].mean(),
            "max_irradiance_w_m2": samples["poa_global"].groupby(days).max(),
            "irradiation_kwh_m2": energies["poa_global"],
            "heat_kwh_m2": energies["heat"],
            "efficiency_percent": 100 * energies["heat"] / energies["poa_global"],
            "uncertainty_percent": 100 * energies["uncertainty"] / energies["poa_global"],
        }
    )


def find_stagnation_starts(log: Log) -> pd.DataFrame:
    """Find the pump starts after half an hour without flow, under a mean of 300 W/m² or more.

    Parameters
    ----------
    log
        A log from `read_log`, with steps of at most 5 minutes.

    Returns
    -------
    DataFrame
        For each start, the sample of its first ten minutes whose `heat` most exceeds
        `recent_irradiance`, the maximum of the preceding 15 minutes. Both are in W/m².
    """
    log.require("The start-up spike", "heat", "poa_global", "mass_flow")
    if compute_median_step(log.seconds) > COARSE_STEP:
        raise NotEnoughData("A start-up spike shows only in samples at most 5 minutes apart.")
    table, seconds = log.table, log.seconds
    pump_on = has_valid_flow(table, log.rig.collector.area)
    pump_off = ~is_pump_on(table, log.rig.collector.area) & table["mass_flow"].notna().to_numpy()
    contiguous = ~is_after_gap(seconds)
    irradiance, heat = table["poa_global"].to_numpy(), table["heat"].to_numpy()
    recent_irradiance = table["poa_global"].rolling("15min").max().to_numpy()
    peaks = []
    for start in np.flatnonzero(pump_on[1:] & pump_off[:-1] & contiguous[1:]) + 1:
        before = slice(np.searchsorted(seconds, seconds[start] - _STAGNATION_DURATION), start)
        after = slice(start, np.searchsorted(seconds, seconds[start] + _SPIKE_DURATION))
        surplus = np.where(pump_on[after], heat[after] - recent_irradiance[after], np.nan)
        if (
            (pump_off[before] & contiguous[before]).all()
            and irradiance[before].mean() >= _MIN_STAGNATION_IRRADIANCE
            and not np.isnan(surplus).all()
        ):
            peaks.append(start + np.nanargmax(surplus))
    if not peaks:
        raise NotEnoughData(
            "The pump never starts after half an hour without flow under a mean of "
            f"{_MIN_STAGNATION_IRRADIANCE:g} W/m² or more."
        )
    columns = {"heat": heat[peaks], "recent_irradiance": recent_irradiance[peaks]}
    return pd.DataFrame(columns, table.index[peaks])


def average_operating_hours(log: Log) -> pd.DataFrame:
    """Average the clock hours in which the collector operates throughout.

    Parameters
    ----------
    log
        A log from `read_log`, with such hours on ten days or more.

    Returns
    -------
    DataFrame
        For each hour: `heat`, `poa_global` and `oblique`, which is G·(1/cos θ − 1), in W/m²;
        `temp_air` and the fluid's `temp_mean` in °C; their difference `excess_av` in K; `warming`,
        the rate of `temp_mean` in K/h; and the number of its `day`.
    """
    names = ["heat", "poa_global", "aoi", "temp_in", "temp_out", "temp_air"]
    log.require("The break-even irradiance", "mass_flow", *names)
    temp_mean = ((log.table["temp_in"] + log.table["temp_out"]) / 2).to_numpy()
    complete = log.table[names].notna().all(axis="columns").to_numpy()
    secant = 1 / np.cos(np.radians(log.table["aoi"].clip(upper=_MAX_AOI)))
    samples = log.table[["heat", "poa_global", "temp_air"]].assign(
        oblique=log.table["poa_global"] * (secant - 1),
        temp_mean=temp_mean,
        warming=np.diff(temp_mean, prepend=np.nan) / np.diff(log.seconds, prepend=np.nan) * HOUR,
        operating=is_operating(log.table, log.rig.collector.area) & complete,
    )
    hours = samples.groupby(log.seconds // HOUR).mean()
    hours = hours[hours.pop("operating") == 1].dropna()
    dates = compute_solar_date(hours.index.to_numpy() * HOUR, log.rig.site.longitude)
    day_numbers, distinct_dates = pd.factorize(dates)
    if len(distinct_dates) < _MIN_DAY_COUNT:
        raise NotEnoughData(
            f"The break-even irradiance needs whole operating hours on {_MIN_DAY_COUNT} days, and "
            f"this log has them on {len(distinct_dates)}."
        )
    return hours.assign(excess_av=hours["temp_mean"] - hours["temp_air"], day=day_numbers)


def estimate_break_even(
    hours: pd.DataFrame, regression: Any, temperature: float
) -> tuple[pd.Series, pd.DataFrame]:
    """Estimate the irradiance at which the heat is zero, at normal incidence and in steady state.

    Parameters
    ----------
    hours
        A result of `average_operating_hours`. Its mean air temperature applies.
    regression
        A statsmodels formula fit of `heat` on columns of `hours`.
    temperature
        The mean fluid temperature, in °C.

    Returns
    -------
    tuple of Series and DataFrame
        The `irradiance` in W/m², with the limits `low` and `high` at which the regression's 95 %
        confidence band crosses zero. Then the line, with `poa_global`, `mean`, `mean_ci_lower` and
        `mean_ci_upper` in W/m².
    """
    min_temp, max_temp = hours["temp_mean"].agg(["min", "max"])
    temp_air = hours["temp_air"].mean()
    if not min_temp - _MAX_EXTRAPOLATION <= temperature <= max_temp + _MAX_EXTRAPOLATION:
        raise NotEnoughData(
            f"The fluid's hourly mean lies between {min_temp:.0f} and {max_temp:.0f} °C, which is "
            f"too far from `hold_temperature` ({temperature:g} °C)."
        )
    if temperature <= temp_air:
        raise NotEnoughData(
            f"The air has a mean of {temp_air:.0f} °C, so `hold_temperature` ({temperature:g} °C) "
            "needs no irradiance."
        )
    conditions = pd.DataFrame(
        {"poa_global": np.linspace(0, hours["poa_global"].max(), 100)}
    ).assign(temp_mean=temperature, temp_air=temp_air, excess_av=temperature - temp_air)
    conditions[["oblique", "warming"]] = 0.0
    line = conditions.join(regression.get_prediction(conditions).summary_frame())
    heats = line[["mean", "mean_ci_upper", "mean_ci_lower"]].to_numpy().T
    if not all(heat[0] < 0 < heat[-1] for heat in heats):
        raise NotEnoughData(
            "These hours do not determine the break-even irradiance: the fitted line and its 95 % "
            "confidence band do not both cross zero within the logged irradiances."
        )
    crossings = [np.interp(0, heat, line["poa_global"]) for heat in heats]
    return pd.Series(crossings, ["irradiance", "low", "high"]), line
