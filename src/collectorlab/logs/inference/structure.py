"""Infer a log's structure: time columns, long format and timestamp alignment."""

import re
from dataclasses import dataclass

import numpy as np

from collectorlab.logs.inference.candidates import Candidate
from collectorlab.physics.common import HOUR

# In the order of preference: InfluxDB's `_field` says more than its `_measurement`.
_NAME_COLUMN_PATTERNS = [
    r"^(entity|statistic)( id)?$",
    r"^(sensor|tag|item|channel|kanal|signal|variable|parameter|metric|point)( ?name)?$",
    r"^(field|topic|name|key|quantity|reading|series|datapoint|messstelle|capteur)$",
    r"^(measurement|(sensor|tag|item|channel) id|id|type)$",
    r"^(device|logger|node|host|station|meter|location|gerat)( (id|name))?$",
]
_VALUE_COLUMN_PATTERN = r"^(state|val(ue|eur|ore?)?|(mess)?wert|waarde|reading|mean)$"
_UNIT_COLUMN_PATTERN = r"^(units?( of measurement)?|einheit|unite|unidad|unita|eenheid)$"
_MAX_SENSOR_COUNT = 500
# Open-Meteo's radiation and Campbell's averages end at their stamp; NASA POWER's hours start there.
_ALIGNMENT_PATTERNS = {
    "end": r"^(shortwave radiation|diffuse radiation|(direct normal|global tilted) irradiance)"
    r"(?! instant)|\bavg$",
    "start": r"^allsky sfc",
}
# The sun moves under 4° in a shorter step, so it hardly matters which end a mean's stamp marks.
COARSE_STEP = HOUR / 4

CLOCK_PATTERN = r"\d{1,2}:\d\d"
_COMPACT_DATETIME = r"^\d{8}[T _:]\d"
_DATE = (
    r"\d{1,4}[-/.]\w{1,9}[-/.]\d{1,4}|\d \w{3,9},? \d{4}|\w{3,9} \d\d?, \d{4}|" + _COMPACT_DATETIME
)
_YEAR = "year|yr|yyyy|jahr|annee|ann?o|jaar"
_MONTH = "month|mo|monat|mois|mese?|maand"
_DAY = "day|dy|tag|jour|dia|giorno|dag"
_HOUR = "hour|hr|stunde|heure|h?ora|uur"
_TIME_OF_DAY = "[a-z]{1,2}[sd]t|cet|gmt|utc|time|zeit|uhrzeit|hhmm|hour ?min.*|" + _HOUR
_MINUTE, _SECOND = "min|minut[eo]s?|minuut", "se[ck]|se[ckg][ou]nd[eos]?"
_ORDINAL = "doy|day of year|j ?day|julian day|day"
_TIME_PARTS = [
    [_YEAR, _MONTH, _DAY, _HOUR, _MINUTE, _SECOND],
    [_YEAR, _MONTH, _DAY, _HOUR, _MINUTE],
    [_YEAR, _MONTH, _DAY, _TIME_OF_DAY],
    [_YEAR, _ORDINAL, _HOUR, _MINUTE],
    [_YEAR, _ORDINAL, _TIME_OF_DAY],
]
_TIME = r"time|zeit|date|datum|epoch|unix|^ts$|temps\b|tiempo|tempo\b|tijd|fecha"
# A query's bounds, which InfluxDB writes on every row, are times but not the row's.
_QUERY_BOUNDS = r"^(start|stop)$"
# The range of each part of a date, for files without a header.
_YEARS, _MONTHS, _DAYS, _ORDINALS = (1980, 2100), (1, 12), (1, 31), (1, 366)
_HOURS, _MINUTES_OR_SECONDS, _HHMM = (0, 24), (0, 59), (0, 2400)
_UNNAMED_PARTS = [
    [_YEARS, _MONTHS, _DAYS, _HOURS, _MINUTES_OR_SECONDS, _MINUTES_OR_SECONDS],
    [_YEARS, _MONTHS, _DAYS, _HOURS, _MINUTES_OR_SECONDS],
    [_YEARS, _MONTHS, _DAYS, _HHMM],
    [_YEARS, _ORDINALS, _HOURS, _MINUTES_OR_SECONDS],
    [_YEARS, _ORDINALS, _HHMM],
]
_ELAPSED_UNITS = {
    "ms": r"\bms\b|milli",
    "min": r"\bmin(s|ut\w+)?\b",
    "h": r"\b(h|hrs?|hours?|stunden?|heures?|horas?|ore|uur)\b",
    "d": r"\b(d|days?|tage)\b",
    "s": r"\b(s|se[ck]s?|se[ckg][ou]nd\w*)\b",
}


@dataclass(frozen=True)
class LongFormat:
    """The columns that hold each row's sensor, its value and perhaps its unit."""

    names: list[Candidate]
    values: Candidate
    units: Candidate | None


def detect_long_format(columns: list[Candidate]) -> LongFormat | None:
    """Detect a layout with one reading per row. `columns` excludes the time columns."""
    labels = [column for column in columns if _is_label(column)]
    named = [c for pattern in _NAME_COLUMN_PATTERNS for c in labels if c.matches(pattern)]
    numeric = [column for column in columns if len(column.values)]
    values = [c for c in columns if c.matches(_VALUE_COLUMN_PATTERN) and c not in named]
    if not values and len(numeric) == 1 and not numeric[0].name:
        values = numeric
    units = next((column for column in columns if column.matches(_UNIT_COLUMN_PATTERN)), None)
    names = named or [column for column in labels if column not in (*values, units)][:1]
    if not names or not values:
        return None
    return LongFormat(names=_select_key_columns(names), values=values[0], units=units)


def infer_timestamp_alignment(irradiance: Candidate) -> str | None:
    """Return `start` or `end` if the column name identifies a source of interval means."""
    patterns = _ALIGNMENT_PATTERNS.items()
    return next((name for name, pattern in patterns if irradiance.matches(pattern)), None)


def find_time_columns(columns: list[Candidate]) -> list[Candidate]:
    """Return the columns that together give the date and time, if there are such."""
    dates = [column for column in columns if column.matches_cells(_DATE)]
    dates.sort(key=lambda column: column.matches(_QUERY_BOUNDS))
    clocks = [c for c in columns if c.matches_cells(f"{CLOCK_PATTERN}|{_COMPACT_DATETIME}")]
    if datetimes := [column for column in dates if column in clocks]:
        return datetimes[:1]
    if parts := _find_named_parts(columns):
        return parts
    numeric_dates = [column for column in columns if _is_numeric_date(column)]
    hours = [c for c in columns if re.fullmatch(_TIME_OF_DAY, c.label) and len(c.values)]
    if numeric_dates and not _is_compact_date(numeric_dates[0]):
        return numeric_dates[:1]
    if days := dates or numeric_dates:
        return [days[0], *[column for column in clocks or hours if column is not days[0]][:1]]
    return _find_unnamed_parts(columns)


def find_elapsed_column(columns: list[Candidate]) -> Candidate | None:
    """Return a column of elapsed time, or of time of day without a date."""
    for column in columns:
        if column.matches_cells(r"^\d+:\d\d"):
            return column
        named = column.matches(
            _TIME + r"|elapsed|^(sec|sek|minut|hours)|^x value$|^t( s| min| h)?$"
        )
        if named and len(column.values) > 1 and (np.diff(column.values) > 0).all():
            return column
    return None


def get_elapsed_unit(column: Candidate) -> str | None:
    """Return the time unit in the column's header."""
    header = " ".join([column.label, *column.header[1:]]).lower()
    return next(
        (unit for unit, pattern in _ELAPSED_UNITS.items() if re.search(pattern, header)), None
    )


def _select_key_columns(names: list[Candidate]) -> list[Candidate]:
    """Select the columns that each distinguish more sensors, such as device and field."""
    selected: list[Candidate] = []
    for column in names:
        if _count_sensors([*selected, column]) > max(_count_sensors(selected), 1):
            selected.append(column)
    return selected or names[:1]


def _count_sensors(names: list[Candidate]) -> int:
    if len({len(column.texts) for column in names}) > 1:  # With empty cells, they do not line up.
        return 0
    return len(set(zip(*(column.texts for column in names), strict=True)))


def _is_label(column: Candidate) -> bool:
    return not len(column.values) and 0 < len(set(column.texts)) <= _MAX_SENSOR_COUNT


def _find_named_parts(columns: list[Candidate]) -> list[Candidate]:
    for patterns in _TIME_PARTS:
        parts = [[c for c in columns if re.fullmatch(pattern, c.label)] for pattern in patterns]
        if all(parts):
            return [matches[0] for matches in parts]
    return []


def _is_compact_date(column: Candidate) -> bool:
    return all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", text) for text in column.texts)


def _is_numeric_date(column: Candidate) -> bool:
    """Return whether a column holds Unix time, compact dates or spreadsheet serial days."""
    may_be_time = column.matches(_TIME) or (not column.name and column.position < 3)
    if not len(column.values) or not may_be_time:
        return False
    median = np.median(column.values)
    unix = any(6e8 < median / per_second < 2.2e9 for per_second in (1, 1e3, 1e6, 1e9))
    if unix or _is_compact_date(column) or column.matches_cells(r"^(19|20)\d{10}(\d\d)?$"):
        return True
    # Seconds since a start can be as large as a spreadsheet's days, but take larger steps.
    steps = abs(np.diff(column.values))
    return bool(30_000 < median < 75_000 and len(steps) and np.median(steps) < 1)


def _find_unnamed_parts(columns: list[Candidate]) -> list[Candidate]:
    """Find adjacent unnamed integer columns whose ranges match those of date parts."""
    for start in range(len(columns)):
        for ranges in _UNNAMED_PARTS:
            parts = columns[start : start + len(ranges)]
            if len(parts) == len(ranges) and all(map(_is_date_part, parts, ranges, strict=True)):
                timestamps = list(zip(*(part.values for part in parts), strict=False))
                if len(set(timestamps)) > 0.9 * len(timestamps):
                    return parts
    return []


def _is_date_part(column: Candidate, bounds: tuple[int, int]) -> bool:
    values, (low, high) = column.values, bounds
    within = (values % 1 == 0) & (values >= low) & (values <= high)
    return not column.name and len(values) > 0 and bool(within.all())
