"""Selection of a collector test's periods from a log, and the fit of steady-state points."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from collectorlab.errors import InputError, NotEnoughData
from collectorlab.io.yaml import validate_document
from collectorlab.logs.derived import MIN_SOLAR_ELEVATION, is_operating, is_pump_on, is_shaded
from collectorlab.logs.log import Log
from collectorlab.logs.points import Points
from collectorlab.logs.validity import flag_invalid, nullify_invalid
from collectorlab.models.base import REQUIRED_INPUTS, Options, Readings
from collectorlab.models.blocks import (
    add_temperature_columns,
    compute_period_means,
    compute_period_starts,
    find_first_violations,
    find_rejections,
    tabulate_mean_statistics,
)
from collectorlab.models.fitting import apply_constraints
from collectorlab.models.iso9806 import AveragingBlocks, Steady, compute_steady_heat
from collectorlab.models.parameters import check_estimates, check_omitted_terms
from collectorlab.models.registry import get_model
from collectorlab.physics.common import HOUR, Array, compute_rmse
from collectorlab.schemas.criteria import TEST_MODELS, PeriodCriteria
from collectorlab.schemas.fit import Fit

REASON_LABELS = {
    "excluded": "Excluded in the rig file",
    "invalid": "Invalid samples",
    "missing": "Missing samples",
    "pump_off": "Pump off",
    "low_sun": "Sun too low",
    "shade": "Shaded",
    "settling": "Too soon after a pump start",
    "min_coverage": "Too short",
    "min_irradiance": "Irradiance too low",
    "max_aoi": "Incidence angle too large",
    "max_diffuse_fraction": "Diffuse fraction too high",
    "min_wind_speed": "Wind too weak",
    "max_wind_speed": "Wind too strong",
    "max_irradiance_deviation": "Irradiance unsteady",
    "max_flow_deviation": "Flow unsteady",
    "max_inlet_deviation": "Inlet temperature unsteady",
    "max_air_deviation": "Air temperature unsteady",
    "max_warming_rate": "Fluid temperature drifting",
}
_MIN_STANDARD_PERIODS = 16  # Four levels with four periods each.
_MIN_POINT_COUNT = 4  # One more than the parameters.
_AOI_LIMITS = (20.0, 30.0)  # Degrees, tried before the relaxed limit.
_MIN_SPAN_FRACTION = 0.8  # Of the relaxed selection's range of ΔT.
_MIN_DYNAMIC_FRACTION = 0.5  # Of the relaxed selection's periods.

type CriteriaInput = PeriodCriteria | dict[str, Any] | None


@dataclass(frozen=True)
class PeriodSelection:
    """The candidate periods of a test, and the rows of the accepted ones.

    Attributes
    ----------
    table
        A row for each candidate: `start` and `end` in UTC, its means, `accepted`, and the `reason`
        for a rejection, which is a key of `REASON_LABELS`.
    rows
        The mask of the log's rows, or of the points, that are fitted.
    criteria
        The thresholds that were applied.
    log
        The log with `criteria` in its rig, for `fit(log, model, where=rows)`. Points have none.
    """

    table: pd.DataFrame
    rows: Array
    criteria: PeriodCriteria
    log: Log | None = None

    @property
    def preset(self) -> str:
        return str(self.criteria.preset)

    @property
    def rejected(self) -> dict[str, int]:
        """The number of rejected periods by reason, most frequent first."""
        counts = self.table["reason"][~self.table["accepted"]].value_counts()
        return {str(reason): int(count) for reason, count in counts.items()}


def select_periods(log: Log, model: str, criteria: CriteriaInput = None) -> PeriodSelection:
    """Divide a log's daytime into periods, and accept those that meet the criteria for `model`.

    Parameters
    ----------
    log
        A log from `read_log`.
    model
        `steady`, `quasi-dynamic` or `dynamic`.
    criteria
        Keys that override the rig's `test_criteria`. Without a `preset`, the standard one applies
        if it leaves enough periods, and otherwise the relaxed one.

    Returns
    -------
    PeriodSelection
        Every candidate period, with the criterion that rejected it.
    """
    if model not in TEST_MODELS:
        raise InputError(f"`model` is {model!r}. A test needs one of {', '.join(TEST_MODELS)}.")
    stated = _merge_criteria(log.rig.test_criteria, criteria)
    names = ["heat", "temp_out", *REQUIRED_INPUTS, *get_model(model).inputs(Options())]
    log.require(f"Selecting periods for {model}", *names)
    selection = _apply_criteria(log, model, names, stated.resolve_thresholds(model))
    if stated.preset:
        return selection
    stricter = [stated.resolve_thresholds(model, "standard")]
    if model == "steady" and stated.max_aoi is None:
        # The steady model has no incidence angle modifier, so oblique periods bias η0.
        stricter += [selection.criteria.model_copy(update={"max_aoi": a}) for a in _AOI_LIMITS]
    relaxed = selection.table["temp_excess"][selection.table["accepted"]]
    min_count = 0 if model == "steady" else _MIN_DYNAMIC_FRACTION * len(relaxed)
    for thresholds in stricter if len(relaxed) >= _MIN_STANDARD_PERIODS else ():
        candidate = _apply_criteria(log, model, names, thresholds)
        excess = candidate.table["temp_excess"][candidate.table["accepted"]]
        has_enough = len(excess) >= max(_MIN_STANDARD_PERIODS, min_count)
        if has_enough and np.ptp(excess) >= _MIN_SPAN_FRACTION * np.ptp(relaxed):
            return candidate
    return selection


def _merge_criteria(base: PeriodCriteria, overrides: CriteriaInput) -> PeriodCriteria:
    stated = {key: value for key, value in dict(overrides or {}).items() if value is not None}
    return validate_document(PeriodCriteria, dict(base) | stated, "`criteria`")


def _apply_criteria(
    log: Log, model: str, names: list[str], criteria: PeriodCriteria
) -> PeriodSelection:
    table, area = nullify_invalid(log.table), log.rig.collector.area
    readings = add_temperature_columns(Readings.from_table(table, log.rig))
    is_complete = readings.is_complete(names)
    rows = is_operating(table, area) & is_complete
    # The first that applies is a row's reason.
    row_faults = {
        "excluded": flag_invalid(log.table),
        "pump_off": ~is_pump_on(table, area) & readings.is_complete(["mass_flow"]),
        "invalid": flag_invalid(log.table, *names),
        "missing": ~is_complete,
        "low_sun": readings["solar_zenith"] >= 90 - MIN_SOLAR_ELEVATION,
        "shade": is_shaded(table),
        "settling": ~rows,
    }
    if model != "dynamic":
        rows = rows & readings.is_complete(["warming"])
    starts, is_daytime = compute_period_starts(readings, criteria), readings["solar_zenith"] < 90
    faults = pd.DataFrame(row_faults).rename_axis(columns="reason")
    faults = faults & (faults.cumsum(axis=1) == 1)
    counts = faults[is_daytime].groupby(starts[is_daytime]).sum()
    means = compute_period_means(
        readings, rows | (is_daytime & ~np.isin(starts, starts[rows])), criteria
    )
    reasons = find_rejections(readings, rows, criteria).reindex(means.index).fillna("min_coverage")
    # A short period is attributed to the most frequent fault of its rows, if they have one.
    reasons = reasons.mask((reasons == "min_coverage") & counts.any(axis=1), counts.idxmax(axis=1))
    start = pd.to_datetime(means.index, unit="s", utc=True)
    end = start + pd.Timedelta(minutes=criteria.period_minutes or 0)
    rig = log.rig.model_copy(update={"test_criteria": criteria})
    rows = rows & np.isin(starts, reasons.index[reasons == ""])
    return PeriodSelection(
        _build_table(means, reasons, start, end), rows, criteria, replace(log, rig=rig)
    )


def _build_table(means: pd.DataFrame, reasons: pd.Series, start: Any, end: Any) -> pd.DataFrame:
    names = {"poa_global": "irradiance", "excess": "temp_excess", "warming": "warming_rate"}
    table = means.rename(columns=names).assign(
        warming_rate=HOUR * means["warming"],
        efficiency=means["heat"] / means["poa_global"].where(means["poa_global"] > 0),
        accepted=reasons == "",
        reason=reasons,
    )
    table.insert(0, "start", start)
    table.insert(1, "end", end)
    return table.reset_index(drop=True)


def _convert_points(points: Points) -> Readings:
    """Return the points as readings, one period apart in the order of ΔT.

    The noise model can then detect errors that the points of one temperature level share.
    """
    table = points.table
    excess = ((table["temp_in"] + table["temp_out"]) / 2 - table["temp_air"]).to_numpy()
    columns = {str(name): table[name].to_numpy(float) for name in table}
    columns["excess"] = excess
    seconds = 900.0 * excess.argsort(kind="stable").argsort()
    return Readings(columns, seconds, np.arange(len(table)), points.rig)


def select_points(points: Points, criteria: CriteriaInput = None) -> PeriodSelection:
    """Accept the complete `points` that meet the limits on mean values stated in `criteria`.

    Their steadiness is the laboratory's judgement, so no preset applies unless it is stated.
    """
    stated = _merge_criteria(PeriodCriteria(), criteria)
    if stated.preset:
        stated = stated.resolve_thresholds("steady")
    stated = stated.model_copy(update={"preset": stated.preset or "relaxed", "period_minutes": 15})
    readings = _convert_points(points)
    means = compute_period_means(readings, np.ones(len(readings), bool), stated)
    means = means.loc[readings.seconds].reset_index(drop=True)
    reasons = find_first_violations(tabulate_mean_statistics(means), stated)
    reasons = reasons.mask(means["mass_flow"] <= 0, "pump_off")
    is_complete = readings.is_complete(["poa_global", "excess", "heat", "mass_flow"])
    reasons = reasons.where(is_complete, "missing")
    table = _build_table(means, reasons, pd.NaT, pd.NaT)
    return PeriodSelection(table, table["accepted"].to_numpy(), stated)


def fit_points(
    points: Points,
    criteria: CriteriaInput = None,
    *,
    fixed: Mapping[str, float] | None = None,
    free: Iterable[str] | None = None,
) -> Fit:
    """Fit the steady model to steady-state points.

    Parameters
    ----------
    points
        Points from `read_points`.
    criteria
        Limits on the points' means, as in a rig's `test_criteria`.
    fixed, free
        As in `fit`.

    Returns
    -------
    Fit
        The parameters with their 95 % confidence intervals.
    """
    selection = select_points(points, criteria)
    readings = _convert_points(points).rows(selection.rows)
    if len(readings) < _MIN_POINT_COUNT:
        raise NotEnoughData(
            f"A fit needs {_MIN_POINT_COUNT} points, and {points.rig.name} has {len(readings)} "
            f"that are accepted. Rejected: {selection.rejected or 'none'}."
        )
    readings = readings.rows(readings.seconds.argsort())
    steady, kind = Steady(), points.rig.collector.kind
    options = apply_constraints(steady, Options(kind=kind), fixed, free)
    blocks = AveragingBlocks(readings, np.arange(len(readings)), readings.seconds)
    solution = blocks.fit_equation(compute_steady_heat, steady.select_parameters(readings, options))
    estimates = solution.parameters
    values = {name: estimate.value for name, estimate in estimates.items()}
    diagnostics = [
        *check_estimates(
            {n: item for n, item in estimates.items() if n not in options.fixed}, kind
        ),
        *check_omitted_terms(estimates, kind),
        *points.diagnostics,
    ]
    return Fit(
        model=steady.name,
        rows=len(readings),
        rmse=compute_rmse(compute_steady_heat(readings.columns, values) - readings["heat"]),
        parameters=estimates,
        rig=points.rig.name,
        area=points.rig.collector.area,
        kind=kind,
        conditions={
            "rate": readings.rate(readings["temp_out"]).mean(),
            "irradiance": readings["poa_global"].mean(),
        },
        fixed=list(options.fixed),
        **solution.uncertainty,
    ).changed(diagnostics=diagnostics)
