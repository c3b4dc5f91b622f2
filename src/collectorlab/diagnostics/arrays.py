"""Comparison of a plant's arrays with each other and with the plant's meter."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from collectorlab.diagnostics.array_changes import detect_array_changes
from collectorlab.diagnostics.array_ratios import (
    average_half_hours,
    average_whole_days,
    subtract_peer_median,
)
from collectorlab.diagnostics.change_points import Change
from collectorlab.diagnostics.clock import correct_clock_jumps
from collectorlab.diagnostics.totals import HeatTotals, serialize_totals
from collectorlab.errors import Diagnostic, InputError, get_messages
from collectorlab.logs import arrays
from collectorlab.logs.derived import (
    MIN_SOLAR_ELEVATION,
    is_excluded_by_rig,
    is_operating,
    propagate_masks,
)
from collectorlab.logs.log import Log
from collectorlab.logs.merging import list_logged_quantities
from collectorlab.logs.quality_report import MAY_BE_THE_PLANT, QualityRecorder, Report, Suspect
from collectorlab.logs.time_axis import compute_sample_durations, flag_trusted_periods, to_utc_index
from collectorlab.logs.validation.context import ValidationContext
from collectorlab.logs.validation.sample_checks import mask_outliers
from collectorlab.logs.validation.sensor_checks import detect_stuck_sensors
from collectorlab.logs.validity import mark_invalid, nullify_invalid
from collectorlab.physics.common import KWH, Array
from collectorlab.schemas.rig import RigArray

_FLAGGED_SHADE_FRACTION = 0.1  # The shaded fraction assumed for a boolean shade flag.
_PUMP_ON_IRRADIANCE = 300.0  # W/m², above which an unlogged pump is assumed to run.

_FAILURE_HEAT_DROP, _FAILURE_RISE_CHANGE = 0.1, 0.25


@dataclass(frozen=True)
class ArrayReadings:
    """An array's `samples`, and its heat `totals` if it has its own flow meter.

    The samples hold heat in W/m², temperature rise in K during flow, mass flow, in-plane irradiance
    and its shaded fraction. Missing and suspect values are NaN.
    """

    samples: pd.DataFrame
    totals: HeatTotals | None
    suspect: list[Suspect]
    diagnostics: list[Diagnostic]


def read_array(plant: Log, array: RigArray, jumps: list[Change]) -> ArrayReadings:
    """Read an array's samples, corrected for the clock `jumps` of the plant.

    Only the totals are fully validated, because validation flags the days on which the array fails.
    """
    log = Log(*arrays.read_array(plant.table, plant.rig, plant.report, plant.origin, array.name))
    table, logged = log.table, {n for n, spec in array.columns.items() if spec.column is not None}
    if not logged & {"flow", "mass_flow"}:  # The plant's flow says when the fluid moves.
        table = table.drop(columns="mass_flow", errors="ignore")
        if "pump" not in logged and plant.has("mass_flow"):
            table["mass_flow"] = plant.table["mass_flow"]
    stuck = _find_stuck_periods(Log(table, log.rig, log.report), logged)
    shared = {"temp_in", "temp_out"} - logged
    inherited = [
        period
        for period in plant.report.suspect
        if period.kind not in MAY_BE_THE_PLANT
        and (
            period.kind == "frozen"
            or set(period.columns) <= shared
            or _is_shared_inlet_suspect(period, shared)
        )
    ]
    trusted = flag_trusted_periods(table.index, log.rig, QualityRecorder(Report()))
    measured = set(list_logged_quantities(log.rig))
    mask_outliers(table, log.rig, measured, ~trusted)
    for period in stuck + inherited:
        rows = (table.index >= period.start) & (table.index <= period.end) & ~trusted
        mark_invalid(table, ("temp_in", "temp_out"), rows)
    propagate_masks(table, log.rig, measured)
    totals = HeatTotals.from_log(plant.array(array.name)) if log.has("heat") else None
    corrected = correct_clock_jumps(Log(nullify_invalid(table), log.rig, log.report), jumps)
    return ArrayReadings(_build_samples(corrected, logged), totals, stuck, log.report.diagnostics)


def _is_shared_inlet_suspect(period: Suspect, shared: set[str]) -> bool:
    return "temp_in" in shared and "temp_in" in period.columns


def _find_stuck_periods(log: Log, logged: set[str]) -> list[Suspect]:
    """Return the periods in which one of the array's own temperature sensors is stuck."""
    if len(log.table) < 2:
        return []
    names, seconds = logged & {"temp_in", "temp_out"}, log.seconds
    audited = ~is_excluded_by_rig(log.table)
    context = ValidationContext(
        log.table, log.rig, names, seconds, compute_sample_durations(seconds), audited
    )
    periods = []
    for violation in detect_stuck_sensors(context):
        name = violation.columns[0]
        if not violation.warning:
            start, end = to_utc_index(np.array([violation.start, violation.end]))
            periods.append(Suspect(start, end, violation.kind, [name], 0.0, violation.cause))
        elif (log.table[name].dropna().diff() == 0).mean() > 0.999:  # Constant throughout the log.
            start, end = log.table.index[[0, -1]]
            periods.append(
                Suspect(start, end, violation.kind, [name], 0.0, f"{name} never changes")
            )
    return periods


def _build_samples(log: Log, logged: set[str]) -> pd.DataFrame:
    table = log.table

    def get_first_column(*names: str) -> pd.Series:
        present = (table[name].astype(float) for name in names if log.has(name))
        return next(present, pd.Series(np.nan, table.index))

    # A controller has an absorber sensor for each roof, and the tank's bottom for an inlet.
    outlet = get_first_column(*(name for name in ("temp_out", "temp_absorber") if name in logged))
    metered = bool(logged & {"flow", "mass_flow"})
    shade = (1 - get_first_column("lit_share")) * (
        get_first_column("poa_direct") / get_first_column("poa_global")
    ).clip(0, 1)
    samples = pd.DataFrame(
        {
            "heat": get_first_column("heat") if metered or "heat" in logged else np.nan,
            "rise": (outlet - get_first_column("temp_in", "temp_tank_bottom")).where(
                _mask_settled_flow(log)
            ),
            "mass_flow": get_first_column("mass_flow") if metered else np.nan,
            "irradiance": get_first_column("poa_global"),
            "shade": shade.fillna(_FLAGGED_SHADE_FRACTION * get_first_column("shaded")).fillna(0),
        }
    )
    samples.loc[is_excluded_by_rig(table)] = np.nan
    return samples.astype("float32")


def _mask_settled_flow(log: Log) -> Array:
    """Mask the samples with settled flow, from flow, pump signal or irradiance."""
    table = log.table.drop(columns=["shaded", "lit_share"], errors="ignore")
    if log.has("mass_flow"):
        return is_operating(table, log.rig.collector.area)
    if log.has("pump"):
        return is_operating(table.assign(mass_flow=(table["pump"] > 0) * 1.0), area=1.0)
    is_high_sun = table["solar_zenith"].to_numpy() < 90 - MIN_SOLAR_ELEVATION
    return (
        is_high_sun & (table["poa_global"].to_numpy() > _PUMP_ON_IRRADIANCE)
        if log.has("poa_global")
        else is_high_sun
    )


@dataclass(frozen=True)
class MeterDiscrepancy:
    """The heat in kWh of the `arrays` and of the `plant`, over their common samples.

    `gap` is the difference, and `share` is `gap` / `plant`. `flow_share` is the same ratio for the
    mass flow, if all log it. `area_share` is the arrays' fraction of the plant's area.
    """

    arrays: float
    plant: float
    gap: float
    share: float
    flow_share: float | None
    area_share: float


def _compare_meters(
    plant: Log, samples: dict[str, pd.DataFrame], areas: dict[str, float]
) -> MeterDiscrepancy | None:
    """Compare the sum of the array meters with the plant meter; None if one is missing."""
    logged = {n for log in plant.rig.logs for n, c in log.columns.items() if c.column is not None}
    if not (plant.has("heat") and logged & {"heat", "flow", "mass_flow"}):
        return None
    area, durations = plant.rig.collector.area, compute_sample_durations(plant.seconds)

    def integrate_pair(column: str, parts: list[pd.Series], scale: float) -> tuple[float, float]:
        pair = np.array([np.sum(parts, axis=0), plant.table[column] * scale]) * durations
        pair = pair[:, plant.flag_valid(column)]
        array_total, plant_total = pair[:, np.isfinite(pair).all(axis=0)].sum(axis=1)
        return float(array_total), float(plant_total)

    powers = [array_samples["heat"] * areas[name] / KWH for name, array_samples in samples.items()]
    array_heat, plant_heat = integrate_pair("heat", powers, area / KWH)
    if plant_heat <= 0:
        return None
    flow_discrepancy = None
    if logged & {"flow", "mass_flow"}:
        mass, plant_total = integrate_pair(
            "mass_flow", [array_samples["mass_flow"] for array_samples in samples.values()], 1
        )
        flow_discrepancy = mass / plant_total - 1 if plant_total > 0 else None
    area_fraction = sum(areas.values()) / area
    return MeterDiscrepancy(
        array_heat,
        plant_heat,
        array_heat - plant_heat,
        array_heat / plant_heat - 1,
        flow_discrepancy,
        area_fraction,
    )


@dataclass
class ArrayResult:
    """One array: its configured `area` in m², `heat` in kWh and mean temperature `rise` in K.

    `basis` is the compared quantity, `heat` or `rise`, normalized by irradiance. `daily` has its
    relative deviation from the other arrays on each of `days` days, and `against_others` is the
    weighted median. `missing` is the reason if it could not be compared. `heat` counts valid
    samples, and `totals` has the plain sum and the estimate for the others.
    """

    name: str
    area: float | None
    heat: float | None = None
    rise: float | None = None
    basis: str | None = None
    days: int = 0
    against_others: float | None = None
    daily: pd.DataFrame | None = None
    suspect: list[Suspect] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    missing: str | None = None
    totals: HeatTotals | None = None

    @property
    def warnings(self) -> list[str]:
        """The messages of `diagnostics`."""
        return get_messages(self.diagnostics)

    def as_dict(self) -> dict[str, Any]:
        fields = {key: value for key, value in vars(self).items() if key not in ("daily", "totals")}
        return fields | {
            **serialize_totals(self.totals, "heat"),
            "suspect": [period.as_dict() for period in self.suspect],
            "warnings": self.warnings,
            "diagnostics": [diagnostic.as_dict() for diagnostic in self.diagnostics],
        }


@dataclass(frozen=True)
class ArrayComparison:
    """The `results` by array, their relative `changes`, and the `gap` to the plant's meter."""

    results: dict[str, ArrayResult]
    changes: list[Change]
    gap: MeterDiscrepancy | None

    @property
    def failures(self) -> list[Change]:
        """The changes that are too large for soiling or a valve adjustment."""
        return [change for change in self.changes if self.is_failure(change.array, change.size)]

    def is_failure(self, array: str | None, size: float) -> bool:
        if self.results[str(array)].basis == "heat":
            return size <= -_FAILURE_HEAT_DROP
        return abs(size) >= _FAILURE_RISE_CHANGE


def compare_arrays(log: Log, jumps: list[Change] | None = None) -> ArrayComparison:
    """Compare the arrays of a log's rig. `jumps` are those of its clock."""
    results, readings, areas = {}, {}, {}
    for array in log.rig.arrays:
        areas[array.name] = area = array.resolve_collector(log.rig.collector).area
        results[array.name] = ArrayResult(array.name, area if "area" in array.collector else None)
        try:
            readings[array.name] = read_array(log, array, jumps or [])
        except InputError as reason:
            results[array.name].missing = str(reason)
    return compare_readings(correct_clock_jumps(log, jumps or []), readings, results, areas)


def compare_readings(
    log: Log,
    readings: dict[str, ArrayReadings],
    results: dict[str, ArrayResult],
    areas: dict[str, float],
) -> ArrayComparison:
    """Fill in the `results`. Arrays with meters are compared by heat, and the rest by rise."""
    samples = {
        name: array_readings.samples.reindex(log.table.index)
        for name, array_readings in readings.items()
    }
    changes = _compare_on_basis(log, samples, "heat", results) + _compare_on_basis(
        log, samples, "rise", results
    )
    for name, array_readings in readings.items():
        result = results[name]
        result.totals, result.suspect = array_readings.totals, array_readings.suspect
        result.heat = result.totals.valid if result.totals else None
        result.diagnostics = array_readings.diagnostics
        result.rise = _compute_mean_rise(array_readings.samples)
        if result.basis is None:
            result.missing = _explain_missing_comparison(name, array_readings.samples)
    gap = _compare_meters(log, samples, areas) if len(samples) == len(results) else None
    return ArrayComparison(results, sorted(changes, key=lambda change: change.start), gap)


def _compare_on_basis(
    log: Log, samples: dict[str, pd.DataFrame], basis: str, results: dict[str, ArrayResult]
) -> list[Change]:
    """Compare the arrays that have this basis, and fill in those that have no result yet."""
    available = {
        name: array_samples
        for name, array_samples in samples.items()
        if array_samples[basis].notna().any()
    }
    pending = [name for name in available if results[name].basis is None]
    if len(available) < 2 or not pending:
        return []
    if (blocks := average_half_hours(available, basis, log.days)).empty:
        return []
    days = average_whole_days(blocks)
    deviations = np.expm1(subtract_peer_median(days.values))
    for name in pending:
        daily = pd.DataFrame({"share": deviations[name], "weight": days.weight}).dropna()
        if len(daily):
            median = np.quantile(
                daily["share"], 0.5, weights=daily["weight"], method="inverted_cdf"
            )
            result = results[name]
            result.basis, result.daily, result.days = basis, daily, len(daily)
            result.against_others = float(median)
    changes = detect_array_changes(blocks, basis, log.table.index[-1])
    return [change for change in changes if change.array in pending]


def _compute_mean_rise(samples: pd.DataFrame) -> float | None:
    return float(samples["rise"].mean()) if samples["rise"].notna().any() else None


def _explain_missing_comparison(name: str, samples: pd.DataFrame) -> str:
    if samples[["heat", "rise"]].isna().all(axis=None):
        return f"The array {name!r} has no valid readings of its own heat or temperature rise."
    return f"No other array has readings of the same kind while {name!r} is operating."
