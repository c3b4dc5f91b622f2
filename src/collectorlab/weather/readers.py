"""Weather file readers. The format is detected from the content.

Each reader converts a file's lines to `WeatherRecords` in the file's own time convention.
"""

import csv
import re
import unicodedata
from dataclasses import dataclass, field, replace
from io import BytesIO, StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from pvlib import iotools

from collectorlab.errors import Diagnostic, InputError
from collectorlab.io.archives import ZIP_SIGNATURE, DataFile, open_data_files
from collectorlab.io.files import convert_to_utf8
from collectorlab.io.yaml import parse_json
from collectorlab.physics.common import Array, sind

# A column name with another unit matches no pattern, so it is never read in the wrong unit.
_IRRADIANCE_SUFFIX = r"(irradiance|radiation)?(ghi|dni|dhi)?(wh?m2)?"
_CELSIUS_SUFFIX = r"(temp|temperature)?(c|degc)?"
_COLUMN_PATTERNS = {
    "ghi": r"(ghi?|global(horizontal)?)" + _IRRADIANCE_SUFFIX,
    "dni": r"(dni?|beam|direct(beam)?normal)" + _IRRADIANCE_SUFFIX,
    "dhi": r"(dhi|df|diffuse(horizontal)?)" + _IRRADIANCE_SUFFIX,
    "temp_air": r"(tdry|tamb|drybulb|ambient|air(?=temp)|temperature)" + _CELSIUS_SUFFIX,
    "temp_dew": r"(tdew|dewpoint)" + _CELSIUS_SUFFIX,
    "wind_speed": r"(wspd|ws|windspeed|windvel)(ms)?",
}

_MAX_CAMS_HEADER_LINES = 200

# A substitute header, since pvlib fails on a comma in the site's name.
_SOLARANYWHERE_HEADER = "0,name,state,0,0,0,0,LatLon Resolution: 0"
_TIMESTAMP_POSITIONS = {"start": 0, "beginning": 0, "middle": 0.5, "center": 0.5, "end": 1}

_SAM_ALIASES = {
    "lat": "latitude",
    **dict.fromkeys(["lon", "long", "lng"], "longitude"),
    **dict.fromkeys(["el", "elev", "altitude", "siteelevation"], "elevation"),
    "tz": "timezone",
    "yr": "year",
    "mo": "month",
    "hr": "hour",
    "min": "minute",
}
_LEAP_YEAR = 2000  # Contains every month and day.

_MIN_SOLAR_ELEVATION = 1  # Degrees. Below it, dividing by the sine amplifies rounding error.

_EPW_HEADER_LINES = 8
_PVGIS_OFFSET = re.compile(r"Irradiance Time Offset \(h\)[:, ]*([-+]?[\d.]+)", re.IGNORECASE)
_PVGIS_LOCATION = "LOCATION,unknown,-,unknown,ECMWF/ERA,"
_MAX_ZONE_DEVIATION = 2  # Hours from solar time, beyond which PVGIS's time zone is ignored.
_MAX_DNI = 1250  # W/m². Every year's peak DNI is between half of this and this.
_MAX_MEDIAN_LONGWAVE = 480  # W/m². Likewise for the median of the longwave irradiance.

_MAX_BYTES = 150_000_000  # A year of one-minute CAMS data is about 70 MB.
_PARSE_ERRORS = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, csv.Error)


@dataclass(frozen=True, kw_only=True)
class WeatherRecords:
    """Rows in W/m², °C and m/s, with the file's location and time convention.

    Each row has the `month`, the `day` and the `minute` of the day at which its period starts.
    """

    rows: pd.DataFrame
    step: int  # Minutes.
    location: dict[str, float]  # Latitude, longitude and altitude.
    name: str
    timestamp_offset: float  # Hours by which the timestamps are ahead of UTC.
    utc_offset: float | None  # Hours, of local standard time, if the file gives it.
    delay: float = 0  # Minutes from a period's midpoint to the time of its irradiance.
    has_delay: bool = True
    true_solar_time: bool = False  # Timestamps include the equation of time.
    diagnostics: list[Diagnostic] = field(default_factory=list)


def read_weather_records(path: Path) -> WeatherRecords:
    """Read a weather file of any known format, which may be in an archive."""
    with open_data_files(path) as members:
        raw = _select_weather_member(members, path).read_bytes(_MAX_BYTES)
    if raw.startswith(ZIP_SIGNATURE):
        raise InputError(f"{path} is a workbook. Give the weather file as it was downloaded.")
    text = convert_to_utf8(raw, path, None).decode()
    lines = [line for line in text.split("\n") if line.strip(" ,;\x1a")]
    for format_name, (matches, read) in _FORMATS.items():
        if not lines or not matches(lines):
            continue
        try:
            records = read(lines)
            return replace(records, rows=_rename_columns(records.rows))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except _PARSE_ERRORS as error:
            cause = _describe_parse_error(error, format_name, lines)
            raise InputError(
                f"{path} has a header of {format_name}, but is malformed or truncated ({cause}). "
                "Download it again."
            ) from None
    raise InputError(
        f"{path} is not a TMY3, TMY2 or EPW weather file, nor one from PVGIS, the NSRDB, "
        "SAM, SolarAnywhere or CAMS: it has no such header. Use the file as it was downloaded."
    )


def _parse_location(header: dict, altitude_key: str = "altitude") -> dict[str, float]:
    keys = {"latitude": "latitude", "longitude": "longitude", "altitude": altitude_key}
    return {name: float(header[key]) for name, key in keys.items()}


def _format_location_name(source: str, location: dict[str, float]) -> str:
    latitude, longitude = location["latitude"], location["longitude"]
    north, east = "N" if latitude >= 0 else "S", "E" if longitude >= 0 else "W"
    return f"{abs(latitude):.2f}° {north}, {abs(longitude):.2f}° {east} ({source})"


def _infer_step(minutes: Array) -> int:
    """Return the median step in minutes, from each row's minute of the day."""
    steps = np.diff(minutes[~np.isnan(minutes)]) % 1440
    if not len(steps):
        raise ValueError("it has no rows with timestamps")
    return round(np.median(steps)) or 1440


def _get_minute_of_day(times: pd.DatetimeIndex) -> Array:
    return np.asarray(times.hour * 60 + times.minute, float)


def _assign_period_starts(rows: pd.DataFrame, starts: pd.DatetimeIndex) -> pd.DataFrame:
    """Return `rows` with the year, month, day and minute columns of `starts`."""
    return rows.reset_index(drop=True).assign(
        year=starts.year, month=starts.month, day=starts.day, minute=_get_minute_of_day(starts)
    )


def _convert_instants_to_periods(rows: pd.DataFrame) -> tuple[pd.DataFrame, int, float]:
    """Return the rows, and the step and delay in minutes, for instantaneous values."""
    timestamps = pd.DatetimeIndex(rows.index)
    minutes = _get_minute_of_day(timestamps)
    step = _infer_step(minutes)
    offset = float(np.median(minutes % step))
    return _assign_period_starts(rows, timestamps.floor(f"{step}min")), step, offset - step / 2


def _normalize_column_name(column_name: object) -> str:
    """Return only the letters and digits of `column_name`, in lower case."""
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKC", str(column_name)).casefold())


def _rename_columns(rows: pd.DataFrame) -> pd.DataFrame:
    """Rename the first column that matches each standard name missing from `rows`."""
    renames = {}
    for name, pattern in _COLUMN_PATTERNS.items():
        matches = [key for key in rows if re.fullmatch(pattern, _normalize_column_name(key))]
        if matches and name not in rows:
            renames[matches[0]] = name
    return rows.rename(columns=renames)


def _is_tmy3(lines: list[str]) -> bool:
    return len(lines) > 1 and "Date (MM/DD/YYYY)" in lines[1]


def _is_tmy2(lines: list[str]) -> bool:
    return bool(re.match(r" ?\d{5} .* [NS] +\d+ +\d+ [EW] +\d+", lines[0]))


def _read_tmy3(lines: list[str]) -> WeatherRecords:
    """Read TMY3, at any step: period-ending means in local standard time."""
    # pvlib splits the header at every comma, also within a quoted name.
    header_line = re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace(",", "")[1:-1], lines[0])
    rows, header = iotools.read_tmy3(StringIO("\n".join([header_line.rstrip(","), *lines[1:]])))
    # pvlib's index moves 29 February, so the calendar comes from the file's own text.
    dates = [date.split("/") for date in rows["Date (MM/DD/YYYY)"].tolist()]
    times = [time.split(":") for time in rows["Time (HH:MM)"].tolist()]
    rows = rows.rename(columns={"OpqCld (tenths)": "opaque_cloud"}).assign(
        month=[int(month) for month, _, _ in dates],
        day=[int(day) for _, day, _ in dates],
        year=[int(year) for _, _, year in dates],
        minute=[60 * int(hour) + int(minute) for hour, minute, *_ in times],
    )
    step = _infer_step(rows["minute"].to_numpy(float))
    return WeatherRecords(
        rows=rows.assign(minute=rows["minute"] // step * step - step),
        step=step,
        location=_parse_location(header),
        name=header["Name"].title(),
        timestamp_offset=float(header["TZ"]),
        utc_offset=float(header["TZ"]),
    )


def _read_tmy2(lines: list[str]) -> WeatherRecords:
    """Read TMY2: hour-ending means in local standard time."""
    # pvlib needs a file, and splits the header at spaces, which a city's name may contain.
    tokens = lines[0].split()
    station, city, state_and_location = tokens[0], tokens[1:-9], tokens[-9:]
    header_line = " ".join(["", station, "CITY", *state_and_location])
    with TemporaryDirectory() as directory:
        temporary_path = Path(directory) / "year.tm2"
        temporary_path.write_text("\n".join([header_line, *lines[1:], ""]))
        rows, header = iotools.read_tmy2(str(temporary_path))
    rows = rows.rename(columns=str.lower)
    rows = rows.assign(  # TMY2 stores 0.1 °C and 0.1 m/s.
        temp_air=rows["drybulb"] / 10,
        temp_dew=rows["dewpoint"] / 10,
        wind_speed=rows["wspd"] / 10,
        opaque_cloud=rows["opqcld"],
        minute=60 * (rows["hour"] - 1),
    )
    return WeatherRecords(
        rows=rows,
        step=60,
        location=_parse_location(header),
        name=" ".join(city).title(),
        timestamp_offset=float(header["TZ"]),
        utc_offset=float(header["TZ"]),
    )


def _is_cams(lines: list[str]) -> bool:
    return any(line.startswith("# Observation period") for line in lines[:_MAX_CAMS_HEADER_LINES])


def _read_cams(lines: list[str]) -> WeatherRecords:
    """Read CAMS radiation: Wh/m² per period in UTC or true solar time, with no air or wind data."""
    rows, header = iotools.read_cams(StringIO("\n".join(line.rstrip(",;") for line in lines)))
    if "ghi" not in rows and "ghi_clear" in rows:
        raise InputError("it has only McClear's clear-sky irradiance. Download the all-sky series.")
    starts = pd.DatetimeIndex(rows.index)
    location = _parse_location(header)
    true_solar_time = "solar" in header["Time reference"].lower()
    return WeatherRecords(
        rows=_assign_period_starts(rows, starts),
        step=_infer_step(_get_minute_of_day(starts)),
        location=location,
        name=_format_location_name("CAMS", location),
        timestamp_offset=location["longitude"] / 15 if true_solar_time else 0,
        utc_offset=None,
        true_solar_time=true_solar_time,
    )


def _is_solaranywhere(lines: list[str]) -> bool:
    return len(lines) > 1 and "ObservationTime(LST)" in lines[1]


def _read_solaranywhere(lines: list[str]) -> WeatherRecords:
    """Read SolarAnywhere CSV: means in local standard time, period-ending by default."""
    _, name, _, utc_offset, latitude, longitude, altitude, *_ = next(csv.reader(lines[:1]))
    with TemporaryDirectory() as directory:
        temporary_path = Path(directory) / "year.csv"
        temporary_path.write_text("\n".join([_SOLARANYWHERE_HEADER, *lines[1:]]), encoding="utf-8")
        rows, _ = iotools.read_solaranywhere(temporary_path, encoding="utf-8")
    timestamps = pd.DatetimeIndex(rows.index)
    step = _infer_step(_get_minute_of_day(timestamps))
    method = re.search(r"Averaging Method: *(\w+) of Period", lines[0], re.IGNORECASE)
    offset = step * _TIMESTAMP_POSITIONS[method[1].lower() if method else "end"]
    rows = _assign_period_starts(rows, timestamps - pd.Timedelta(minutes=offset))
    # A typical year has no 29 February, so the period ending on 1 March belongs to the 28th.
    is_leap_day = (rows["month"] == 2) & (rows["day"] == 29)
    if is_leap_day.sum() == 1:
        rows.loc[is_leap_day, "day"] = 28
    return WeatherRecords(
        rows=rows,
        step=step,
        location={
            "latitude": float(latitude),
            "longitude": float(longitude),
            "altitude": float(altitude),
        },
        name=" ".join(name.split()),
        timestamp_offset=float(utc_offset),
        utc_offset=float(utc_offset),
    )


def _normalize_sam_key(column_name: str) -> str:
    key = _normalize_column_name(column_name)
    return _SAM_ALIASES.get(key, key)


def _is_sam(lines: list[str]) -> bool:
    """Return whether `lines` have a SAM header, with any delimiter."""
    keys = map(_normalize_sam_key, re.split("[,;\t]", lines[0])[:200])
    return {"latitude", "longitude", "timezone"} <= set(keys)


def _is_nsrdb(lines: list[str]) -> bool:
    return _is_sam(lines) and len(lines) > 1 and "NSRDB" in lines[1]


def _read_sam(lines: list[str]) -> WeatherRecords:
    """Read SAM or NSRDB CSV: two header lines, then a table in the header's time zone.

    With a minute column the values are instantaneous. Without one they are period-beginning means.
    """
    keys, values = csv.reader(lines[:2])
    header = dict(zip(map(_normalize_sam_key, keys), map(str.strip, values), strict=False))
    location = _parse_location(header, "elevation")
    rows = _read_sam_table(lines[2:])
    if "minute" in rows:
        times = _build_sam_index(rows, 60 * rows["hour"] + rows["minute"])
        rows, step, delay = _convert_instants_to_periods(rows.set_axis(times))
    else:
        rows, step, delay = _convert_sam_means(rows)
    timestamp_offset, local_offset = float(header["timezone"]), header.get("localtimezone")
    source, city = ("NSRDB", "") if _is_nsrdb(lines) else ("SAM", header.get("city", "").strip("-"))
    return WeatherRecords(
        rows=rows,
        step=step,
        location=location,
        name=city or _format_location_name(source, location),
        timestamp_offset=timestamp_offset,
        utc_offset=float(local_offset) if local_offset else timestamp_offset or None,
        delay=delay,
    )


def _read_sam_table(lines: list[str]) -> pd.DataFrame:
    has_units = not lines[1].lstrip(' "')[:1].isdigit()
    body = [line.rstrip(",") for line in [lines[0], *lines[1 + has_units :]]]
    rows = pd.read_csv(StringIO("\n".join(body)), index_col=False, low_memory=False)
    if has_units:  # Append units to the names, so that a column in another unit does not match.
        units = dict(zip(rows, next(csv.reader(lines[1:2])), strict=False))
        time_keys = ("year", "month", "day", "hour", "minute")
        rows = rows.rename(
            columns={k: k + v for k, v in units.items() if _normalize_sam_key(k) not in time_keys}
        )
    return rows.rename(columns=_normalize_sam_key)


def _build_sam_index(rows: pd.DataFrame, minutes: pd.Series) -> pd.DatetimeIndex:
    days = pd.to_datetime(rows[["month", "day"]].assign(year=rows.get("year", _LEAP_YEAR)))
    times = pd.DatetimeIndex(days + pd.to_timedelta(minutes, unit="min"))
    if times.hasnans:
        raise ValueError(
            f"row {times.isna().argmax() + 1:,} of its table has an incomplete timestamp"
        )
    return times


def _convert_sam_means(rows: pd.DataFrame) -> tuple[pd.DataFrame, int, float]:
    """Return the rows, the step and zero delay. Rows with the same hour divide it evenly."""
    hours = rows["hour"] - (rows["hour"].max() == 24 and rows["hour"].min() == 1)
    same_hour = hours.groupby((hours != hours.shift()).cumsum())
    minutes = 60 * (hours + same_hour.cumcount() / same_hour.size().median())
    step = _infer_step(minutes.to_numpy(float))
    return _assign_period_starts(rows, _build_sam_index(rows, minutes.round())), step, 0.0


def _is_pvgis_csv(lines: list[str]) -> bool:
    return lines[0].lstrip('"').startswith("Latitude (decimal degrees)")


def _is_pvgis_json(lines: list[str]) -> bool:
    return lines[0].lstrip().startswith("{") and any('"outputs"' in line for line in lines)


def _read_pvgis_csv(lines: list[str]) -> WeatherRecords:
    """Read a PVGIS typical year or hourly series from CSV: instantaneous values in UTC."""
    lines = [line.replace('"', "").rstrip(",") for line in lines]
    if any(line.startswith("time(UTC)") for line in lines):
        text = BytesIO("\n".join(lines).encode())
        rows, header = iotools.read_pvgis_tmy(text, pvgis_format="csv")
        inputs = header["inputs"]
        return _build_pvgis_records(rows, inputs, inputs.get("irradiance time offset"))
    # Drop the legend, since pvlib expects an empty line before it.
    last_row = max(number for number, line in enumerate(lines) if re.match(r"\d{8}:", line))
    table = StringIO("\n".join(lines[: last_row + 1]))
    rows, header = iotools.read_pvgis_hourly(table, pvgis_format="csv")
    inputs = header["inputs"]
    is_level = inputs.get("Slope", "").startswith("0 ") and re.match(r"-?\d", inputs["Azimuth"])
    return _build_pvgis_records(_convert_poa_to_horizontal(rows, bool(is_level)), inputs, offset=0)


def _read_pvgis_json(lines: list[str]) -> WeatherRecords:
    """Read a PVGIS typical year or hourly series from JSON: instantaneous values in UTC."""
    text = "\n".join(lines)
    content = parse_json(text)
    location = content["inputs"]["location"]
    if "tmy_hourly" in content["outputs"]:
        rows, _ = iotools.read_pvgis_tmy(StringIO(text), pvgis_format="json")
        return _build_pvgis_records(rows, location, location.get("irradiance_time_offset"))
    rows, _ = iotools.read_pvgis_hourly(StringIO(text), pvgis_format="json")
    fixed = content["inputs"]["mounting_system"].get("fixed")
    is_horizontal = fixed is not None and fixed["slope"]["value"] == 0
    return _build_pvgis_records(_convert_poa_to_horizontal(rows, is_horizontal), location, offset=0)


def _convert_poa_to_horizontal(rows: pd.DataFrame, is_horizontal: bool) -> pd.DataFrame:
    """Derive GHI, DNI and DHI from a series' POA irradiance; reject a tilted plane."""
    if not is_horizontal:
        raise InputError(
            "this PVGIS series is for a tilted or tracking plane, and so gives no horizontal "
            "irradiance. Download it with a fixed slope of 0° and the radiation components, or "
            "download the typical year."
        )
    if "poa_direct" not in rows:
        return rows.rename(columns={"poa_global": "ghi"})
    beam, diffuse = rows["poa_direct"], rows["poa_sky_diffuse"]
    elevation = np.maximum(rows["solar_elevation"].to_numpy(), _MIN_SOLAR_ELEVATION)
    return rows.assign(ghi=beam + diffuse, dhi=diffuse, dni=beam / sind(elevation))


def _build_pvgis_records(rows: pd.DataFrame, header: dict, offset: float | None) -> WeatherRecords:
    """Return records whose irradiance applies `offset` hours after each timestamp, if known."""
    location = _parse_location(header, "elevation")
    rows, step, delay = _convert_instants_to_periods(rows.rename(columns={"IR(h)": "longwave"}))
    return WeatherRecords(
        rows=rows,
        step=step,
        location=location,
        name=_format_location_name("PVGIS", location),
        timestamp_offset=0,
        utc_offset=None,
        delay=delay + 60 * (offset or 0),
        has_delay=offset is not None,
    )


def _is_epw(lines: list[str]) -> bool:
    return lines[0].upper().lstrip('"').startswith(("LOCATION,", 'LOCATION",', "LOCATION;"))


def _read_epw(lines: list[str]) -> WeatherRecords:
    """Read EPW, at any step: period-ending means in local standard time, except from PVGIS."""
    # pvlib splits the header at every comma, and parses extra cells as an index.
    header_line = ",".join(cell.replace(",", "") for cell in next(csv.reader(lines[:1])))
    body = [line.rstrip(",") for line in lines[1:]]
    rows, header = iotools.read_epw(StringIO("\n".join([header_line, *body])))
    rows = rows.rename(columns={"ghi_infrared": "longwave", "opaque_sky_cover": "opaque_cloud"})
    rows = rows.reset_index(drop=True)
    # Writers number minutes from 0 or up to 60, so use the row's position within its hour.
    hours = rows.groupby(rows["hour"].diff().ne(0).cumsum())
    rows_per_hour = int(hours.size().median())
    step = 60 // rows_per_hour
    records = WeatherRecords(
        rows=rows.assign(minute=60 * (rows["hour"] - 1) + step * hours.cumcount()),
        step=step,
        location=_parse_location(header),
        name=header["city"],
        timestamp_offset=header["TZ"],
        utc_offset=header["TZ"],
    )
    if rows_per_hour > 1:
        records = _convert_irradiation_to_irradiance(records, rows_per_hour)
    offset = _PVGIS_OFFSET.search("\n".join(lines[:_EPW_HEADER_LINES]))
    if offset or header_line.startswith(_PVGIS_LOCATION):
        return _apply_pvgis_time_convention(records, float(offset[1]) if offset else None)
    return records


def _convert_irradiation_to_irradiance(
    records: WeatherRecords, rows_per_hour: int
) -> WeatherRecords:
    """Convert Wh/m² per step, which some writers use, to W/m²."""
    rows = records.rows.copy()
    if pd.to_numeric(rows["dni"], errors="coerce").quantile(0.999) * rows_per_hour > _MAX_DNI:
        return records
    columns = ["ghi", "dni", "dhi"]
    if rows["longwave"].median() * rows_per_hour < _MAX_MEDIAN_LONGWAVE:
        columns.append("longwave")
    rows[columns] = rows[columns] * rows_per_hour
    message = (
        "The weather's irradiance is too low for W/m², so it is read as Wh/m² in each "
        f"{records.step} minutes."
    )
    diagnostic = Diagnostic("weather_irradiation_converted", message, columns=tuple(columns))
    return replace(records, rows=rows, diagnostics=[diagnostic])


def _apply_pvgis_time_convention(records: WeatherRecords, offset: float | None) -> WeatherRecords:
    """Treat timestamps as UTC, which PVGIS uses regardless of the header's time zone."""
    if abs(records.timestamp_offset - records.location["longitude"] / 15) > _MAX_ZONE_DEVIATION:
        records = replace(records, utc_offset=None)
    if records.name == "unknown":
        records = replace(records, name=_format_location_name("PVGIS", records.location))
    records = replace(records, timestamp_offset=0)
    if offset is None:
        return replace(records, has_delay=False)
    # The offset is from the hour's end in EPW, and from its start in other PVGIS formats.
    hour_fraction = offset if offset > 0 else 1 + offset
    return replace(records, delay=60 * hour_fraction - 30)


def _describe_parse_error(error: Exception, format_name: str, lines: list[str]) -> str:
    row = lines[len(lines) // 2]
    if format_name not in ("CAMS", "PVGIS JSON") and (";" in row or "\t" in row):
        return "its delimiter is not a comma, as after saving in a spreadsheet"
    cause = str(error).partition("\n")[0][:150]
    if isinstance(error, KeyError):
        return "it lacks " + cause.removesuffix(' not in index"').strip('"[]')
    return cause


def _select_weather_member(members: list[DataFile], path: Path) -> DataFile:
    """Return an archive's only weather file, preferring EPW to the files distributed with it."""
    if len(members) == 1:
        return members[0]
    for suffixes in (".epw", (".csv", ".json", ".tm2")):
        matches = [member for member in members if member.path.name.lower().endswith(suffixes)]
        if matches:
            break
    if len(matches) != 1:
        raise InputError(
            f"{path} is an archive with {len(matches)} weather files (.epw, .csv, .json or .tm2). "
            "Give one weather file, as it was downloaded."
        )
    return matches[0]


_FORMATS = {
    "EPW": (_is_epw, _read_epw),
    "TMY3": (_is_tmy3, _read_tmy3),
    "TMY2": (_is_tmy2, _read_tmy2),
    "PVGIS CSV": (_is_pvgis_csv, _read_pvgis_csv),
    "PVGIS JSON": (_is_pvgis_json, _read_pvgis_json),
    "NSRDB": (_is_nsrdb, _read_sam),
    "SAM CSV": (_is_sam, _read_sam),
    "SolarAnywhere": (_is_solaranywhere, _read_solaranywhere),
    "CAMS": (_is_cams, _read_cams),
}
