"""Inputs and results of the suspect-period checks: aggregates, heat baseline, violations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic
from collectorlab.physics.common import DAY, HOUR, Array
from collectorlab.physics.solar_position import compute_solar_date
from collectorlab.schemas.rig import Rig

SENSOR_LABELS = {
    "temp_in": "the inlet sensor",
    "temp_out": "the outlet sensor",
    "temp_air": "the air temperature sensor",
    "mass_flow": "the flow meter",
    "heat": "the heat meter",
    "poa_global": "the in-plane pyranometer",
    "poa_direct": "the in-plane beam sensor",
    "poa_diffuse": "the in-plane diffuse sensor",
    "ghi": "the horizontal pyranometer",
    "dni": "the direct irradiance sensor",
    "dhi": "the diffuse irradiance sensor",
}

TEMPERATURE_COLUMNS = ("temp_in", "temp_out", "temp_air")
_HOURLY_COLUMNS = [*SENSOR_LABELS, "solar_zenith", "aoi", "lit_share", "focus"]
_MASK_INDEPENDENT_PROPERTIES = ("day_index", "pump_on", "hour_index", "_hour_starts")
_PUMP_ON_FLOW_FRACTION = 0.2  # Of the day's highest flow.
_MAX_VIOLATION_GAP = 10 * DAY

_EFFICIENCY_RANGE = (0.1, 0.95)  # Daily efficiency. A wrong unit falls outside this range.
_GAIN_RANGE = (0.15, 1.25)  # Slope of heat in irradiance.
_MAX_RELATIVE_RESIDUAL = 0.15  # Median absolute residual over median heat.
_MIN_BASELINE_HOURS = 4
_PRIOR_LOSS_COEFFICIENT = 3  # W/m²K. A short log does not identify it.
_MIN_RESIDUAL = 10  # W/m²


@dataclass(frozen=True)
class Violation:
    """A failed check of `columns` between the Unix times `start` and `end`.

    If `warning` is set, the fault is permanent or in an auxiliary sensor. Its samples are then
    invalid too, but form no suspect period.
    """

    start: float
    end: float
    kind: str
    columns: tuple[str, ...]
    cause: str
    warning: Diagnostic | None = None


@dataclass(frozen=True)
class ValidationContext:
    """A clean table with cached hourly and daily aggregates.

    `measured` names the sensor columns. `active` masks the rows that are neither excluded nor
    suspect.
    """

    table: pd.DataFrame
    rig: Rig
    measured: set[str]
    seconds: Array
    durations: Array
    active: Array

    def exclude_rows(self, rows: Array, table: pd.DataFrame) -> ValidationContext:
        """Return a copy that has the values of `table`, and in which `rows` are inactive."""
        context = replace(self, table=table, active=self.active & ~rows)
        vars(context).update({name: getattr(self, name) for name in _MASK_INDEPENDENT_PROPERTIES})
        return context

    def get_column(self, name: str) -> Array:
        return self.table[name].to_numpy(float)

    def get_measured(self, *names: str) -> list[str]:
        """Return those of `names` that are measured, not derived or constant."""
        return [
            name for name in names or SENSOR_LABELS if name in self.measured and name in self.table
        ]

    def is_required(self, name: str) -> bool:
        """Return whether the heat or the plane-of-array irradiance depends on column `name`."""
        if name == "dni":
            return not {"poa_direct", "poa_diffuse"} & self.measured
        return name not in ("ghi", "dhi") or "poa_global" not in self.measured

    @cached_property
    def day_index(self) -> Array:
        """Zero-based index of each row's solar day."""
        days = compute_solar_date(self.seconds, self.rig.site.longitude)
        return np.cumsum(np.append(False, days[1:] != days[:-1]))

    @cached_property
    def pump_on(self) -> Array:
        """Pump-on mask, thresholded on each day's maximum flow to tolerate a wrong scale."""
        if "mass_flow" not in self.table and "pump" in self.table:
            return self.get_column("pump") > 0
        if "mass_flow" not in self.table:
            return np.ones(len(self.table), bool)
        flow = np.nan_to_num(self.get_column("mass_flow"))
        starts = np.flatnonzero(np.diff(self.day_index, prepend=-1))
        daily_max = np.maximum.reduceat(flow, starts)
        daily_mean = np.add.reduceat(flow, starts) / np.diff(starts, append=len(flow))
        # A meter's zero offset on an idle day is low and constant, unlike a pumped flow.
        is_idle = (daily_max < 0.05 * np.quantile(daily_max, 0.6)) & (daily_max < 1.5 * daily_mean)
        return flow > np.where(is_idle, np.inf, _PUMP_ON_FLOW_FRACTION * daily_max)[self.day_index]

    @cached_property
    def hour_index(self) -> Array:
        hour = np.floor(self.seconds / HOUR)
        return np.cumsum(np.append(False, (np.diff(hour) > 0) | (np.diff(self.day_index) > 0)))

    @cached_property
    def _hour_starts(self) -> Array:
        return np.flatnonzero(np.diff(self.hour_index, prepend=-1))

    def average_by_hour(self, values: Array) -> Array:
        valid = self.active & ~np.isnan(values)
        sums = np.add.reduceat(np.where(valid, values, 0), self._hour_starts)
        counts = np.add.reduceat(valid, self._hour_starts, dtype=np.int32)
        return sums / np.where(counts, counts, np.nan)

    @cached_property
    def hourly(self) -> pd.DataFrame:
        """Hourly means of the sensor columns, with derived columns.

        `on` is the pump-on fraction, `span` the logged duration in h, `irradiance` the usable W/m²
        after shading, `rise` the outlet minus the inlet temperature, and `warming` the rate of
        change in K/h.
        """
        starts = self._hour_starts
        means = {
            name: self.average_by_hour(self.get_column(name))
            for name in _HOURLY_COLUMNS
            if name in self.table
        }
        hourly = pd.DataFrame(means).assign(
            day=self.day_index[starts],
            start=self.seconds[starts],
            end=self.seconds[np.append(starts[1:], 0) - 1],
            on=self.average_by_hour(self.pump_on.astype(float)),
            span=np.add.reduceat(self.durations * self.active, starts) / HOUR,
        )
        missing_columns = [name for name in (*TEMPERATURE_COLUMNS, "heat") if name not in hourly]
        hourly = hourly.reindex(columns=[*hourly, *missing_columns])
        mean = (hourly["temp_in"] + hourly["temp_out"]) / 2
        return hourly.assign(
            irradiance=self._compute_usable_irradiance(hourly, hourly.get("lit_share", 1.0)),
            unshaded=self._compute_usable_irradiance(hourly, 1.0),
            rise=hourly["temp_out"] - hourly["temp_in"],
            excess=mean - hourly["temp_air"],
            warming=(mean.shift(-1) - mean.shift(1)).fillna(0) / 2,
        )

    def _compute_usable_irradiance(
        self, hourly: pd.DataFrame, unshaded_fraction: pd.Series | float
    ) -> pd.Series:
        # An empty column is not decomposed.
        if "poa_global" not in hourly or "poa_direct" not in hourly:
            return pd.Series(np.nan, hourly.index)
        if self.rig.collector.effective_kind == "concentrating":
            irradiance = hourly["poa_direct"] * unshaded_fraction
        else:
            beam = np.minimum(hourly["poa_direct"], hourly["poa_global"]).fillna(0)
            irradiance = hourly["poa_global"] - beam * (1 - unshaded_fraction)
        return irradiance * hourly["focus"].fillna(1) if "focus" in hourly else irradiance

    @cached_property
    def daily(self) -> pd.DataFrame:
        """The `start` and `end` Unix time of each day."""
        return self.hourly.groupby("day").agg(start=("start", "min"), end=("end", "max"))

    def integrate_by_day(self, values: pd.Series, mask: pd.Series) -> pd.Series:
        """Integrate hourly `values` over the `mask` hours of each day, in their unit times h."""
        amounts = (values * self.hourly["span"]).where(mask)
        return amounts.groupby(self.hourly["day"]).sum(min_count=1)

    def compute_daily_ratio(self, values: pd.Series, base: pd.Series, mask: pd.Series) -> pd.Series:
        return self.integrate_by_day(values, mask) / self.integrate_by_day(base, mask)

    def compute_daily_rise(self, mask: pd.Series) -> pd.Series:
        """Return each day's median temperature rise over the `mask` hours."""
        return self.hourly["rise"].where(mask).groupby(self.hourly["day"]).median()

    def group_hours(
        self, violated: pd.Series, satisfied: pd.Series, borderline: pd.Series | None = None
    ) -> Iterator[tuple[float, float, Array]]:
        return _group_steps(self.hourly, violated, satisfied, borderline)

    def group_days(
        self, violated: pd.Series, satisfied: pd.Series, borderline: pd.Series | None = None
    ) -> Iterator[tuple[float, float, Array]]:
        return _group_steps(self.daily, violated, satisfied, borderline)


@dataclass(frozen=True)
class HeatBaseline:
    """`expected` hourly heat with the pump on in W/m², and its slope `gain` in irradiance."""

    expected: pd.Series
    gain: float


def fit_heat_baseline(context: ValidationContext) -> HeatBaseline | None:
    """Fit a robust regression to the hourly heat. Returns None without enough valid hours."""
    hourly = context.hourly
    heat, irradiance = hourly["heat"], hourly["irradiance"]
    regressors = hourly[["irradiance", "excess", "warming"]].fillna({"excess": 0})
    selected = (hourly["on"] > 0.5) & (irradiance > 200) & heat.notna()
    efficiency = context.compute_daily_ratio(heat, irradiance, selected)
    selected &= efficiency.between(*_EFFICIENCY_RANGE)[hourly["day"]].to_numpy()
    unshaded = selected & (irradiance > 0.95 * hourly["unshaded"])
    selected = unshaded if unshaded.sum() >= _MIN_BASELINE_HOURS else selected
    if selected.sum() < _MIN_BASELINE_HOURS:
        return None
    slopes = _fit_least_absolute(regressors[selected].to_numpy(), heat[selected].to_numpy())
    expected = regressors @ slopes
    residual = (heat - expected)[selected].abs().median() / heat[selected].median()
    if _GAIN_RANGE[0] < slopes[0] < _GAIN_RANGE[1] and residual < _MAX_RELATIVE_RESIDUAL:
        return HeatBaseline(expected, float(slopes[0]))
    return None


def _group_steps(
    steps: pd.DataFrame, violated: pd.Series, satisfied: pd.Series, borderline: pd.Series | None
) -> Iterator[tuple[float, float, Array]]:
    """Yield the start, end and indices of each group of `violated` and `borderline` steps.

    A group needs a violated step, and ends at a `satisfied` one. It continues across inconclusive
    steps, such as nights and overcast days, for up to `_MAX_VIOLATION_GAP`.
    """
    starts, ends = steps["start"].to_numpy(), steps["end"].to_numpy()
    is_violated = violated.to_numpy()
    indices = np.flatnonzero(
        is_violated if borderline is None else is_violated | borderline.to_numpy()
    )
    is_boundary = np.diff(np.cumsum(satisfied.to_numpy())[indices]) > 0
    is_boundary |= np.diff(starts[indices]) > _MAX_VIOLATION_GAP
    for group in np.split(indices, np.flatnonzero(is_boundary) + 1):
        if is_violated[group].any():
            yield starts[group[0]], ends[group[-1]], group


def _fit_least_absolute(regressors: np.ndarray, heat: np.ndarray) -> np.ndarray:
    """Fit by iteratively reweighted least squares, regularized by two pseudo-observations."""
    regressors = np.vstack([regressors, [0, 20, 0], [0, 0, 10]])
    heat = np.append(heat, [-20 * _PRIOR_LOSS_COEFFICIENT, 0])
    weights = np.ones(len(heat))
    for _ in range(12):
        coefficients = np.linalg.lstsq(regressors * weights[:, None], heat * weights)[0]
        weights = np.maximum(abs(heat - regressors @ coefficients), _MIN_RESIDUAL) ** -0.5
    return coefficients
