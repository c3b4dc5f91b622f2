"""Checks that invalidate single samples: error codes, spikes, and excess diffuse irradiance."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic
from collectorlab.logs.derived import compute_typical_flow, has_valid_flow
from collectorlab.logs.time_axis import to_unix_time
from collectorlab.logs.validation.plausibility import find_error_codes, get_focus
from collectorlab.logs.validity import flag_valid, mark_invalid, nullify_invalid
from collectorlab.physics.common import Array
from collectorlab.schemas.rig import Rig

CLOSURE_RTOL, CLOSURE_ATOL = 0.1, 15  # Fraction of global; W/m². The tolerance of two sensors.
_MIN_SPIKE, _MAX_NEIGHBOR_DIFFERENCE = 15, 2  # K
_MAX_SPIKE_INTERVAL = 240  # s between the neighbours. Over more, a cloud can cause such a change.
_STEADY_RTOL = 0.15
_FLOW_SPIKE_FACTOR = 3  # Times both neighbours, and times the typical flow.


def mask_outliers(
    table: pd.DataFrame, rig: Rig, measured: set[str], checked: Array
) -> list[Diagnostic]:
    """Invalidate the error codes and spikes among the `checked` rows, and return the warnings."""
    diagnostics: list[Diagnostic] = []
    for name, logged, rows in find_error_codes(table, rig, measured):
        symptom = f"jumps to {logged:.7g}"
        summary = f"A temperature sensor jumps to its error value of {logged:.7g} at times."
        remedy = f"To confirm this power-on or error value, set `missing: [{logged:.7g}]`."
        diagnostics += _invalidate_samples(
            table, (name,), rows & checked, "sensor_error_code", symptom, summary, remedy
        )
    for name, rows in _find_spikes(nullify_invalid(table), rig, measured):
        sensor = "flow" if name == "mass_flow" else "temperature"
        summary = f"A {sensor} sensor has isolated spikes."
        diagnostics += _invalidate_samples(
            table, (name,), rows & checked, f"{sensor}_spikes", "spikes", summary
        )
    return diagnostics


def mask_excess_diffuse(
    table: pd.DataFrame, measured: set[str], checked: Array
) -> Iterator[Diagnostic]:
    """Invalidate both columns in the `checked` rows whose diffuse irradiance exceeds the global."""
    for diffuse, total in (("dhi", "ghi"), ("poa_diffuse", "poa_global")):
        if {diffuse, total} <= measured:
            limit = (1 + CLOSURE_RTOL) * table[total].clip(lower=0) + CLOSURE_ATOL
            rows = checked & (table[diffuse] > limit).to_numpy()
            summary = "The diffuse irradiance exceeds the global irradiance at times."
            yield from _invalidate_samples(
                table, (diffuse, total), rows, "diffuse_above_global", f"exceeds {total}", summary
            )


def _invalidate_samples(
    table: pd.DataFrame,
    columns: tuple[str, ...],
    rows: Array,
    code: str,
    symptom: str,
    summary: str,
    remedy: str = "To use them, list the period under `trust`.",
) -> Iterator[Diagnostic]:
    """Invalidate those `rows` of `columns` that are still valid, and yield a warning if any are."""
    if rows.any() and (rows := rows & flag_valid(table, *columns)).any():
        mark_invalid(table, columns, rows)
        row = int(rows.argmax())
        message = (
            f"{columns[0]} {symptom} in {rows.sum():,} of its rows, first with "
            f"{table[columns[0]].iloc[row]:.4g} at {table.index[row]}. No result uses those "
            f"samples. {remedy}"
        )
        yield Diagnostic(code, message, summary, columns=columns)


def _find_spikes(table: pd.DataFrame, rig: Rig, measured: set[str]) -> Iterator[tuple[str, Array]]:
    """Yield each column's mask of single-sample outliers between two similar neighbours."""
    if len(table) < 3:
        return
    pump_on = table["pump"].to_numpy() > 0 if "pump" in table else np.ones(len(table), bool)
    if "mass_flow" in table:
        pump_on = has_valid_flow(table, rig.collector.area)
    seconds, focus = to_unix_time(table.index), get_focus(table)
    monitored = pump_on[:-2] & pump_on[1:-1] & pump_on[2:]
    monitored &= (focus[:-2] == focus[1:-1]) & (focus[1:-1] == focus[2:])
    is_brief = seconds[2:] - seconds[:-2] <= _MAX_SPIKE_INTERVAL
    for name in sorted(measured & {"temp_in", "temp_out", "temp_air"}):
        values = table[name].to_numpy()
        is_spike = monitored & (abs(values[2:] - values[:-2]) < _MAX_NEIGHBOR_DIFFERENCE)
        is_spike &= abs(np.diff(values)[1:]) > _MIN_SPIKE
        if name == "temp_out" and (is_spike & ~is_brief).any():
            is_spike &= is_brief | _flag_steady(table, "poa_global", "mass_flow", "temp_in")
        else:
            is_spike &= is_brief
        yield name, np.pad(is_spike, 1)
    if "mass_flow" in measured and (typical := compute_typical_flow(table)):
        flow = table["mass_flow"].to_numpy()
        reference = np.maximum(np.maximum(flow[:-2], flow[2:]), typical)
        yield "mass_flow", np.pad(flow[1:-1] > _FLOW_SPIKE_FACTOR * reference, 1)


def _flag_steady(table: pd.DataFrame, *columns: str) -> Array:
    """Mask the interior rows in which all `columns` are close to both of their neighbours."""
    values = table.reindex(columns=list(columns)).to_numpy(float)
    is_close = (abs(np.diff(values, axis=0)) <= _STEADY_RTOL * abs(values[1:])).all(axis=1)
    return is_close[:-1] & is_close[1:]
