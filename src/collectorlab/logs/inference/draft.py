"""Generate a draft rig file from a log, with inferred entries marked and unknown values open."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from collectorlab.errors import InputError
from collectorlab.io.archives import open_data_files
from collectorlab.io.datetimes import parse_timestamps
from collectorlab.io.files import convert_to_utf8
from collectorlab.io.header import Dialect
from collectorlab.io.table import RawTable
from collectorlab.io.yaml import validate_document
from collectorlab.logs.inference.candidates import (
    Candidate,
    drop_error_codes,
    infer_unit,
    is_cumulative,
    list_candidates,
    list_log_paths,
    list_sensor_candidates,
    read_sample_table,
)
from collectorlab.logs.inference.columns import find_pump_switches, infer_columns
from collectorlab.logs.inference.matching import CONTROLLER_QUANTITIES, ColumnMapping
from collectorlab.logs.inference.settings import HINTS, Prompt, Settings
from collectorlab.logs.inference.structure import (
    CLOCK_PATTERN,
    COARSE_STEP,
    detect_long_format,
    find_elapsed_column,
    find_time_columns,
    get_elapsed_unit,
    infer_timestamp_alignment,
)
from collectorlab.logs.time_axis import compute_median_step
from collectorlab.physics.common import Array
from collectorlab.schemas.open_keys import GUESS_MARKER, OPEN

_REQUIRED_QUANTITIES = ("temp_in", "temp_out", "temp_air", "flow")
_MAX_UNUSED_COUNT = 40
_CONSTANT_FLOW_HINT = (
    "for the heat, RATE is the flow in L/min while the pump runs, as its gauge shows it"
)

_ZONE_OFFSETS = {"utc": 0, "cet": 1, "est": -5, "cst": -6, "mst": -7, "pst": -8, "hst": -10}
_PREAMBLE_BYTES = 65536


@dataclass(frozen=True)
class _TimeDraft:
    """The rig's time entries, the columns that they use, and the parsed times in s, if any."""

    lines: list[str]
    columns: list[Candidate]
    seconds: Array = field(default_factory=lambda: np.empty(0))


def draft_rig(
    path: Path, rig_path: str, values: dict[str, Any], prompt: Prompt | None = None
) -> str:
    """Return rig YAML for the file, archive or directory at `path`.

    `rig_path` is the path to write under `files`, and `values` holds the user's settings. A setting
    that is neither in `values` nor returned by `prompt` is written as `OPEN`.
    """
    settings = Settings(values, prompt)
    paths, rig_path = list_log_paths(path, rig_path)
    log, mapping = _draft_log(paths, settings)
    lines = [
        f"# A draft. Replace each {OPEN} by its value. Check each line that is marked "
        f"{GUESS_MARKER}, and then delete the mark.",
        f"name: {_quote_yaml(path.stem or path.resolve().name)}",
        "site:",
        *(f"  {_draft_setting(name, settings)}" for name in ("latitude", "longitude")),
        "collector:",
        *(f"  {_draft_setting(name, settings)}" for name in ("area", "tilt", "azimuth")),
        "  # kind: flat_plate  # or tubes, concentrating, unglazed",
        _draft_setting("fluid", settings, may_prompt="flow" in mapping.assigned),
        *_draft_tank(mapping, settings),
        "logs:",
        f"  - files: {_quote_yaml(rig_path)}",
        *(f"    {line}" for line in log),
    ]
    return "\n".join(lines) + "\n"


def _quote_yaml(value: Any) -> str:
    """Return `value` as a single-line YAML scalar or flow collection."""
    return _escape_unprintable(json.dumps(value, ensure_ascii=False))


def _format_guess(entry: str, reason: str) -> str:
    """Return an active entry with `GUESS_MARKER`, which commands warn of until it is removed."""
    return f"{entry}  # {GUESS_MARKER}{_escape_unprintable(reason)}"


def _format_todo(entry: str, reason: str) -> str:
    """Return a commented-out entry for the user to complete."""
    return f"# {entry}  # TO DO: {_escape_unprintable(reason)}"


def _format_keys(columns: list[Candidate]) -> str:
    """Return one column's key, or a list of several."""
    keys = ", ".join(_quote_yaml(column.key) for column in columns)
    return keys if len(columns) == 1 else f"[{keys}]"


def _escape_unprintable(text: str) -> str:
    return "".join(char if char.isprintable() else json.dumps(char)[1:-1] for char in text)


def _draft_columns(
    mapping: ColumnMapping, columns: list[Candidate], settings: Settings
) -> list[str]:
    """Return the lines for assigned columns, unresolved quantities and unused columns."""
    lines = [_draft_column(quantity, mapping, settings) for quantity in mapping.assigned]
    missing = {} if mapping.is_controller else _find_missing_quantities(mapping)
    unresolved = missing | mapping.unresolved
    if {"pump", "temp_in", "temp_out"} <= set(mapping.assigned) and "flow" not in mapping.assigned:
        unresolved.pop("flow", None)
        lines.append(_format_todo("flow: {value: RATE, unit: L/min}", _CONSTANT_FLOW_HINT))
    if "flow" in unresolved and (pumps := find_pump_switches(columns)):
        del unresolved["flow"]
        lines.append(_draft_flow_from_pump(pumps[0]))
    for name, reason in unresolved.items():
        fields = "column: …" if name == "pump" else "column: …, unit: …"
        lines.append(_format_todo(f"{name}: {{{fields}}}", reason))
    if unused := [_quote_yaml(column.key) for column in mapping.filter_unused(columns)]:
        lines.append(f"# Not used: {', '.join(unused[:_MAX_UNUSED_COUNT])}")
    return lines


def _find_missing_quantities(mapping: ColumnMapping) -> dict[str, str]:
    """Return the quantities that heat and efficiency require and that have no column."""
    missing = {name: "not found" for name in _REQUIRED_QUANTITIES if name not in mapping.assigned}
    if all(map(mapping.is_pending, ("poa_global", "ghi", "dni", "poa_direct"))):
        missing["poa_global"] = "not found; if the sensor lies flat, call it ghi"
    return missing


def _draft_column(quantity: str, mapping: ColumnMapping, settings: Settings) -> str:
    column, evidence = mapping.assigned[quantity]
    fields = [f"column: {_quote_yaml(column.key)}"]
    amount = column.get_amount_unit(quantity)
    unit = amount or column.get_unit(quantity)
    if unit is None and quantity in CONTROLLER_QUANTITIES and quantity != "pump":
        unit, slope = mapping.scale
        evidence += "; the file states no unit"
        if slope != 1:
            fields.append(f"calibration: {{linear: {{slope: {slope}}}}}")
    elif unit is None and quantity == "flow":  # Its magnitude fits several units.
        unit = settings.get_value("flow_unit") or OPEN
        evidence += f"; state {HINTS['flow_unit']}" if unit == OPEN else ""
    elif unit is None and (unit := infer_unit(column, quantity, mapping.get_column("temp_air"))):
        evidence += "; the file states no unit"
    if unit:  # YAML reserves a bare %.
        fields.append(f"unit: {_quote_yaml(unit) if unit == '%' else unit}")
    if amount:
        logged = "total" if is_cumulative(column.values) else "per_row"
        fields.append(f"logged: {logged}")
    return _format_guess(f"{quantity}: {{{', '.join(fields)}}}", f" from {evidence}")


def _draft_flow_from_pump(pump: Candidate) -> str:
    slope = "RATE" if pump.values.max() <= 1 else "RATE_OVER_100"
    calibration = f"calibration: {{linear: {{slope: {slope}}}}}"
    return _format_todo(
        f"flow: {{column: {_quote_yaml(pump.key)}, unit: L/min, {calibration}}}",
        "the column only tells on from off. RATE is the flow in L/min while the pump runs",
    )


def _draft_time(
    path: Path, table: RawTable, columns: list[Candidate], settings: Settings
) -> _TimeDraft:
    """Draft `time`, `timezone` and `dayfirst`."""
    if time_columns := find_time_columns(columns):
        return _draft_calendar_time(table, time_columns, settings)
    elapsed = find_elapsed_column(columns)
    time_line = _draft_elapsed_time(_read_preamble(path, table), elapsed, settings)
    return _TimeDraft([_draft_timezone(settings, None), time_line], [elapsed] if elapsed else [])


def _draft_calendar_time(
    table: RawTable, time_columns: list[Candidate], settings: Settings
) -> _TimeDraft:
    lines = [f"time: {_format_keys(time_columns)}"]
    named = {c.name or c.position: table.columns[c.position] for c in time_columns}
    try:
        timestamps = parse_timestamps(named, None, None, table.path.name)
    except InputError as error:
        zone_line = _draft_timezone(settings, time_columns[-1])
        return _TimeDraft(
            [zone_line, *lines, _format_todo("dayfirst: true", str(error))], time_columns
        )
    if np.isfinite(timestamps.utc_offset).mean() <= 0.9:
        lines.insert(0, _draft_timezone(settings, time_columns[-1]))
    return _TimeDraft(lines, time_columns, timestamps.local_seconds)


def _draft_timezone(settings: Settings, column: Candidate | None) -> str:
    if column and settings.values.get("timezone") is None:
        if offset := re.search(r"(?:GMT|UTC)([-+]\d\d?(?::\d\d)?)", column.name):
            return _format_guess(f"timezone: UTC{offset[1]}", " from the header")
        if (name := column.label.rpartition(" ")[2]) in _ZONE_OFFSETS:
            return _format_guess(f"timezone: UTC{_ZONE_OFFSETS[name]:+03}:00", " from the header")
    return _draft_setting("timezone", settings)


def _draft_elapsed_time(preamble: str, elapsed: Candidate | None, settings: Settings) -> str:
    date, clock = _find_start_time(preamble)
    counter: dict[str, Any]
    if elapsed is None:
        counter = {"step": settings.get_value("step")}
        comment = "the first row's time, and the seconds from row to row"
    elif elapsed.matches_cells(CLOCK_PATTERN):
        counter, comment = {"elapsed": elapsed.key}, "the time at which the column reads 0:00"
        if not re.match(r"0+:00", elapsed.texts[0]):  # The time of day, counted from midnight.
            clock = "00:00"
    else:
        unit = get_elapsed_unit(elapsed) or settings.get_value("time_unit")
        counter = {"elapsed": elapsed.key} | ({} if unit == "s" else {"unit": unit})
        comment = "the time at which the column reads 0; its `unit` is s, min or h"
    start = f"{date} {clock}" if date and clock else settings.get_value("start")
    fields = {"start": start} | counter
    items = (f"{key}: {OPEN if v is None else _quote_yaml(v)}" for key, v in fields.items())
    entry = f"time: {{{', '.join(items)}}}"
    is_inferred = date and clock and elapsed
    return _format_guess(entry, f": {comment}") if is_inferred else f"{entry}  # {comment}"


def _read_preamble(path: Path, table: RawTable) -> str:
    """Return the text above a file's table, or nothing if the file is not text."""
    with open_data_files(path) as members:
        head = members[0].read_head(_PREAMBLE_BYTES)
    try:
        text = convert_to_utf8(head, path, None).decode(errors="ignore")
    except InputError:
        return ""
    return "\n".join(text.split("\n")[: table.layout.data_start])


def _find_start_time(preamble: str) -> tuple[str | None, str | None]:
    """Return the first date and the first clock time that stand above the table."""
    date = re.search(r"(\d{4})[-/](\d\d)[-/](\d\d)", preamble)
    clock = re.search(r"\d\d:\d\d(:\d\d)?", preamble)
    return "-".join(date.groups()) if date else None, clock[0] if date and clock else None


def _draft_setting(name: str, settings: Settings, *, may_prompt: bool = True) -> str:
    value = settings.get_value(name, may_prompt=may_prompt)
    return f"{name}: {OPEN}  # {HINTS[name]}" if value is None else f"{name}: {_quote_yaml(value)}"


def _draft_tank(mapping: ColumnMapping, settings: Settings) -> list[str]:
    has_tank = any(name.startswith("temp_tank") for name in mapping.assigned)
    if volume := settings.get_value("tank_volume", may_prompt=has_tank):
        return [f"tank: {{volume: {volume:g}}}  # L"]
    return [_format_todo("tank: {volume: …}", HINTS["tank_volume"])] if has_tank else []


def _draft_log(paths: list[Path], settings: Settings) -> tuple[list[str], ColumnMapping]:
    dialect = validate_document(Dialect, {"encoding": settings.values.get("encoding")}, "init")
    path, table = paths[0], read_sample_table(paths, dialect)
    columns = list_candidates(table)
    time_draft = _draft_time(path, table, columns, settings)
    columns = [column for column in columns if column not in time_draft.columns]
    lines = [f"encoding: {dialect.encoding}"] if dialect.encoding else []
    lines += time_draft.lines
    if layout := detect_long_format(columns):
        lines.append(f"names: {_format_keys(layout.names)}")
        lines.append(f"values: {_quote_yaml(layout.values.key)}")
        names = [column.position for column in layout.names]
        units = layout.units.position if layout.units else None
        columns = list_sensor_candidates(table, names, layout.values.position, units)
    columns = [column for column in columns if len(column.values)]
    if not columns:
        raise InputError(f"{path} has no numeric column besides its timestamps. Is it a log?")
    columns = list(map(drop_error_codes, columns))
    absent = [_quote_yaml(column.key) for column in columns if not len(column.values)]
    columns = [column for column in columns if len(column.values)]
    mapping = infer_columns(columns, time_draft.seconds)
    lines += _draft_sampling(time_draft, mapping)
    entries = _draft_columns(mapping, columns, settings)
    if absent:
        entries.append(f"# Broken or absent, with nothing but error codes: {', '.join(absent)}")
    columns_line = (
        "columns:" if mapping.assigned else "columns:  # TO DO: fill in at least one of these"
    )
    return [*lines, columns_line, *(f"  {entry}" for entry in entries)], mapping


def _draft_sampling(time_draft: _TimeDraft, mapping: ColumnMapping) -> list[str]:
    """Draft `hold` for on-change logging, or `stamp` for interval means."""
    if any(column.matches("last (changed|updated)") for column in time_draft.columns):
        return [_format_guess("hold: true", ": the rows seem to be written when a value changes")]
    step = compute_median_step(np.unique(time_draft.seconds[np.isfinite(time_draft.seconds)]))
    irradiance = mapping.get_column("poa_global", "ghi", "dni")
    if irradiance and step >= COARSE_STEP and (alignment := infer_timestamp_alignment(irradiance)):
        reason = f" from the name {irradiance.name}, which indicates an interval mean"
        return [_format_guess(f"stamp: {alignment}", reason)]
    if step > COARSE_STEP:
        reason = (
            f"the rows are {step / 60:.0f} minutes apart. Write end if each is the mean up to its "
            "timestamp, start if from its timestamp on, or instant"
        )
        return [_format_todo("stamp: end", reason)]
    return []
