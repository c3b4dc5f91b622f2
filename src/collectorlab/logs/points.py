"""Reading of a table of steady-state test points, which has no timestamps."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic, InputError
from collectorlab.io.header import Dialect
from collectorlab.io.numbers import parse_numeric_columns
from collectorlab.io.reader import convert_frame_to_table, read_columns
from collectorlab.io.table import ColumnSelection, RawTable, find_non_data_rows
from collectorlab.io.yaml import validate_document
from collectorlab.logs.inference.candidates import Candidate, infer_unit, list_candidates
from collectorlab.logs.inference.matching import (
    HEAT_PATTERN,
    IRRADIANCE_PATTERN,
    is_excluded_by_name,
    match_quantity,
)
from collectorlab.physics.collector import compute_capacity_rate
from collectorlab.physics.common import Array
from collectorlab.schemas.rig import Rig
from collectorlab.schemas.units import QUANTITIES, parse_unit

# Tried before the patterns of a log's columns. The first match wins, and None ignores a column.
_NAME_PATTERNS = {
    None: r"reduced|reduziert|excess|\brise\b|uncert|\bstd|error|^t ?m t ?a|^t ?i\w* t ?a",
    "diffuse_fraction": r"dif+us\w* ?(fraction|share|ratio|anteil)|^g ?d\w* g$",
    "efficiency": r"effici|\beff\b|^eta|^η|wirkungsgrad|rendement|rendimi?ento|eficien",
    "temp_mean": r"^(t|temp\w*) ?(m|mean|avg|av|mittel)( c| k| f| deg ?[cf])?$"
    r"|^(mean|average) (fluid )?temp|mitteltemp",
    "aoi": r"\baoi\b|inciden(ce|t angle)|einfallswinkel",
    "poa_diffuse": r"dif+us|^g ?d\b",
}
_FRACTIONS = ("efficiency", "diffuse_fraction")
_OPTIONAL = ("poa_direct", "poa_diffuse", "diffuse_fraction", "aoi", "wind_speed")
_TEMPERATURES = ("temp_in", "temp_out", "temp_mean", "temp_air")
_QUANTITY_NAMES = (*_OPTIONAL, *_TEMPERATURES, "poa_global", "flow", "heat", "efficiency")
_CLEAN_UNITS = {"mass_flow": "kg/s", "heat": "W/m2"}
_ASSUMED_FLOW = 0.02  # kg/s m², the usual test flow.
_MAX_HEAT_MISMATCH = 0.03  # Between the flow's heat and the stated heat or efficiency.
_MAX_EFFICIENCY = 1.2  # Above 1 only for a fluid colder than the air, or by a small area.
_ITERATION_COUNT = 3  # The fluid's cp depends weakly on the temperatures.


@dataclass(frozen=True)
class Points:
    """Steady-state points, as `read_points` returns them.

    Attributes
    ----------
    table
        A row for each point, with the clean table's columns and units.
    rig
        The name, area, fluid, accuracy and criteria. Its site and orientation are placeholders.
    diagnostics
        The assumptions that were made in reading.
    """

    table: pd.DataFrame
    rig: Rig
    diagnostics: list[Diagnostic]


def read_points(
    path: str | Path | pd.DataFrame,
    area: float,
    *,
    fluid: str | dict[str, Any] | None = None,
    accuracy: Any = None,
    kind: str | None = None,
) -> Points:
    """Read steady-state points from a table whose header names the quantities and their units.

    Parameters
    ----------
    path
        A CSV file, a workbook or a DataFrame. It has the in-plane irradiance, the air temperature,
        two of the inlet temperature, the outlet temperature and the flow (or else the mean
        temperature), and the flow, the heat or the efficiency.
    area
        The reference area in m².
    fluid, accuracy, kind
        As in a rig file. The default fluid is water.

    Returns
    -------
    Points
        The points in the clean table's units.
    """
    if isinstance(path, pd.DataFrame):
        raw = convert_frame_to_table(path, ColumnSelection([]), "points")
    else:
        raw = read_columns(Path(path), None, Dialect())
    content = {
        "name": raw.path.stem,
        "site": {"latitude": 0, "longitude": 0},
        "collector": {"area": area, "tilt": 0, "azimuth": 180, "kind": kind},
        "fluid": fluid or "water",
        "accuracy": accuracy or {},
    }
    rig = validate_document(Rig, content, raw.path.name)
    raw = raw.filter_rows(~np.logical_or(*find_non_data_rows(raw)))
    columns = _assign_columns(raw)
    values = {name: _convert_column(raw, columns, name, rig) for name in columns}
    diagnostics = []
    if "flow" in values and not fluid:
        message = "The table names no fluid, so the flow is taken to be water."
        diagnostics.append(Diagnostic("points_assumption", message, severity="info"))
    if "flow" not in values and not {"temp_in", "temp_out"} <= values.keys():
        message = f"The table has no flow, so the sensor budget assumes {_ASSUMED_FLOW} kg/s m²."
        diagnostics.append(Diagnostic("points_assumption", message, severity="info"))
    table = _derive_columns(values, rig, raw.path.name, has_fluid=bool(fluid))
    if (efficiency := (table["heat"] / table["poa_global"]).median()) > _MAX_EFFICIENCY:
        raise InputError(
            f"{raw.path.name}: the median efficiency is {efficiency:.3g} on an `area` of {area:g} "
            "m². Check the area, and the units of the flow and the heat."
        )
    return Points(table, rig, diagnostics)


def _match_column(column: Candidate) -> str | None:
    for name, pattern in _NAME_PATTERNS.items():
        if column.matches(pattern):
            return name
    if quantity := match_quantity(column):
        return quantity
    if column.get_unit("flow"):
        return "flow"
    if column.matches(rf"{HEAT_PATTERN}|^q ?(u|dot)|^p\b") and column.is_compatible("heat"):
        return None if is_excluded_by_name(column, "heat") else "heat"
    is_irradiance = column.matches(IRRADIANCE_PATTERN) or column.get_unit("ghi")
    if is_irradiance and column.is_compatible("ghi") and not column.matches("direct|direkt|beam"):
        return None if is_excluded_by_name(column, "irradiance") else "poa_global"
    return None


def _assign_columns(raw: RawTable) -> dict[str, Candidate]:
    """Return the column of each quantity. Raise `InputError` for a missing or an ambiguous one."""
    # In a name such as `flow_kg_h`, the last separator stands for a slash.
    candidates = [
        replace(column, header=[*column.header, re.sub(r"[_ ](?=[^_ ]+$)", "/", column.name)])
        for column in list_candidates(raw)
    ]
    columns: dict[str, Candidate] = {}
    for column in candidates:
        name = _match_column(column) if len(column.values) else None
        if name in _QUANTITY_NAMES and columns.setdefault(name, column) is not column:
            raise InputError(
                f"{raw.path.name}: both {columns[name].name!r} and {column.name!r} may be "
                f"`{name}`. Delete or rename one of these columns."
            )
    has_ends = {"temp_in", "temp_out"} <= columns.keys()
    has_heat = "heat" in columns or "efficiency" in columns
    has_one_end = "temp_in" in columns or "temp_out" in columns
    requirements = {
        "the in-plane irradiance (`poa_global`)": "poa_global" in columns,
        "the air temperature (`temp_air`)": "temp_air" in columns,
        "`temp_in` and `temp_out`, or `temp_mean`": has_ends
        or "temp_mean" in columns
        or (has_one_end and has_heat and "flow" in columns),
        "`heat`, `efficiency`, or `flow` with both fluid temperatures": has_heat
        or ("flow" in columns and has_one_end),
    }
    if missing := [text for text, is_met in requirements.items() if not is_met]:
        unused = ", ".join(repr(c.name) for c in candidates if c not in columns.values())
        raise InputError(
            f"{raw.path.name} has no numeric column for {'; nor for '.join(missing)}. Use these "
            f"names in its header. Unassigned columns: {unused or 'none'}."
        )
    return columns


def _convert_column(raw: RawTable, columns: dict[str, Candidate], name: str, rig: Rig) -> Array:
    """Return the column `name` in the clean table's unit. A volume flow becomes a mass flow."""
    column = columns[name]
    parsed = parse_numeric_columns(raw, list(raw.columns), None)[column.position]
    values, low, high = parsed.values, -1.0, _MAX_EFFICIENCY
    if name in _FRACTIONS:
        is_percent = "%" in "".join(column.header) or np.nanmedian(values) > _MAX_EFFICIENCY
        values = values / 100 if is_percent else values
    else:
        quantity = "temp_in" if name == "temp_mean" else name
        unit_name = column.get_unit(quantity) or _CLEAN_UNITS.get(column.name)
        if not unit_name and name in ("flow", "heat"):
            example = "kg/h] or [L/min" if name == "flow" else "W] or [W/m2"
            raise InputError(
                f"{raw.path.name}: the header {column.name!r} has no known unit. Append one, such "
                f"as [{example}]."
            )
        unit = parse_unit(unit_name or infer_unit(column, quantity, columns["temp_air"]), quantity)
        values = values * unit.scale + unit.offset
        if unit.kind == "power":
            values = values / rig.collector.area
        if unit.kind == "volume flow":
            location = next(key for key in ("temp_in", "temp_mean", "temp_out") if key in columns)
            values = values * rig.liquid.density(_convert_column(raw, columns, location, rig))
        _, low, high = QUANTITIES[quantity]
    if (is_bad := parsed.unparsable | (values < low) | (values > high)).any():
        row = int(is_bad.argmax())
        raise InputError(
            f"{raw.format_location(row)}: {raw.columns[column.position][row].as_py()!r} is no "
            f"valid value of {column.name!r}. Correct or clear the cell, or state the unit."
        )
    return values


def _derive_columns(
    values: dict[str, Array], rig: Rig, source_name: str, *, has_fluid: bool
) -> pd.DataFrame:
    """Complete the heat balance q = ṁ·cp·(T_out − T_in)/A from the quantities in `values`."""
    area, irradiance = rig.collector.area, values["poa_global"]
    temp_in, temp_out, temp_mean = (values.get(name) for name in _TEMPERATURES[:3])
    heat: Any = values["efficiency"] * irradiance if "efficiency" in values else None
    heat, flow = values.get("heat", heat), values.get("flow")
    if temp_mean is not None and (temp_in is None) != (temp_out is None):
        temp_in = 2 * temp_mean - temp_out if temp_in is None else temp_in
        temp_out = 2 * temp_mean - temp_in if temp_out is None else temp_out
    if temp_in is None or temp_out is None:
        flow = np.full(len(irradiance), _ASSUMED_FLOW * area) if flow is None else flow
        inlet_offset = 0 if temp_in is not None else 1 if temp_out is not None else 0.5
        temp_in = temp_out = known = next(values[name] for name in _TEMPERATURES if name in values)
        for _ in range(_ITERATION_COUNT):
            rate = compute_capacity_rate(flow, temp_in, temp_out, rig.liquid, area)
            rise = heat / np.where(rate > 0, rate, np.nan)
            temp_in, temp_out = known - inlet_offset * rise, known + (1 - inlet_offset) * rise
    heat_per_flow = compute_capacity_rate(np.ones(1), temp_in, temp_out, rig.liquid, area) * (
        temp_out - temp_in
    )
    if flow is None:
        flow = heat / np.where(heat_per_flow == 0, np.nan, heat_per_flow)
    elif heat is not None and not has_fluid:
        ratio = np.nanmedian(flow * heat_per_flow / np.where(heat == 0, np.nan, heat))
        if abs(ratio - 1) > _MAX_HEAT_MISMATCH:
            raise InputError(
                f"{source_name}: a flow of water on an `area` of {area:g} m² gives {ratio:.3g} "
                "times the table's heat or efficiency. Check the area and the flow's unit. If the "
                "fluid is not water, state it or delete the flow's column."
            )
    table = pd.DataFrame({name: values[name] for name in _OPTIONAL if name in values})
    if "diffuse_fraction" in table:
        table["poa_diffuse"] = table.pop("diffuse_fraction") * irradiance
    if "poa_diffuse" in table:
        table["poa_direct"] = irradiance - table["poa_diffuse"]
    return table.assign(
        poa_global=irradiance,
        temp_in=temp_in,
        temp_out=temp_out,
        temp_air=values["temp_air"],
        mass_flow=flow,
        heat=flow * heat_per_flow if "flow" in values or heat is None else heat,
    )
