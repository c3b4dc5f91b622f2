"""Heat totals over valid samples, the estimate for invalid ones, and the period a total covers."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from collectorlab.logs.log import Log
from collectorlab.logs.meters import METERED_HEAT
from collectorlab.logs.time_axis import compute_median_step, compute_sample_durations
from collectorlab.logs.validation.sampling import compute_local_efficiency, is_short_gap
from collectorlab.logs.validity import flag_invalid
from collectorlab.physics.common import HOUR, KWH, Array, cosd

_MAX_THRESHOLD_FRACTION = 0.5  # Of the mean irradiance while heat is delivered.


@dataclass(frozen=True)
class Coverage:
    """The valid samples behind a total: the first and last, their `hours`, and their solar `days`.

    A day counts if it has a valid daytime sample, unless no day has one.
    """

    start: pd.Timestamp
    end: pd.Timestamp
    hours: float
    days: pd.DatetimeIndex

    @classmethod
    def from_mask(cls, log: Log, is_valid: Array) -> Coverage | None:
        """Return the coverage of the rows in `is_valid`, or None if there are none."""
        if not is_valid.any():
            return None
        is_daytime = is_valid & (log.table["solar_zenith"].to_numpy() < 90)
        times, hours = log.table.index[is_valid], compute_sample_durations(log.seconds) / HOUR
        days = log.days[is_daytime if is_daytime.any() else is_valid].unique()
        return cls(times[0], times[-1], float(hours[is_valid].sum()), days)

    def as_dict(self) -> dict[str, Any]:
        days = self.days.to_series()
        runs = days.dt.strftime("%Y-%m-%d").groupby((days.diff().dt.days != 1).cumsum())
        return {
            "start": self.start.isoformat(),
            "end": self.end.isoformat(),
            "hours": self.hours,
            "days": len(days),
            "dates": runs.agg(["first", "last"]).to_numpy().tolist(),
        }


@dataclass(frozen=True)
class HeatTotals:
    """Heat in kWh: of the `valid` samples, of all as `logged`, and `estimated` for the invalid.

    `estimated` is None if too few samples are valid. `coverage` is that of `valid`.
    """

    valid: float
    logged: float
    estimated: float | None
    invalid_hours: float
    coverage: Coverage | None

    @classmethod
    def from_log(cls, log: Log) -> HeatTotals:
        is_valid, logged = flag_valid_heat(log), compute_logged_heat(log)
        estimated = float(estimate_invalid_heat(log).sum())
        return cls(
            valid=float(logged[is_valid].sum()),
            logged=float(logged.sum()),
            estimated=None if np.isnan(estimated) else estimated,
            invalid_hours=float(compute_sample_durations(log.seconds)[~is_valid].sum() / HOUR),
            coverage=Coverage.from_mask(log, is_valid),
        )


def serialize_totals(
    totals: HeatTotals | None, key: str, **coverages: Coverage | None
) -> dict[str, Any]:
    """Return the JSON fields of `totals`, with the valid heat under `key`, and their `periods`."""
    coverages = {key: totals.coverage if totals else None} | coverages
    return {
        key: totals and totals.valid,
        "heat_logged": totals and totals.logged,
        "heat_estimated": totals and totals.estimated,
        "periods": {name: value and value.as_dict() for name, value in coverages.items()},
    }


def compute_logged_heat(log: Log) -> Array:
    """Return each row's heat in kWh, valid or not. A totalizing meter also counts it in gaps."""
    if METERED_HEAT in log.table:
        joules = log.table[METERED_HEAT].to_numpy() * HOUR
    else:
        joules = log.table["heat"].to_numpy() * compute_sample_durations(log.seconds)
    return np.nan_to_num(joules) * log.rig.collector.area / KWH


def flag_valid_heat(log: Log) -> Array:
    """Mask the rows of known heat: it is valid, a meter counted it, or the flow is a valid 0."""
    table, is_valid = log.table, log.flag_valid("heat")
    if METERED_HEAT in table:
        return is_valid | (log.flag_valid(METERED_HEAT) & ~flag_invalid(table, "heat"))
    is_zero = (table.get("mass_flow", np.nan) == 0) & (table["heat"].fillna(0) == 0)
    return is_valid | (is_zero.to_numpy() & log.flag_valid("mass_flow"))


def estimate_invalid_heat(log: Log) -> Array:
    """Return each invalid row's estimated heat in kWh, NaN if unknown, and 0 for a valid row.

    Short gaps are interpolated. Longer ones are regressed on the best valid input: the measured
    irradiance or else the solar elevation, preferably with the on/off state of the flow.
    """
    table, seconds, is_valid = log.table, log.seconds, flag_valid_heat(log)
    if is_valid.all():
        return np.zeros(len(table))
    heat = np.where(is_valid, np.nan_to_num(table["heat"].to_numpy()), np.nan)
    power = np.where(is_valid, 0.0, np.nan)
    is_short = ~is_valid & is_short_gap(seconds, seconds[is_valid], compute_median_step(seconds))
    if is_short.any():
        power[is_short] = np.interp(seconds[is_short], seconds[is_valid], heat[is_valid])

    def get_valid_values(name: str) -> Array:
        return np.where(log.flag_valid(name), table[name].to_numpy(float), np.nan)

    cos_zenith = cosd(table["solar_zenith"].to_numpy()).clip(0)
    irradiances = [get_valid_values(name) for name in ("poa_global", "dni") if name in table]
    states = [np.sign(get_valid_values(n).clip(0)) for n in ("mass_flow", "pump") if n in table]
    for irradiance, state in product([*irradiances, cos_zenith], [*states, 1.0]):
        predictor = np.where(cos_zenith > 0, irradiance * state, 0)
        if (rows := np.isnan(power) & ~np.isnan(predictor)).any():
            power[rows] = _regress_heat(seconds, heat, predictor, rows)
    return power * compute_sample_durations(seconds) * log.rig.collector.area / KWH


def _regress_heat(seconds: Array, heat: Array, irradiance: Array, rows: Array) -> Array:
    """Predict the heat of `rows` as proportional to the irradiance above a threshold.

    The threshold is the root of a least-squares line, and the slope is that of the nearby days.
    """
    is_delivering, threshold = (heat > 0) & (irradiance > 0), 0.0
    if is_delivering.sum() > 2 and np.ptp(irradiance[is_delivering]) > 0:
        line = np.polynomial.Polynomial.fit(irradiance[is_delivering], heat[is_delivering], 1)
        if line.coef[1] > 0:
            max_threshold = _MAX_THRESHOLD_FRACTION * irradiance[is_delivering].mean()
            threshold = np.clip(line.roots()[0], 0, max_threshold)
    excess = (irradiance - threshold).clip(0)
    slope = compute_local_efficiency(
        seconds[rows], seconds, np.where(excess > 0, heat, 0 * heat), excess
    )
    return np.where(excess[rows] > 0, excess[rows] * slope, 0)
