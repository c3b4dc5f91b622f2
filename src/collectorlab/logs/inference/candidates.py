"""Sample a log's columns as candidates for each quantity, and infer units from their values."""

import glob
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from collectorlab.errors import InputError
from collectorlab.io.archives import DataFile, list_data_files, open_data_files
from collectorlab.io.files import normalize_name
from collectorlab.io.header import ColumnKey, Dialect
from collectorlab.io.numbers import NumericColumn, parse_numeric_columns
from collectorlab.io.reader import read_raw_table
from collectorlab.io.table import ColumnSelection, RawTable, concatenate_tables
from collectorlab.logs.signals import is_sentinel
from collectorlab.physics.common import Array
from collectorlab.schemas.rig import Column
from collectorlab.schemas.units import (
    BRACKETED_PATTERN,
    QUANTITIES,
    find_amount_unit,
    find_header_unit,
    parse_unit,
)

_SAMPLE_ROW_COUNT = 2000

_MIN_KELVIN = 230
_MAX_TANK_TEMP = 95  # °C. Upper limit for the median of a water tank.
_MAX_AIR_TEMP = 50  # °C. Air that often reads more is in °F, or is no air.

_MAX_SAMPLED_FILES = 24  # Spread over a year of daily files, these show each season.
_MAX_SAMPLED_BYTES = 30_000_000


@dataclass(frozen=True, eq=False)
class Candidate:
    """A sampled column with its one-based `position`, header cells, texts and numbers.

    `values` holds the finite numbers. `row_values` keeps NaN for the others, so that columns align.
    `parse_all_rows` parses the unsampled column. `key` identifies the column in a rig: its name,
    or its position if the name is empty or repeated.
    """

    position: int
    header: list[str]
    texts: list[str]
    values: Array
    row_values: Array
    parse_all_rows: Callable[[], Array] = field(repr=False)
    key: ColumnKey

    @property
    def name(self) -> str:
        return self.header[0] if self.header else ""

    @cached_property
    def label(self) -> str:
        # Strip Home Assistant's domain prefix.
        return _normalize_label(re.sub(r"^(sensor|binary_sensor|switch)\.", "", self.name))

    def matches(self, pattern: str) -> bool:
        """Return whether `pattern` matches the normalized column name."""
        return re.search(pattern, self.label) is not None

    def matches_cells(self, pattern: str) -> bool:
        """Return whether `pattern` matches more than half of the cells."""
        return sum(bool(re.search(pattern, text)) for text in self.texts) > len(self.texts) / 2

    def get_percentile(self, percentile: float = 80) -> float:
        """Return a percentile of `values`, as a level that is robust to spikes and error codes."""
        return float(np.percentile(self.values, percentile))

    def get_unit(self, quantity: str) -> str | None:
        units = (find_header_unit(text, quantity) for text in self.header)
        return next((unit.name for unit in units if unit), None)

    def get_amount_unit(self, quantity: str) -> str | None:
        """Return the energy or volume unit in the header, as for a meter."""
        if self.get_unit(quantity):
            return None
        bracketed = [unit for text in self.header for unit in re.findall(BRACKETED_PATTERN, text)]
        suffixes = [token for token in re.split(r"[,_\s]", self.name)[1:][-1:] if len(token) > 1]
        texts = bracketed + self.header[1:] + suffixes
        units = (find_amount_unit(text, quantity) for text in texts)
        return next((unit.name for unit in units if unit), None)

    def is_compatible(self, quantity: str) -> bool:
        """Return whether the column is numeric and its header has no unit of another kind."""
        quantities = [q for q in QUANTITIES if self.get_unit(q) or self.get_amount_unit(q)]
        return len(self.values) > 0 and (quantity in quantities or not quantities)


def list_candidates(table: RawTable) -> list[Candidate]:
    """Return every column of a file, from a sample of its rows."""
    sample = _sample_rows(table)
    columns = [_build_candidate(table, sample, key) for key in sample.columns]
    counts = Counter(normalize_name(column.name) for column in columns)
    return [
        replace(c, key=c.name) if c.name and counts[normalize_name(c.name)] == 1 else c
        for c in columns
    ]


def drop_error_codes(column: Candidate) -> Candidate:
    """Drop the codes of a broken or absent sensor, such as 888.8, from a column's numbers."""
    quantity = "ghi" if column.get_unit("ghi") else "temp_absorber"

    def is_code(values: Array) -> Array:
        return is_sentinel(values, quantity, Column(column=column.position), [])

    by_row = np.where(is_code(column.row_values), np.nan, column.row_values)
    return replace(column, values=column.values[~is_code(column.values)], row_values=by_row)


def list_sensor_candidates(
    table: RawTable, name_keys: list[int], value_key: int, unit_key: int | None
) -> list[Candidate]:
    """Return each sensor of a log in long format, as if it had a column of its own."""
    candidates: list[Candidate] = []
    parts = [pc.utf8_trim_whitespace(pc.fill_null(table.columns[key], "")) for key in name_keys]
    joined = pc.binary_join_element_wise(*parts, "/")
    for name in filter(None, pc.unique(joined).to_pylist()):
        row_mask = pc.equal(joined, name).to_numpy()
        sample = _sample_rows(table.filter_rows(row_mask))
        sensor = _build_candidate(table, sample, value_key, row_mask)
        unit_texts = _build_candidate(table, sample, unit_key).texts[:1] if unit_key else []
        header = [name, *unit_texts, *sensor.header[len(table.get_header_cells(value_key)) :]]
        # Sensors have separate timestamps, so their rows do not align.
        sensor = replace(sensor, key=name, header=header, row_values=np.empty(0))
        candidates.append(replace(sensor, position=len(candidates) + 1))
    return candidates


def infer_unit(column: Candidate, quantity: str, air: Candidate | None = None) -> str | None:
    """Infer the unit of `quantity` from the magnitude of the values.

    Oil at 300 °C resembles water in kelvin, so the `air` column decides the scale if given.
    """
    kind = QUANTITIES[quantity].kinds[0]
    if kind == "temperature":
        return _infer_temperature_unit(column, column if quantity == "temp_air" else air)
    if quantity == "focus":
        return "%" if column.values.max() > 1 else None
    if kind == "irradiance":
        return "kW/m2" if 0.05 < column.get_percentile(99) < 1.5 else "W/m2"
    return "m/s" if kind == "speed" else None


def infer_controller_scale(thermometers: list[Candidate]) -> tuple[str, float]:
    """Return the unit and slope that make the warmest sensor a plausible water temperature."""
    unitless = [column for column in thermometers if not column.get_unit("temp_absorber")]
    max_median = max((column.get_percentile(50) for column in unitless), default=0)
    if max_median < _MAX_TANK_TEMP:
        return "degC", 1
    if max_median < 1.8 * _MAX_TANK_TEMP + 32:
        return "degF", 1
    is_integer = all((column.values % 1 == 0).all() for column in unitless)
    return ("degC", 0.1) if is_integer else ("K", 1)


def is_in_range(column: Candidate, quantity: str, air: Candidate | None = None) -> bool:
    """Return whether over 40 % of the values lie in the valid range of `quantity`."""
    unit_name = column.get_unit(quantity) or infer_unit(column, quantity, air)
    if quantity == "flow" and unit_name is None:  # Without a unit, only the sign can be checked.
        return bool(column.get_percentile(60) >= -0.05 * abs(column.values).max())
    unit, (_, low, high) = parse_unit(unit_name, quantity), QUANTITIES[quantity]
    clean = column.values * unit.scale + unit.offset
    return bool(((clean >= low) & (clean <= high)).mean() > 0.4)


def is_binary(column: Candidate) -> bool:
    """Return whether the values are only 0 and 1, or only 0 and 100."""
    distinct = set(column.values.tolist())
    return bool(distinct) and (distinct <= {0, 1} or distinct <= {0, 100})


def has_night_zeros(column: Candidate) -> bool:
    """Return whether the lowest decile is about zero, as for irradiance."""
    return column.get_percentile(10) <= 0.03 * column.get_percentile(99)


def is_plausible_air(column: Candidate) -> bool:
    unit = parse_unit(column.get_unit("temp_air") or "degC", "temp_air")
    return column.get_percentile(95) * unit.scale + unit.offset < _MAX_AIR_TEMP


def is_plausible_temperature(column: Candidate) -> bool:
    """Return whether the values resemble a temperature, not a counter, flow or irradiance."""
    values = column.values
    return bool(
        (values % 1 != 0).any()
        and np.ptp(values) > 0.5
        and (values == 0).mean() < 0.05
        and -40 < column.get_percentile(5) <= column.get_percentile(95) < 130
    )


def compute_sunny_rise(inlet: Candidate, outlet: Candidate, irradiance: Candidate | None) -> float:
    """Return the median outlet-inlet difference at the highest irradiance or temperature."""
    ranking = inlet.row_values + outlet.row_values
    if irradiance:
        ranking = np.where(np.isnan(ranking), np.nan, irradiance.row_values)
    if not np.isfinite(ranking).any():
        return outlet.get_percentile() - inlet.get_percentile()
    sunny = ranking >= np.nanpercentile(ranking, 80)
    return float(np.median((outlet.row_values - inlet.row_values)[sunny]))


def is_cumulative(values: Array) -> bool:
    """Return whether `values` increase monotonically except for rare resets."""
    steps = np.diff(values)
    falls = steps < 0
    # A reset drops most of the total at once; per-row amounts decline gradually.
    gradual_falls = falls & (values[1:] > 0.5 * values[:-1])
    rise_count = (steps > 0).sum()
    return bool(gradual_falls.sum() <= 0.02 * rise_count and falls.sum() <= 0.3 * rise_count)


def list_log_paths(path: Path, rig_path: str) -> tuple[list[Path], str]:
    """Return a log's files and its `files` entry. A directory yields its most common suffix."""
    if not path.is_dir():
        return [path], rig_path
    files = list_data_files(path)
    suffix = Counter(file.suffix for file in files).most_common(1)[0][0]
    matching = [file for file in files if file.suffix.lower() == suffix.lower()]
    if len(matching) == len(files):
        return files, rig_path
    return matching, f"{glob.escape(rig_path)}/**/*{suffix}"


def read_sample_table(paths: list[Path], dialect: Dialect) -> RawTable:
    """Read evenly spaced files, and concatenate those with the most common header."""
    by_header: dict[object, list[RawTable]] = defaultdict(list)
    errors = []
    with ExitStack() as stack:
        members = [
            member
            for path in _select_evenly(paths, _MAX_SAMPLED_FILES)
            for member in stack.enter_context(open_data_files(path))
        ]
        for member in _select_evenly(members, _limit_file_count(members)):
            try:
                table = read_raw_table(member, ColumnSelection([]), dialect)
            except InputError as error:  # `read_log` reports this file later.
                errors.append(error)
            else:
                by_header[*table.layout.names, table.layout.width].append(table)
    if not by_header:
        raise errors[0]
    return concatenate_tables(max(by_header.values(), key=len))


def _normalize_label(name: str) -> str:
    """Return `name` as lower-case tokens without accents: `RückLauf_1` gives `ruck lauf 1`."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    name = re.sub(r"/\s*min", " perminute", name)  # The `min` of L/min is no minimum.
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return re.sub(r"[\W_]+", " ", "".join(letters)).strip()


def _sample_rows(table: RawTable) -> RawTable:
    stride = len(table.line_numbers) // _SAMPLE_ROW_COUNT + 1
    return table.filter_rows(np.arange(len(table.line_numbers)) % stride == 0)


def _parse_column(table: RawTable, key: ColumnKey) -> NumericColumn:
    try:
        return parse_numeric_columns(table, [key], None)[key]
    except InputError:  # Ambiguous decimal mark; `read_log` reports it if the column is used.
        return parse_numeric_columns(table, [key], ".")[key]


def _parse_all_rows(table: RawTable, key: ColumnKey, row_mask: Array | None = None) -> Array:
    """Parse a column, with NaN outside `row_mask`."""
    if row_mask is None:
        return _parse_column(table, key).values
    values = np.full(len(row_mask), np.nan)
    values[row_mask] = _parse_column(table.filter_rows(row_mask), key).values
    return values


def _build_candidate(
    table: RawTable, sample: RawTable, key: ColumnKey, row_mask: Array | None = None
) -> Candidate:
    numbers = _parse_column(sample, key)
    values = numbers.values[np.isfinite(numbers.values)]
    if len(values) <= numbers.unparsable.sum():
        values = values[:0]
    header = sample.get_header_cells(key)
    if len(values) and (masks := numbers.unit_masks):
        header = [*(header or [""]), max(masks, key=lambda unit: masks[unit].sum())]
    texts = [text.strip() for text in sample.columns[key].to_pylist() if text and text.strip()]
    parse_all_rows = partial(_parse_all_rows, table, key, row_mask)
    return Candidate(int(key), header, texts, values, numbers.values, parse_all_rows, key)


def _infer_temperature_unit(column: Candidate, air: Candidate | None) -> str:
    if min(c.get_percentile(50) for c in (column, air or column)) > _MIN_KELVIN:
        return "K"
    if air is None or air.get_percentile(50) > _MIN_KELVIN:
        return "degC"
    return air.get_unit("temp_air") or ("degF" if air.get_percentile() > _MAX_AIR_TEMP else "degC")


def _limit_file_count(members: list[DataFile]) -> int:
    size = sum(member.storage_path.stat().st_size for member in members) / len(members)
    return int(np.clip(_MAX_SAMPLED_BYTES // max(size, 1), 1, _MAX_SAMPLED_FILES))


def _select_evenly[Item](items: list[Item], count: int) -> list[Item]:
    indices = np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)
    return [items[index] for index in indices]
