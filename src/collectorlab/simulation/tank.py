"""Simulate a stratified tank alone, from measured or planned flows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from collectorlab.errors import InputError, format_suggestion
from collectorlab.io.yaml import validate_document
from collectorlab.physics.common import BAR, WATER_HEAT_CAPACITY, Array
from collectorlab.physics.fluids import compute_boiling_point
from collectorlab.physics.tank import EFFECTIVE_CONDUCTIVITY, TankLayers, simulate_stratified_tank
from collectorlab.schemas.system import Tank, Vessel

_WATER_RANGE = (-30, 250)  # °C. A value in kelvin exceeds it.
_FREEZING_TOLERANCE = 1e-6  # K, for rounding error.
_MIN_BOILING_POINT = 99.6  # °C, at the lowest valid `pressure` of 1 bar.
_COLUMN_RANGES = {
    "seconds": (-np.inf, np.inf),
    "charge_flow": (0, np.inf),
    "charge_in": _WATER_RANGE,
    "draw_flow": (0, np.inf),
    "draw_in": _WATER_RANGE,
    "temp_room": (-60, 100),
}
_MIN_TURNOVER_TIME = 10  # s. A flow that replaces the volume faster is in another unit.
_MAX_DURATION = 20 * 365 * 86400  # s


def predict_tank(
    tank: Vessel | Mapping[str, Any],
    frame: pd.DataFrame,
    start: float | Sequence[float] | None = None,
) -> pd.DataFrame:
    """Simulate a stratified tank with a multi-node model, for given flows.

    Parameters
    ----------
    tank
        A system's `tank`, or a dict of its keys. `max_temperature` is not needed.
    frame
        The columns `seconds`, `charge_flow` and `draw_flow` in kg/s, and `charge_in`, `draw_in` and
        `temp_room` in °C. A row's values apply until the next row.
    start
        Initial temperatures in °C at even heights, from the top down, or one for the whole tank.
        The default is the first row's `temp_room`.

    Returns
    -------
    DataFrame
        At each row's time, in °C: `charge_out`, `draw_out`, and the layers, `layer_1` on top.
    """
    if not isinstance(tank, Vessel):
        schema = Tank if isinstance(tank, Mapping) and "max_temperature" in tank else Vessel
        tank = validate_document(schema, tank, "The tank")
    rows, layers = _validate_flow_table(frame, tank), build_tank_layers(tank)
    initial = _resample_initial_profile(rows[0, -1] if start is None else start, tank.layers)
    temps = simulate_stratified_tank(layers, initial, rows)
    inlet_temps = [rows[rows[:, flow] > 0, flow + 1] for flow in (1, 3)]
    require_liquid_water(tank, np.concatenate([temps.ravel(), *inlet_temps]))
    columns = {f"layer_{index + 1}": temps[:, index] for index in range(tank.layers)}
    return pd.DataFrame(
        {"charge_out": temps[:, -1], "draw_out": temps[:, 0]} | columns, frame.index
    )


def require_liquid_water(tank: Vessel, temps: Array) -> None:
    """Raise `InputError` if water at `temps` in °C freezes, or boils at the tank's pressure."""
    if temps.min() < -_FREEZING_TOLERANCE:
        raise InputError(
            f"The tank's water would freeze at {temps.min():.3g} °C, and the model has no ice. "
            "Raise the temperature of its room (`room_temperature`), its inlets or its start."
        )
    if temps.max() < _MIN_BOILING_POINT:  # Avoids the slow import of CoolProp.
        return
    boiling_point = compute_boiling_point("water", tank.pressure * BAR)
    if boiling_point is not None and temps.max() > boiling_point:
        raise InputError(
            f"The tank's water would reach {temps.max():.0f} °C, and boils at {boiling_point:.0f} "
            f"°C at {tank.pressure:g} bar. Raise `tank.pressure`, or lower `tank.max_temperature` "
            "or the inlet temperature."
        )


def build_tank_layers(tank: Vessel) -> TankLayers:
    """Return the layer properties of an upright cylindrical tank."""
    height = tank.effective_height
    lid_area = tank.volume / 1000 / height
    wall_area = 2 * np.sqrt(np.pi * lid_area) * height
    return TankLayers(
        layer_count=tank.layers,
        inlet=min(int((1 - tank.inlet_height) * tank.layers + 1e-9), tank.layers - 1),
        capacity=tank.volume * WATER_HEAT_CAPACITY / tank.layers,
        conductance=EFFECTIVE_CONDUCTIVITY * lid_area / (height / tank.layers),
        wall_loss=float(tank.loss * wall_area / tank.layers),
        lid_loss=float(tank.loss * lid_area),
    )


def _resample_initial_profile(profile: Any, layer_count: int) -> Array:
    """Resample `profile`, whose values are equal slices of the height, to layer means."""
    try:
        values = np.atleast_1d(np.asarray(profile, float))
    except TypeError, ValueError:
        values = np.array([])
    low, high = _WATER_RANGE
    if values.ndim != 1 or not len(values) or not ((values >= low) & (values <= high)).all():
        raise InputError(
            f"`start` must list temperatures from {low} to {high} °C, from the top down."
        )
    cumulative = np.append(0, values.cumsum()) / len(values)
    edges = np.interp(
        np.linspace(0, 1, layer_count + 1), np.linspace(0, 1, len(cumulative)), cumulative
    )
    return np.diff(edges) * layer_count


def _validate_flow_table(frame: pd.DataFrame, tank: Vessel) -> Array:
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise InputError(f"The tank needs a DataFrame with rows of {', '.join(_COLUMN_RANGES)}.")
    columns = {name: _get_numeric_column(frame, name) for name in _COLUMN_RANGES}
    for flow in ("charge", "draw"):  # An inlet temperature may be NaN where its flow is 0.
        unused = (columns[f"{flow}_flow"] == 0) & frame[f"{flow}_in"].isna().to_numpy()
        columns[f"{flow}_in"] = np.where(unused, 0, columns[f"{flow}_in"])
    for name, (low, high) in _COLUMN_RANGES.items():
        if name.endswith("_flow"):
            high = tank.volume / _MIN_TURNOVER_TIME
        values = columns[name]
        requirement = (
            f"lie between {low:g} and {high:g} {'kg/s' if name.endswith('_flow') else '°C'}"
        )
        invalid = ~(np.isfinite(values) & (values >= low) & (values <= high))
        _reject_rows(frame, name, invalid, "be a number" if name == "seconds" else requirement)
    seconds = columns["seconds"]
    _reject_rows(frame, "seconds", np.diff(seconds, prepend=-np.inf) <= 0, "rise from row to row")
    _reject_rows(frame, "seconds", seconds - seconds[0] > _MAX_DURATION, "be in s, within 20 years")
    return np.column_stack(list(columns.values()))


def _get_numeric_column(frame: pd.DataFrame, name: str) -> Array:
    if (count := list(frame.columns).count(name)) != 1:
        hint = "" if count else format_suggestion(name, list(map(str, frame.columns)))
        raise InputError(f"The frame needs one column {name!r}, and has {count}. {hint}".strip())
    if frame[name].dtype.kind in "mM":  # pandas would convert them to nanoseconds.
        raise InputError(f"The frame's column {name!r} holds times. Give plain numbers.")
    return pd.to_numeric(frame[name], errors="coerce").to_numpy(float, na_value=np.nan)


def _reject_rows(frame: pd.DataFrame, name: str, invalid: Array, requirement: str) -> None:
    if invalid.any():
        row = int(invalid.argmax())
        raise InputError(
            f"The frame, row {frame.index[row]}: {name} is {frame[name].iloc[row]}, and must "
            f"{requirement}."
        )
