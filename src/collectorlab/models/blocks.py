"""Division of a log into test periods, and the criterion that rejects each period."""

import operator

import numpy as np
import pandas as pd

from collectorlab.logs.time_axis import compute_sample_durations, is_after_gap
from collectorlab.models.base import Readings
from collectorlab.physics.common import HOUR, Array
from collectorlab.schemas.criteria import PeriodCriteria

_MEAN_COLUMNS = [
    *("poa_global", "poa_direct", "poa_diffuse", "aoi", "temp_in", "temp_out", "temp_air"),
    *("excess", "warming", "wind_speed", "longwave", "mass_flow", "heat"),
]


def add_temperature_columns(readings: Readings) -> Readings:
    """Add ΔT as `excess`, and dT_m/dt in K/s as `warming`, which is NaN beside a gap."""
    follows_gap = is_after_gap(readings.seconds)
    temp_mean = (readings["temp_in"] + readings["temp_out"]) / 2
    derivative = np.gradient(temp_mean, readings.seconds) if len(readings) > 1 else np.nan
    return readings.with_columns(
        excess=temp_mean - readings["temp_air"],
        warming=np.where(follows_gap | np.roll(follows_gap, -1), np.nan, derivative),
    )


def compute_period_starts(readings: Readings, criteria: PeriodCriteria) -> Array:
    """Return the Unix time at which each row's period starts."""
    duration = 60 * (criteria.period_minutes or 0)
    return readings.seconds // duration * duration


def compute_period_means(readings: Readings, rows: Array, criteria: PeriodCriteria) -> pd.DataFrame:
    """Return the means of `rows`, indexed by period start. A column that is not logged is NaN."""
    frame = pd.DataFrame({name: readings[name][rows] for name in _MEAN_COLUMNS if name in readings})
    means = frame.groupby(compute_period_starts(readings, criteria)[rows]).mean()
    return means.reindex(columns=_MEAN_COLUMNS)


def find_rejections(readings: Readings, rows: Array, criteria: PeriodCriteria) -> pd.Series:
    """Return the first criterion that each period of `rows` violates, or "", by period start."""
    means = compute_period_means(readings, rows, criteria)
    starts, duration = (
        compute_period_starts(readings, criteria),
        60 * (criteria.period_minutes or 0),
    )

    def group_rows(values: Array) -> pd.api.typing.SeriesGroupBy:
        return pd.Series(values[rows]).groupby(starts[rows])

    def compute_deviation(name: str) -> pd.Series:
        groups = group_rows(readings.columns.get(name, np.full(len(readings), np.nan)))
        return (groups.max() - groups.min()) / 2

    inlet_deviation = compute_deviation("temp_in")
    if criteria.settling_minutes and len(means):
        window = pd.Timedelta(seconds=duration + 60 * criteria.settling_minutes)
        inlet = pd.Series(readings["temp_in"], pd.to_datetime(readings.seconds, unit="s"))
        rolling = inlet.rolling(window)
        inlet_deviation = group_rows((rolling.max() - rolling.min()).to_numpy() / 2).last()
    statistics = {
        "min_coverage": group_rows(compute_sample_durations(readings.seconds)).sum() / duration,
        **tabulate_mean_statistics(means),
        "max_irradiance_deviation": compute_deviation("poa_global"),
        "max_flow_deviation": compute_deviation("mass_flow") / means["mass_flow"],
        "max_inlet_deviation": inlet_deviation,
        "max_air_deviation": compute_deviation("temp_air"),
        "max_warming_rate": HOUR * means["warming"].abs(),
    }
    return find_first_violations(statistics, criteria)


def tabulate_mean_statistics(means: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the values that the criteria on a period's means limit, by criterion."""
    return {
        "min_irradiance": means["poa_global"],
        "max_aoi": means["aoi"],
        "max_diffuse_fraction": means["poa_diffuse"] / means["poa_global"],
        "min_wind_speed": means["wind_speed"],
        "max_wind_speed": means["wind_speed"],
    }


def find_first_violations(statistics: dict[str, pd.Series], criteria: PeriodCriteria) -> pd.Series:
    """Return each row's first statistic that violates the criterion of that name. NaN passes."""
    reasons = pd.Series("", statistics["min_irradiance"].index, dtype=str)
    for name in reversed(statistics):
        if (threshold := getattr(criteria, name)) is not None:
            violates = operator.lt if name.startswith("min_") else operator.gt
            reasons = reasons.mask(violates(statistics[name], threshold), name)
    return reasons
