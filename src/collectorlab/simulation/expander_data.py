"""Read and validate an expander's test bench points, from a file or a DataFrame."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic, InputError
from collectorlab.io.files import normalize_name
from collectorlab.io.header import Dialect
from collectorlab.io.numbers import AmbiguousNumber, NumericColumn, parse_numeric_columns
from collectorlab.io.reader import convert_frame_to_table, read_columns
from collectorlab.io.table import ColumnSelection, RawTable, find_non_data_rows
from collectorlab.physics.common import ZERO_CELSIUS, Array
from collectorlab.physics.expander import (
    InfeasiblePointError,
    VapourProperties,
    compute_vapour_properties,
)
from collectorlab.physics.rankine import create_fluid_state
from collectorlab.schemas.units import Unit, find_unit

DEFAULT_UNITS = {
    "pressure_in": "bar",
    "pressure_out": "bar",
    "temp_in": "degC",
    "speed": "rpm",
    "mass_flow": "kg/s",
    "power": "W",
}
_ATM = 1.01325  # bar
_PRESSURE_SCALES = {"bar": 1.0, "mbar": 1e-3, "Pa": 1e-5, "hPa": 1e-3, "kPa": 1e-2, "MPa": 10.0}
_PRESSURE_SCALES |= {"psi": 0.0689475729, "atm": _ATM}
_PRESSURE_OFFSETS = dict.fromkeys(["", "a", "abs", "absolute"], 0.0)
_PRESSURE_OFFSETS |= dict.fromkeys(["g", "gauge", "gage", "ü", "rel"], _ATM)
# Hz is omitted, since it may be the generator's frequency instead of the shaft's.
_SPEED_UNITS = {
    "rpm": (1.0, "rpm 1/min /min min-1 r/min rev/min u/min tr/min"),
    "rev/s": (60.0, "rev/s rps r/s 1/s s-1"),
    "rad/s": (9.549296585513721, "rad/s"),
}
_BENCH_UNITS = {
    "pressure": {
        normalize_name(name + suffix): Unit(
            name + "g" if offset else name, "pressure", scale, offset
        )
        for name, scale in _PRESSURE_SCALES.items()
        for suffix, offset in _PRESSURE_OFFSETS.items()
    },
    "speed": {
        alias: Unit(name, "speed", scale)
        for name, (scale, aliases) in _SPEED_UNITS.items()
        for alias in aliases.split()
    },
}
# The log quantity with the same units as each other column, and the units' kind.
_LOG_QUANTITIES = {
    "temp_in": ("temp_in", "temperature"),
    "mass_flow": ("mass_flow", "mass flow"),
    "power": ("heat", "power"),
}

EXPANDER_INPUTS = ["pressure_in", "pressure_out", "temp_in", "speed"]
EXPANDER_OUTPUTS = ["mass_flow", "power"]
_SUMMARY_LABEL = re.compile(
    r"(?i)\W*(totals?|sum|summe|gesamt|mean|average|avg|mittel(wert)?|moyenne)\W*"
)
_MAX_POINT_COUNT = 100_000
_MAX_PRESSURE = 400  # bar. A higher value is in another unit.

_MIN_KELVIN = 250  # No supply is colder, so a smaller value is not in kelvin.
_MIN_RPM = 100  # A lower speed is probably in rev/s.
_MAX_TEMP_EXTRAPOLATION = 60  # K above CoolProp's stated limit, where it is still well-behaved.


@dataclass(frozen=True)
class BenchTable:
    """Points in bar, °C, rpm, kg/s and W, with any other columns unchanged."""

    table: pd.DataFrame
    row_locations: list[str]  # For error messages.
    columns_with_units: set[str]
    diagnostics: list[Diagnostic]

    def reject_rows(self, invalid: Array, column: str, reason: str) -> None:
        """Raise `InputError` for the first row in the mask `invalid`, if there is one."""
        if invalid.any():
            row = int(invalid.argmax())
            value = self.table[column].iloc[row]
            value_text = "empty" if np.isnan(value) else f"{value:g} {DEFAULT_UNITS[column]}"
            raise InputError(f"{self.row_locations[row]}: {column} is {value_text}. {reason}")


def read_expander_points(
    source: str | Path | pd.DataFrame, required_columns: list[str]
) -> BenchTable:
    """Read points that must have `required_columns`. A file's points are indexed by line."""
    if isinstance(source, pd.DataFrame):
        if source.empty:
            raise InputError("The table of points is empty.")
        cells = convert_frame_to_table(source, ColumnSelection([]), "The points")
        table = source.copy()
    else:
        cells = _read_bench_cells(Path(source))
        texts = {key: column.to_pylist() for key, column in cells.columns.items()}
        table = pd.DataFrame(texts, pd.Index(cells.line_numbers, name=cells.row_label))
    if len(table) > _MAX_POINT_COUNT:
        raise InputError(f"{cells.path} has more than the limit of {_MAX_POINT_COUNT:,} points.")
    keys = _find_columns(cells, required_columns)
    header_names = {key: "".join(cells.get_header_cells(key)[:1]) for key in cells.columns}
    header_names |= {key: column for column, key in keys.items()}
    table.columns = pd.Index(deduplicate_column_names(list(header_names.values())))
    unnamed = [name for name, text in zip(table, header_names.values(), strict=True) if not text]
    table = table.drop(columns=[name for name in unnamed if table[name].isna().all()])
    _reject_summary_row(cells, keys)
    numbers, units = _parse_numeric_columns(cells, keys), {}
    for column, key in keys.items():
        table[column], units[column] = _convert_to_default_unit(numbers[column], column, key, cells)
    points = BenchTable(
        table=table,
        row_locations=[_locate_row(cells, row) for row in range(len(table))],
        columns_with_units={column for column, column_units in units.items() if column_units},
        diagnostics=[
            Diagnostic("gauge_pressure", f"{column} is a gauge pressure, so {_ATM} bar was added.")
            for column, column_units in units.items()
            if any(unit.kind == "pressure" and unit.offset for unit in column_units)
        ],
    )
    _check_values(points, required_columns)
    return points


def compute_supply_states(
    points: BenchTable, fluid: str
) -> tuple[VapourProperties, list[Diagnostic]]:
    """Return the vapour's properties at `points`, and warnings. Refuse an ambiguous unit."""
    table, diagnostics = points.table, list(points.diagnostics)
    pressure_in, pressure_out, temp_in = (
        table[name].to_numpy() for name in ("pressure_in", "pressure_out", "temp_in")
    )
    max_temp = create_fluid_state(fluid).Tmax() - ZERO_CELSIUS + _MAX_TEMP_EXTRAPOLATION
    kelvin_hint = "If it is in kelvin, name the column `temp_in [K]`."
    reason = f"The properties of {fluid} are known up to about {max_temp:.0f} °C. {kelvin_hint}"
    points.reject_rows(temp_in > max_temp, "temp_in", reason)
    try:
        vapour = compute_vapour_properties(fluid, pressure_in, pressure_out, temp_in)
    except InfeasiblePointError as error:
        raise InputError(f"{points.row_locations[error.index]}: {error}") from None
    if "temp_in" not in points.columns_with_units and _is_plausible_in_kelvin(points, fluid):
        raise InputError(
            f"temp_in is at least {temp_in.min():g}, which is plausible in two units. Name the "
            "column `temp_in [degC]` or `temp_in [K]`."
        )
    if "speed" not in points.columns_with_units and table["speed"].max() < _MIN_RPM:
        raise InputError(
            f"speed is at most {table['speed'].max():g}, which is low for rpm. Name the column "
            "`speed [rpm]` or `speed [rev/s]`."
        )
    return vapour, diagnostics


def deduplicate_column_names(header_names: list[str]) -> list[str]:
    """Name the columns that have no header, and append the position to duplicates."""
    names: list[str] = []
    for position, header in enumerate(header_names, start=1):
        name = header or f"column_{position}"
        while name in names:
            name = f"{name}_{position}"
        names.append(name)
    return names


def _find_bench_unit(unit_text: str, column: str) -> Unit | None:
    """Return the unit of `column` that `unit_text` denotes, or None."""
    if column not in _LOG_QUANTITIES:
        key = re.sub(r"[\[\]().,^]", "", normalize_name(unit_text)).replace("−", "-")
        return _BENCH_UNITS[column.partition("_")[0]].get(key)
    quantity, kind = _LOG_QUANTITIES[column]
    unit_text = re.sub(r"[\[\]()]", "", unit_text).strip()
    unit_text = re.sub(r"(?<=W)[ _]?el?$", "", unit_text)  # kWe is electric.
    unit_text = re.sub(r"(?<=g)_(?=s$|min$|h$)", "/", unit_text)  # As in mass_flow_kg_s.
    unit = find_unit(unit_text, quantity)
    return unit if unit and unit.kind == kind else None


def _get_suffix(header: str, column: str) -> str | None:
    """Return the text after the name `column` in `header`, or None without that prefix."""
    pattern = r"[\s_-]*".join(column.split("_"))
    match = re.fullmatch(rf"(?is)[\s#]*{pattern}(?:[\s_,/:]+(?:in )?|(?=[\[(])|$)(.*)", header)
    return match[1].strip() if match else None


def _locate_row(cells: RawTable, row: int) -> str:
    if cells.row_label == "line":
        return f"{cells.format_location(row)} (data row {row + 1})"
    return cells.format_location(row)


def _read_bench_cells(path: Path) -> RawTable:
    """Return every column by its 1-based position, without blank rows and repeated headers."""
    try:  # Headers without units locate the table after any preamble, on any sheet.
        anchors = EXPANDER_INPUTS
        layout = read_columns(path, anchors, Dialect()).layout
    except InputError:
        anchors = []
        layout = read_columns(path, None, Dialect()).layout
    cells = read_columns(path, [*range(1, layout.width + 1), *anchors], Dialect())
    for anchor in anchors:
        del cells.columns[anchor]
    if cells.malformed.any():
        row = int(cells.malformed.argmax())
        raise InputError(
            f"{cells.format_location(row)} has too few or too many values. Correct or remove it."
        )
    blank, headers = find_non_data_rows(cells)
    if (blank | headers).all():
        raise InputError(f"{path} has no points.")
    return cells.filter_rows(~blank & ~headers)


def _find_columns(cells: RawTable, required_columns: list[str]) -> dict[str, int]:
    """Return each known column's position. `power_kW` matches `power`; `power_pump` does not."""
    keys, names = {}, cells.layout.names[: cells.layout.width]
    for column in DEFAULT_UNITS:
        suffixes = {key: _get_suffix(name, column) for key, name in enumerate(names, start=1)}
        exact = [
            key
            for key, suffix in suffixes.items()
            if suffix == "" or _find_bench_unit(suffix or "", column)
        ]
        bracketed = [key for key, suffix in suffixes.items() if suffix and suffix[0] in "[("]
        matches = exact or bracketed
        if len(matches) > 1:
            duplicates = " and ".join(repr(names[key - 1]) for key in matches)
            raise InputError(f"{cells.path}: {duplicates} each give {column}. Rename all but one.")
        if matches:
            keys[column] = matches[0]
    if missing := [column for column in required_columns if column not in keys]:
        raise InputError(
            f"{cells.path}: there is no column {', '.join(missing)}. The columns are: "
            f"{', '.join(filter(None, names[:30])) or 'none'}. The points need "
            f"{', '.join(f'{column} [{DEFAULT_UNITS[column]}]' for column in required_columns)}."
        )
    return keys


def _reject_summary_row(cells: RawTable, keys: dict[str, int]) -> None:
    """Reject a last row whose label and value are those of a total or a mean."""
    last_row = len(cells.line_numbers) - 1
    labels = [str(column[last_row].as_py()) for column in cells.columns.values()]
    label = next(filter(_SUMMARY_LABEL.fullmatch, labels), None)
    if label and last_row > 1:
        *points, summary = _parse_numeric_columns(cells, keys)["pressure_in"].values
        if np.isclose(summary, [np.sum(points), np.mean(points)], rtol=1e-3).any():
            location = _locate_row(cells, last_row)
            raise InputError(f"{location}: {label!r} is no operating point. Remove it.")


def _parse_numeric_columns(cells: RawTable, keys: dict[str, int]) -> dict[str, NumericColumn]:
    try:
        numbers = parse_numeric_columns(cells, keys.values(), None)
    except AmbiguousNumber as error:  # Its remedy, a rig file's key, does not apply here.
        raise InputError(f"{error.cause} Save the points without thousands marks.") from None
    return {column: numbers[key] for column, key in keys.items()}


def _require_unit(unit_text: str, column: str, location: str) -> Unit:
    if unit := _find_bench_unit(unit_text, column):
        return unit
    raise InputError(
        f"{location}: {unit_text!r} is not a known unit of {column}. Convert the column to "
        f"{DEFAULT_UNITS[column]}."
    )


def _convert_to_default_unit(
    numbers: NumericColumn, column: str, key: int, cells: RawTable
) -> tuple[Array, set[Unit]]:
    """Return a column in its default unit, and the units that the source states for it."""
    for is_text in (numbers.unparsable, numbers.boolean_mask):
        if is_text is not None and is_text.any():
            row = int(is_text.argmax())
            text = cells.columns[key][row].as_py()
            raise InputError(
                f"{_locate_row(cells, row)}: {column} is {text!r}, which is no number."
            )
    header, *unit_rows = cells.get_header_cells(key)
    unit_texts = [
        text for text in [_get_suffix(header, column), *unit_rows] if text and text.strip(" -")
    ]
    units = {_require_unit(text, column, f"{cells.path}, {header!r}") for text in unit_texts}
    for text, rows in numbers.unit_masks.items():
        units.add(_require_unit(text, column, _locate_row(cells, int(rows.argmax()))))
    is_unitless = np.isfinite(numbers.values) & ~np.any([*numbers.unit_masks.values()], axis=0)
    default_unit = _require_unit(DEFAULT_UNITS[column], column, "")
    implied_units = units | {default_unit} if is_unitless.any() and not unit_texts else units
    if len(implied_units) > 1:
        unit_names = " and ".join(sorted(unit.name for unit in implied_units))
        raise InputError(f"{cells.path}: {column} is given in {unit_names}. Keep to one unit.")
    unit = next(iter(implied_units), default_unit)
    return numbers.values * unit.scale + unit.offset, units


def _check_values(points: BenchTable, required_columns: list[str]) -> None:
    table = points.table
    for column in required_columns:
        values = table[column].to_numpy()
        points.reject_rows(~np.isfinite(values), column, "Fill it in, or remove the row.")
        if column.startswith("pressure"):
            unit = "Pa" if table["pressure_in"].max() > 100 * _MAX_PRESSURE else "kPa"
            remedy = f"That looks like {unit}. State the unit, as in `{column} [{unit}]`."
            points.reject_rows(values > _MAX_PRESSURE, column, remedy)
            remedy = f"It must be absolute. Name a gauge pressure `{column} [barg]`."
            points.reject_rows(values <= 0, column, remedy)
        if column in ("speed", "mass_flow"):
            points.reject_rows(
                values <= 0, column, "It must be above 0. Remove rows of standstill."
            )


def _is_plausible_in_kelvin(points: BenchTable, fluid: str) -> bool:
    table = points.table
    if table["temp_in"].min() < _MIN_KELVIN:
        return False
    try:
        compute_vapour_properties(
            fluid, table["pressure_in"], table["pressure_out"], table["temp_in"] - ZERO_CELSIUS
        )
    except InfeasiblePointError:
        return False
    return True
