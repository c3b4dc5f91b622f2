"""Annual simulation of many variations of a system, in parallel."""

import logging
import os
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import batched
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, NamedTuple, TypeAliasType, get_args, get_origin

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic, InputError, format_suggestion
from collectorlab.io.yaml import Schema
from collectorlab.physics.common import Array
from collectorlab.schemas.collector import Certificate
from collectorlab.schemas.inlet_rating import INLET_KEYS
from collectorlab.schemas.system import System, load_system
from collectorlab.simulation.annual import YearSimulator, resolve_weather
from collectorlab.simulation.collector_field import inline_fit, set_fitted_rating
from collectorlab.simulation.economics import compute_economics
from collectorlab.weather.year import Weather

MAX_BATCH_SIZE = 100_000
_MAX_CHUNK_SIZE = 16  # Years per task of the thread pool.
_MAX_GROUP_SIZE = 256  # Designs that share one simulated year.
_MAX_WARNINGS_PER_CODE = 5  # A message that quotes a varied value differs for each design.
_PROGRESS_INTERVAL = 5.0  # s between INFO records.
_RATING_PREFIX = "collector.rating."

_log = logging.getLogger(__name__)

type Variations = pd.DataFrame | Mapping[str, Any] | Sequence[Mapping[str, float]]


class _DesignResult(NamedTuple):
    row: int
    totals: dict[str, float]
    diagnostics: list[Diagnostic]
    error: str = ""


def _list_union_members(annotation: Any) -> list[Any]:
    if isinstance(annotation, TypeAliasType):
        return _list_union_members(annotation.__value__)
    if get_origin(annotation) is Annotated:
        return _list_union_members(get_args(annotation)[0])
    if get_origin(annotation) is UnionType:
        return [member for item in get_args(annotation) for member in _list_union_members(item)]
    return [annotation]


@cache
def _get_key_types(schema: type[Schema]) -> dict[str, Any]:
    """Return each dotted key's type: `float`, `int`, a section's schema, or else None."""
    types: dict[str, Any] = {}
    for name, field in schema.model_fields.items():
        members = _list_union_members(field.annotation)
        types[name] = next((number for number in (float, int) if number in members), None)
        if isinstance(section := members[0], type) and issubclass(section, Schema):
            types[name] = section
            types |= {f"{name}.{key}": item for key, item in _get_key_types(section).items()}
    return types


def check_keys(system: System, keys: Collection[str]) -> None:
    """Raise `InputError` unless each of the dotted `keys` is a numeric key of `system`."""
    types = _get_key_types(System)
    for key in map(str, keys):
        section, _, name = key.rpartition(".")
        if key.startswith(_RATING_PREFIX) and name in INLET_KEYS:
            raise InputError(
                f"{key} is converted to the mean temperature on loading. Vary "
                f"{_RATING_PREFIX}eta0b or {_RATING_PREFIX}a1."
            )
        if types.get(key) not in (float, int):
            numeric = [other for other in types if types[other] in (float, int)]
            matches = [other for other in numeric if key in other.split(".")]
            problem = f"{key} is not numeric." if key in types else f"The key {key!r} is unknown."
            hint = f"Choose from: {', '.join(matches)}." if matches else ""
            raise InputError(f"{problem} {hint or format_suggestion(key, numeric)}")
        parent: Any = system
        for part in section.split("."):
            parent = getattr(parent, part, None)
        if parent is None and not key.startswith(_RATING_PREFIX):
            for name, field in types[section].model_fields.items():
                if field.is_required() and f"{section}.{name}" not in keys:
                    raise InputError(f"{key} cannot vary, because the system has no `{section}`.")


def is_integer_key(system: System, key: str) -> bool:
    """Return whether the dotted `key` takes only integers, as `collector.count` does."""
    return _get_key_types(type(system)).get(key) is int


def apply_variation(system: System, variation: Mapping[str, float]) -> System:
    """Return a validated copy of `system` with the values of `variation`, by dotted key.

    A key of `collector.rating` overrides the value of the system's `collector.fit`.
    """
    check_keys(system, variation)
    if any(key.startswith(_RATING_PREFIX) for key in variation):
        system = inline_fit(system)[0]
    return _set_values(system, variation)


def _set_values(system: System, variation: Mapping[str, float]) -> System:
    changes: dict[str, Any] = {}
    for key, value in variation.items():
        *sections, name = key.split(".")
        parent = changes
        for section in sections:
            parent = parent.setdefault(section, {})
        parent[name] = float(value)
    return system.changed(**changes)


def check_batch_size(design_count: int) -> None:
    """Raise `InputError` if `design_count` exceeds `MAX_BATCH_SIZE`."""
    if design_count > MAX_BATCH_SIZE:
        raise InputError(
            f"The batch has {design_count:,} designs, and the limit is {MAX_BATCH_SIZE:,}. Use "
            "fewer values, or split the batch."
        )


def _validate_variations(system: System, variations: Variations) -> pd.DataFrame:
    """Return `variations` as a table of finite floats, with a numeric key for each column."""
    try:
        table = pd.DataFrame(variations)
    except TypeError, ValueError:
        table = pd.DataFrame()
    if not len(table):
        raise InputError(
            "`variations` needs a column for each dotted key and a row for each design, as in "
            "{'tank.volume': [200, 300], 'collector.count': [2, 3]}."
        )
    check_batch_size(len(table))
    if table.columns.has_duplicates:
        raise InputError(f"{table.columns[table.columns.duplicated()][0]} is given twice.")
    check_keys(system, list(table.columns))
    columns = {}
    for key, column in table.items():
        values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        is_valid = np.isfinite(values) & (column.dtype.kind not in "bmM")
        if is_integer := is_integer_key(system, str(key)):
            is_valid &= values == values.round()
        if not is_valid.all():
            expected = "an integer" if is_integer else "a finite number"
            raise InputError(f"{key} must be {expected}, not {column.iloc[is_valid.argmin()]}.")
        columns[key] = values
    return pd.DataFrame(columns, table.index)


class BatchSimulator:
    """Simulates variations of `system`, and caches their shared inputs between calls."""

    def __init__(
        self,
        system: System | str | Path,
        weather: Weather | str | Path | None = None,
        step: float = 300,
    ) -> None:
        self.system = system if isinstance(system, System) else load_system(system)
        self.weather = resolve_weather(self.system, weather)
        self._simulate_year = YearSimulator(self.weather, step).simulate
        self._base, fit_diagnostics = inline_fit(self.system)
        self._diagnostics = dict.fromkeys(fit_diagnostics)

    @property
    def warnings(self) -> list[str]:
        """The distinct warnings of all feasible designs so far."""
        messages_by_code = defaultdict(list)
        for diagnostic in self._diagnostics:
            messages_by_code[diagnostic.code].append(diagnostic.message)
        warnings = []
        for messages in messages_by_code.values():
            warnings += messages[:_MAX_WARNINGS_PER_CODE]
            if omitted := messages[_MAX_WARNINGS_PER_CODE:]:
                warnings[-1] += f" Further warnings of this kind: {len(omitted):,}."
        return warnings

    def simulate(
        self, variations: Variations, ratings: Sequence[Certificate] | None = None
    ) -> pd.DataFrame:
        """Return the totals and the `error` of each variation, as `simulate_batch` does.

        `ratings` has a fit's rating for each row, which replaces the system's.
        """
        table = _validate_variations(self.system, variations)
        keys, rows = list(table.columns), table.to_numpy()
        # Designs that differ only in `economics` have the same year.
        groups = defaultdict(list)
        for row, values in enumerate(rows[:, [not key.startswith("economics.") for key in keys]]):
            groups[values.tobytes(), id(ratings[row]) if ratings else None].append(row)

        def build_design(row: int) -> System | str:
            try:
                base = set_fitted_rating(self._base, ratings[row]) if ratings else self._base
                return _set_values(base, dict(zip(keys, rows[row], strict=True)))
            except InputError as error:
                return str(error)

        def simulate_chunk(chunk: Sequence[Sequence[int]]) -> list[_DesignResult]:
            # Validation is faster in one pass, since each year evicts the processor's caches.
            designs = [{row: build_design(row) for row in group} for group in chunk]
            return [result for group in designs for result in self._simulate_group(group)]

        totals: dict[str, Array] = defaultdict(lambda: np.full(len(rows), np.nan))
        errors, done_count, reported_at = [""] * len(rows), 0, time.monotonic()
        thread_count = os.process_cpu_count() or 1
        chunk_size = min(len(groups) // (8 * thread_count) + 1, _MAX_CHUNK_SIZE)
        # A large group is split, to limit the number of systems in memory.
        parts = (
            part
            for group in groups.values()
            for part in batched(group, _MAX_GROUP_SIZE, strict=False)
        )
        chunks = batched(parts, chunk_size, strict=False)
        with ThreadPoolExecutor(thread_count) as pool:
            for results in pool.map(simulate_chunk, chunks, buffersize=2 * thread_count):
                for result in results:
                    errors[result.row] = result.error.replace("\n", " ")
                    self._diagnostics |= dict.fromkeys(result.diagnostics)
                    for name, value in result.totals.items():
                        totals[name][result.row] = value
                done_count, level = done_count + len(results), logging.DEBUG
                if time.monotonic() > reported_at + _PROGRESS_INTERVAL:
                    level, reported_at = logging.INFO, time.monotonic()
                _log.log(level, "Simulated %d of %d designs", done_count, len(rows))
        if not totals:  # No design is feasible, so the unchanged system supplies the column names.
            with suppress(InputError):
                names = self._simulate_year(self._base).totals
                totals = {name: totals[name] for name in names}
        output = pd.DataFrame({**totals, "error": errors}, table.index)
        output.attrs["warnings"] = self.warnings
        return output

    def _simulate_group(self, designs: dict[int, System | str]) -> Iterator[_DesignResult]:
        """Simulate one year for `designs`, which are systems or validation errors by row."""
        year = None
        for row, design in designs.items():
            if isinstance(design, str):
                yield _DesignResult(row, {}, [], design)
                continue
            try:
                year = year or self._simulate_year(design)
            except ValueError as error:  # An `InputError`, or a state that CoolProp cannot solve.
                yield _DesignResult(row, {}, [], str(error))
            else:
                totals = year.totals | compute_economics(design, year.totals)
                yield _DesignResult(row, totals, year.diagnostics)


def simulate_batch(
    system: System | str | Path,
    variations: pd.DataFrame | Mapping[str, Any] | Sequence[Mapping[str, float]],
    weather: Weather | str | Path | None = None,
    step: float = 300,
) -> pd.DataFrame:
    """Simulate a year for each variation of a system, on all processor cores.

    Parameters
    ----------
    system
        A system, or the path of its file.
    variations
        A row for each of at most 100,000 designs, and a column for each numeric key to change,
        such as `tank.volume`: a DataFrame, a dict of equally long lists, or a list of dicts. Keys
        of `collector.rating` are those of ISO 9806 in SI units, and override a `collector.fit`.
    weather, step
        As in `simulate`.

    Returns
    -------
    DataFrame
        The totals of `simulate` for each design, on the index of `variations`. An infeasible design
        has NaN totals and the reason in `error`, which is otherwise empty. `attrs["warnings"]`
        lists the distinct warnings.
    """
    return BatchSimulator(system, weather, step).simulate(variations)
