"""Detection of outages (sunny intervals without flow), and the heat that each missed."""

from collections.abc import Iterator

import numpy as np

from collectorlab.diagnostics.baseline import PUMP_START_POWER, Baseline
from collectorlab.diagnostics.change_points import Change
from collectorlab.logs.derived import is_excluded, is_excluded_by_rig, is_suspect
from collectorlab.logs.log import Log
from collectorlab.physics.common import DAY, HOUR, KWH, Array
from collectorlab.schemas.fit import Fit

_MIN_SUNNY_DURATION = HOUR  # s with available heat above `PUMP_START_POWER`.
_MIN_MISSED_HEAT = 0.3 * KWH  # J/m², about a tenth of a clear day's heat.
_MAX_START_DELAY = 2 * HOUR  # s by which frost and cold pipes may delay the first start.
_MAX_DELIVERED_FRACTION = 0.5  # Of the available heat. Pump kicks may deliver this much.
_MAX_GAP = 3 * DAY  # An outage is assumed to continue across a shorter gap.
_NO_FLOW_NOTE = (
    "The sun shone, but nothing flowed. The pump or its control may have failed, or the plant was "
    "switched off. A full tank looks the same, and so does a flow meter that reads nothing."
)
_SNOW_NOTE = " The air was near freezing or below, so snow or frost may have covered the collector."
_DEFOCUS_NOTE = (
    "The sun shone, but the mirrors were out of focus. The tracker may have failed, or they were "
    "turned away for wind, for cleaning or for want of demand."
)
_MAX_SNOW_TEMP = 2.0  # °C


def detect_outages(log: Log, fit_result: Fit | None) -> list[Change]:
    """Return the outages, each with its missed heat in kWh as `size`.

    The reference is `fit_result`, a dynamic fit of this plant, or else the certificate.
    """
    baseline = Baseline.from_log(log, fit_result, "Finding stops")
    intervals = [
        indices for indices in _iter_idle_intervals(baseline) if _is_outage(baseline, indices)
    ]
    stopped = np.zeros(len(log.table), bool)
    for indices in intervals:
        stopped[indices] = True
    joules = estimate_missed_heat(baseline, stopped) * baseline.durations * log.rig.collector.area
    return [_build_outage(baseline, indices, joules[indices].sum() / KWH) for indices in intervals]


def mask_outages(baseline: Baseline, outages: list[Change]) -> Array:
    """Mask the rows in which `outages` missed heat."""
    within = np.zeros(len(baseline.is_valid), bool)
    for outage in outages:
        within[baseline.log.table.index.slice_indexer(outage.start, outage.end)] = True
    return within & _mask_unexpected_idle(baseline)


def estimate_missed_heat(baseline: Baseline, stopped: Array) -> Array:
    """Return the heat in W/m² that the `stopped` rows missed, and 0 for the others."""
    return np.where(
        stopped,
        baseline.available_heat * baseline.estimate_utilization(stopped) - baseline.heat,
        0.0,
    )


def _mask_unexpected_idle(baseline: Baseline) -> Array:
    """Mask the idle rows in scheduled hours with available heat."""
    return ~baseline.is_sustained & (baseline.available_heat > 0) & baseline.is_scheduled


def _iter_idle_intervals(baseline: Baseline) -> Iterator[Array]:
    """Yield the indices of the unexpectedly idle rows between consecutive sunny runs.

    An excluded period or a long gap ends an interval. Night flow, as for frost protection, does
    not.
    """
    seconds, is_valid = baseline.log.seconds, baseline.is_valid
    is_boundary = baseline.is_sustained & (baseline.available_heat > 0)
    table = baseline.log.table
    is_boundary |= is_excluded_by_rig(table) | (is_excluded(table) & is_suspect(table))
    is_boundary[is_valid] |= np.diff(seconds[is_valid], prepend=-np.inf) > _MAX_GAP
    indices = np.flatnonzero(_mask_unexpected_idle(baseline))
    if len(indices):
        yield from np.split(indices, np.flatnonzero(np.diff(np.cumsum(is_boundary)[indices])) + 1)


def _is_outage(baseline: Baseline, indices: Array) -> bool:
    durations, available = baseline.durations[indices], baseline.available_heat[indices]
    if available @ durations < _MIN_MISSED_HEAT:
        return False
    if baseline.heat[indices] @ durations > _MAX_DELIVERED_FRACTION * (available @ durations):
        return False
    sunny_durations = durations * (available > PUMP_START_POWER)
    if _is_ended_by_first_start(baseline, indices):
        morning_duration = sunny_durations[
            baseline.day_index[indices] == baseline.day_index[indices[-1]]
        ].sum()
        if morning_duration <= _MAX_START_DELAY:
            return bool(
                sunny_durations.sum() - morning_duration >= _MIN_SUNNY_DURATION
                and _has_earlier_missed_heat(baseline, indices)
            )
    return bool(sunny_durations.sum() >= _MIN_SUNNY_DURATION)


def _has_earlier_missed_heat(baseline: Baseline, indices: Array) -> bool:
    earlier = indices[baseline.day_index[indices] < baseline.day_index[indices[-1]]]
    return bool(baseline.available_heat[earlier] @ baseline.durations[earlier] >= _MIN_MISSED_HEAT)


def _is_ended_by_first_start(baseline: Baseline, indices: Array) -> bool:
    last_day = baseline.day_index == baseline.day_index[indices[-1]]
    runs = np.flatnonzero(last_day & baseline.is_sustained & (baseline.available_heat > 0))
    return bool(len(runs) and runs[0] > indices[-1])


def _build_outage(baseline: Baseline, indices: Array, missed_heat: float) -> Change:
    is_defocused = np.mean(baseline.focus[indices] < 1) > 0.5
    is_freezing = baseline.get_column("temp_air")[indices].min() < _MAX_SNOW_TEMP
    may_be_snow = bool(is_freezing and not is_defocused)
    note = _DEFOCUS_NOTE if is_defocused else _NO_FLOW_NOTE + _SNOW_NOTE * may_be_snow
    start, end = baseline.log.table.index[indices[[0, -1]]]
    return Change("stopped", start, end, float(missed_heat), note=note, may_be_snow=may_be_snow)
