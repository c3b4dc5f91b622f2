"""The quality report: every row and value that reading dropped or changed, and why."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic, InputError, get_messages
from collectorlab.io.table import RawTable, find_non_data_rows
from collectorlab.physics.common import Array
from collectorlab.schemas.html_table import render_html_table
from collectorlab.schemas.rig import LogSource

_MAX_FOOTER_LINES = 5  # Up to this many leading or trailing lines may be a summary.

Effect = Literal[
    "rows dropped", "rows merged", "rows added", "rows excluded", "values emptied", "noted"
]

# The kinds of suspect period in which the plant itself may have failed, and not a sensor.
DEAD_METER, HEAT_LOST, LOW_READING = MAY_BE_THE_PLANT = "dead meter", "wrong sign", "low reading"


@dataclass(frozen=True)
class LossCause:
    """The reason for a data loss, its first source location, and the remedy."""

    reason: str
    first_location: str
    remedy: str = ""


@dataclass(frozen=True)
class DataLoss:
    """The Unix times at which log number `log` lost its values of `columns`."""

    log: int
    cause: LossCause
    seconds: Array
    columns: tuple[str, ...]


@dataclass(frozen=True)
class ErrorCodes:
    """The error codes that log number `log` has in `column`, with their Unix times."""

    log: int
    column: str
    seconds: Array
    values: Array


@dataclass
class DataLosses:
    """A rig's data losses. `lines` holds dropped lines until their times are interpolated."""

    dated: list[DataLoss] = field(default_factory=list)
    codes: list[ErrorCodes] = field(default_factory=list)
    lines: dict[tuple[int, Path], list[tuple[LossCause, Array]]] = field(default_factory=dict)
    steps: dict[int, float] = field(default_factory=dict)  # Each log's median time step, in s.

    def add_lines(self, log: int, path: Path, cause: LossCause, lines: Array) -> None:
        self.lines.setdefault((log, path), []).append((cause, lines))

    def interpolate_line_times(
        self,
        log: int,
        path: Path,
        dated_lines: Array,
        seconds: Array,
        columns: tuple[str, ...],
        extrapolate: bool,
    ) -> None:
        """Interpolate the Unix times of a file's dropped lines from those of `dated_lines`."""
        for cause, lines in self.lines.get((log, path), []):
            before, after = lines < dated_lines[0], lines > dated_lines[-1]
            times = [np.interp(lines[~before & ~after], dated_lines, seconds)]
            step = np.median(np.diff(seconds)) if len(seconds) > 1 else 0.0
            for count, edge, direction in [(before.sum(), 0, -1), (after.sum(), -1, 1)]:
                if extrapolate and count > _MAX_FOOTER_LINES:
                    times.append(seconds[edge] + direction * step * np.arange(1, count + 1))
            self.dated.append(DataLoss(log, cause, np.concatenate(times), columns))


@dataclass(frozen=True)
class Entry:
    """`count` rows or values of log number `log` with the same `effect` and `reason`."""

    log: int
    effect: Effect
    count: int
    reason: str
    first: str


@dataclass(frozen=True)
class _Period:
    """A record whose `start` and `end` are serialized as ISO 8601 strings."""

    def as_dict(self) -> dict[str, Any]:
        fields = asdict(self)
        return fields | {name: fields[name].isoformat() for name in ("start", "end")}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Self:
        times = {name: pd.Timestamp(fields[name]).tz_convert("UTC") for name in ("start", "end")}
        return cls(**fields | times)


@dataclass(frozen=True)
class Suspect(_Period):
    """A period, both ends included, in which the readings of `columns` are implausible.

    `kind` is the fault's category, `cause` its likely cause, and `heat` the affected heat in kWh.
    """

    start: pd.Timestamp
    end: pd.Timestamp
    kind: str
    columns: list[str]
    heat: float
    cause: str


@dataclass(frozen=True)
class SensorFault(_Period):
    """An interval, both ends included, in which a temperature sensor logged an error code.

    `code` is as logged, such as 888.8 or `Err`. The clean table's `column` is NaN there.
    """

    column: str
    start: pd.Timestamp
    end: pd.Timestamp
    code: float | str


@dataclass
class Report:
    """The quality report: what reading did to a log.

    For the first log, the rows read and added equal the rows kept, dropped and merged. Excluded
    rows are among those kept.

    Attributes
    ----------
    rows_read, rows_kept
        The row counts of the first log.
    entries
        Each change to rows or values, with its count, its reason and its first location.
    derived
        The method by which each unmeasured column was derived.
    diagnostics
        Possible problems in the data, each with its `code`, `message` and `columns`.
    suspect
        The periods with implausible readings. No result uses their samples of their `columns`.
    sensor_faults
        The intervals in which a temperature sensor logged an error code, each with its `column`,
        `start`, `end` and `code`.
    own_steps
        The original time step, in s, of each resampled column.
    """

    rows_read: int = 0
    rows_kept: int = 0
    entries: list[Entry] = field(default_factory=list)
    derived: dict[str, str] = field(default_factory=dict)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    suspect: list[Suspect] = field(default_factory=list)
    sensor_faults: list[SensorFault] = field(default_factory=list)
    own_steps: dict[str, float] = field(default_factory=dict)

    @property
    def warnings(self) -> list[str]:
        """The messages of `diagnostics`."""
        return get_messages(self.diagnostics)

    @property
    def rows_dropped(self) -> int:
        return self._count_rows("rows dropped")

    @property
    def rows_merged(self) -> int:
        """Rows whose values went into another row, as those of a log in long format do."""
        return self._count_rows("rows merged")

    @property
    def rows_added(self) -> int:
        """Rows inserted for the times at which held values did not change."""
        return self._count_rows("rows added")

    @property
    def rows_excluded(self) -> int:
        return self._count_rows("rows excluded")

    def _count_rows(self, effect: Effect) -> int:
        return sum(
            entry.count for entry in self.entries if entry.log == 1 and entry.effect == effect
        )

    def as_dict(self) -> dict[str, Any]:
        return asdict(self) | {
            "warnings": self.warnings,
            "diagnostics": [diagnostic.as_dict() for diagnostic in self.diagnostics],
            "suspect": [period.as_dict() for period in self.suspect],
            "sensor_faults": [fault.as_dict() for fault in self.sensor_faults],
            "rows_dropped": self.rows_dropped,
            "rows_merged": self.rows_merged,
            "rows_added": self.rows_added,
            "rows_excluded": self.rows_excluded,
        }

    def lines(self) -> list[str]:
        """Return the report as lines of text, without the warnings."""
        has_multiple_logs = any(entry.log > 1 for entry in self.entries)
        lines = [f"Read {self.rows_read:,} rows, and kept {self.rows_kept:,}."]
        for entry in self.entries:
            log = f"log {entry.log}: " if has_multiple_logs else ""
            first = f" (first: {entry.first})" if entry.first else ""
            effect = entry.effect.replace("s ", " ") if entry.count == 1 else entry.effect
            lines.append(f"  {log}{entry.count:,} {effect}: {entry.reason}{first}")
        return lines + [f"  {name} is derived {method}" for name, method in self.derived.items()]

    def __repr__(self) -> str:
        return f"<Report: {self.rows_kept:,} of {self.rows_read:,} rows kept>"

    def _repr_html_(self) -> str:
        rows: list[list[object]] = [
            [entry.log, entry.count, entry.effect, entry.reason, entry.first]
            for entry in self.entries
        ]
        rows += [
            [None, None, "derived", f"{name} {method}", None]
            for name, method in self.derived.items()
        ]
        header = ["log", "count", "effect", "reason", "first"]
        return render_html_table(self.lines()[0], rows, header, self.warnings)

    def __str__(self) -> str:
        return "\n".join(self.lines() + [f"Warning: {text}" for text in self.warnings])


@dataclass(frozen=True)
class QualityRecorder:
    """Records the entries of log number `log`. `offsets` maps Unix times to UTC offsets."""

    report: Report
    log: int = 1
    offsets: dict[float, float] = field(default_factory=dict)
    losses: DataLosses = field(default_factory=DataLosses)

    def add(self, effect: Effect, count: Any, reason: str, first_location: str = "") -> None:
        """Add `count` to the entry with this `effect` and `reason`, creating it if needed."""
        entries = self.report.entries
        for index, entry in enumerate(entries):
            if (entry.log, entry.effect, entry.reason) == (self.log, effect, reason):
                entries[index] = Entry(
                    self.log, effect, entry.count + int(count), reason, entry.first
                )
                return
        if count:
            entries.append(Entry(self.log, effect, int(count), reason, first_location))

    def record_emptied_values(self, quantity: str, seconds: Any, cause: LossCause) -> None:
        """Record that `quantity` was set to NaN at the Unix times `seconds`."""
        if len(seconds):
            self.add("values emptied", len(seconds), cause.reason, cause.first_location)
            self.losses.dated.append(DataLoss(self.log, cause, seconds, (quantity,)))

    def record_error_codes(self, quantity: str, seconds: Array, codes: Array) -> None:
        """Record the numeric or text error codes logged at the Unix times `seconds`."""
        is_code = np.ones(len(codes), bool) if codes.dtype == object else np.isfinite(codes)
        if is_code.any():
            self.losses.codes.append(
                ErrorCodes(self.log, quantity, seconds[is_code], codes[is_code])
            )

    def warn(self, diagnostic: Diagnostic) -> None:
        """Add `diagnostic` to the report, unless it is already there."""
        if diagnostic not in self.report.diagnostics:
            self.report.diagnostics.append(diagnostic)


def record_rows(
    recorder: QualityRecorder, effect: Effect, table: RawTable, mask: Array, reason: str
) -> None:
    if mask.any():
        recorder.add(effect, mask.sum(), reason, table.format_location(int(mask.argmax())))


def record_lost_rows(
    recorder: QualityRecorder,
    table: RawTable,
    mask: Array,
    reason: str,
    remedy: str,
    effect: Effect = "rows dropped",
) -> None:
    """Record the rows in `mask` as lost, so that their heat can be estimated."""
    if mask.any():
        record_rows(recorder, effect, table, mask, reason)
        cause = LossCause(reason, table.format_location(int(mask.argmax())), remedy)
        recorder.losses.add_lines(recorder.log, table.path, cause, table.line_numbers[mask])


def drop_non_data_rows(table: RawTable, source: LogSource, recorder: QualityRecorder) -> RawTable:
    """Drop blank, malformed and repeated header rows, and record them in the quality report."""
    blank, headers = find_non_data_rows(table)
    if recorder.log == 1:
        recorder.report.rows_read += int((~blank).sum()) + table.header_change_count
    recorder.add(
        "rows dropped", table.header_change_count, "changed header, which the columns then follow"
    )
    record_rows(recorder, "rows dropped", table, headers, "repeated header")
    if table.malformed.sum() > max(len(table.line_numbers) / 2, 1):
        raise InputError(
            f"{table.path}: most lines differ in their number of values. "
            + (_suggest_malformed_remedy(table) if table.split_number else "Set `separator`.")
        )
    if table.is_unterminated and not table.malformed[-1]:
        reason = "last line without a line end; check that its last value is whole"
        recorder.add("noted", 1, reason, table.format_location(-1))
    remedy = _suggest_malformed_remedy(table)
    if source.time_keys:
        record_lost_rows(recorder, table, table.malformed, "line cut short, or too long", remedy)
        return table.filter_rows(~blank & ~headers & ~table.malformed)
    # With a fixed time step, a malformed or empty row still occupies one step.
    reason = "lines cut short or too long, and left empty"
    record_lost_rows(recorder, table, table.malformed, reason, remedy, "noted")
    interior_blank = blank & (np.cumsum(~blank[::-1])[::-1] > 0)
    if interior_blank.any():
        raise InputError(
            f"{table.format_location(int(interior_blank.argmax()))} is empty, and these rows are "
            "dated by counting. Delete the line if no time passed, or write NaN in its columns if "
            "a reading was lost."
        )
    return table.filter_rows(~blank & ~headers)


def _suggest_malformed_remedy(table: RawTable) -> str:
    if not table.split_number:
        return "If the logger's columns changed, put a header line above the rows that follow."
    return (
        f"A number such as {table.split_number} seems to have a thousands mark or a decimal comma "
        "without quotes, which splits it in two. Export the file without thousands marks, or with "
        "another separator."
    )
