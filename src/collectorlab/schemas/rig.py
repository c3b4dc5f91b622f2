"""The rig file: site, collector, fluid, and the mapping of log columns to quantities."""

import re
from copy import deepcopy
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ModelWrapValidatorHandler,
    PrivateAttr,
    StrictInt,
    StrictStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from collectorlab.errors import InputError, format_suggestion
from collectorlab.io.archives import register_matching_files
from collectorlab.io.files import register_inputs
from collectorlab.io.header import Dialect
from collectorlab.io.yaml import (
    Document,
    Fraction,
    Positive,
    Schema,
    load_document,
    validate_document,
)
from collectorlab.physics.fluids import (
    GLYCOLS,
    Liquid,
    PropertyCurve,
    compute_air_pressure,
    load_liquid,
)
from collectorlab.schemas.accuracy import Accuracy
from collectorlab.schemas.collector import Collector, Horizon
from collectorlab.schemas.criteria import PeriodCriteria
from collectorlab.schemas.open_keys import (
    GUESS_MARKER,
    OPEN,
    KeyPath,
    find_open_values,
    find_stand_ins,
    format_key_path,
    set_value,
)
from collectorlab.schemas.units import (
    QUANTITIES,
    SECONDS_PER_UNIT,
    VOLUMES,
    Unit,
    find_duration_unit,
    parse_amount_unit,
    parse_unit,
)

ColumnKey = StrictStr | Annotated[StrictInt, Field(gt=0)]
AsList = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
# YAML reads a device called 2 as a number, but a file's cell is text.
Label = Annotated[str, BeforeValidator(lambda x: str(x) if isinstance(x, int | float) else x)]


class Period(Schema):
    """An inclusive time range. A date covers its whole day; a missing bound is unlimited."""

    start: datetime | date | None = Field(default=None, alias="from")
    end: datetime | date | None = Field(default=None, alias="to")
    reason: str = ""

    @field_validator("start", "end", mode="before")
    @classmethod
    def _parse_bound(cls, raw: Any) -> datetime | date | None:
        if raw is None or isinstance(raw, date):
            return raw
        try:
            text = raw.strip()
            is_day = re.fullmatch(r"\d{4}-\d\d-\d\d", text)
            return date.fromisoformat(text) if is_day else datetime.fromisoformat(text)
        except AttributeError, ValueError:
            raise ValueError(
                f"{raw!r} is not a date. Write it as in '2017-06-01' or '2017-06-01 08:00'."
            ) from None

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.start is None and self.end is None:
            raise ValueError("give `from`, `to` or both.")
        comparable = _has_utc_offset(self.start) == _has_utc_offset(self.end)
        start, end = self.to_unix_range(UTC)
        if comparable and start > end:
            raise ValueError(f"the period {self} ends before it starts. Swap `from` and `to`.")
        return self

    @property
    def needs_zone(self) -> bool:
        return any(end is not None and not _has_utc_offset(end) for end in (self.start, self.end))

    def to_unix_range(self, zone: tzinfo) -> tuple[float, float]:
        """Return the start and end as Unix times. Naive bounds are interpreted in `zone`."""
        start = -float("inf") if self.start is None else _to_unix_time(self.start, time.min, zone)
        end = float("inf") if self.end is None else _to_unix_time(self.end, time.max, zone)
        return start, end

    def __str__(self) -> str:
        span = f"from {self.start or 'the start'} to {self.end or 'the end'}"
        return f"{span} ({self.reason})" if self.reason else span


def _has_utc_offset(bound: date | None) -> bool:
    return isinstance(bound, datetime) and bound.tzinfo is not None


def _to_unix_time(bound: date, time_of_day: time, zone: tzinfo) -> float:
    timestamp = bound if isinstance(bound, datetime) else datetime.combine(bound, time_of_day)
    return (timestamp if timestamp.tzinfo else timestamp.replace(tzinfo=zone)).timestamp()


class Site(Schema):
    latitude: float = Field(ge=-90, le=90)
    longitude: float = Field(ge=-180, le=180)
    altitude: float = Field(default=0, ge=-500, le=9000)
    albedo: Fraction = 0.2
    horizon: Horizon | None = None


class FluidSpec(Schema):
    """A glycol mass fraction, or property tables by °C in kg/m³ and J/kg K."""

    propylene_glycol: float | None = Field(default=None, ge=0, le=0.6)
    ethylene_glycol: float | None = Field(default=None, ge=0, le=0.6)
    density: dict[float, Annotated[float, Field(ge=0.01, le=3000)]] | None = None
    heat_capacity: dict[float, Annotated[float, Field(ge=500, le=16000)]] | None = None

    @field_validator("density", "heat_capacity", mode="before")
    @classmethod
    def _convert_constant_to_table(cls, raw: Any) -> Any:
        return {20: raw} if isinstance(raw, int | float) else raw or None

    @model_validator(mode="after")
    def _check_single_fluid(self) -> Self:
        keys = [key for key, value in self if value is not None]
        if keys not in (["propylene_glycol"], ["ethylene_glycol"], ["density", "heat_capacity"]):
            raise ValueError("give one glycol, or both `density` and `heat_capacity`.")
        return self

    @field_validator("propylene_glycol", "ethylene_glycol", mode="before")
    @classmethod
    def _reject_percentage(cls, raw: Any) -> Any:
        if isinstance(raw, int | float) and 1 < raw <= 100:
            raise ValueError(
                f"the value is a mass fraction, not a percentage: write {raw / 100:g}."
            )
        return raw

    @model_validator(mode="after")
    def _check_density_unit(self) -> Self:
        if self.density and self.heat_capacity:
            density, capacity = max(self.density.values()), max(self.heat_capacity.values())
            # Only a liquid in kg/L combines this density with this heat capacity.
            if 0.65 < density < 3 and capacity > 1300:
                raise ValueError(f"`density` is in kg/m³, and {density:g} looks like kg/L.")
        return self

    @property
    def name(self) -> str | None:
        """CoolProp's name for a glycol. Tables have none."""
        for glycol, name in GLYCOLS.items():
            if (fraction := getattr(self, glycol)) is not None:
                return f"{name}[{fraction}]"
        return None


class LinearCalibration(Schema):
    slope: float = 1
    offset: float = 0


class SteinhartHart(Schema):
    a: Positive
    b: Positive
    c: float


class PulseCalibration(Schema):
    """A meter that gives `count` pulses `per` unit of volume."""

    count: Positive
    per: str
    logged: Literal["per_row", "total", "hertz"]

    @field_validator("per")
    @classmethod
    def _check_volume_unit(cls, raw: str) -> str:
        if raw not in VOLUMES:
            raise ValueError(f"the volume {raw!r} is unknown. {format_suggestion(raw, VOLUMES)}")
        return raw


class Calibration(Schema):
    linear: LinearCalibration | None = None
    steinhart_hart: SteinhartHart | None = None
    pulses: PulseCalibration | None = None

    @model_validator(mode="after")
    def _check_single_kind(self) -> Self:
        if sum(value is not None for _, value in self) != 1:
            raise ValueError("give one of `linear`, `steinhart_hart` and `pulses`.")
        return self


class Column(Schema):
    column: ColumnKey | None = None
    value: float | None = None
    unit: str | None = None
    calibration: Calibration | None = None
    missing: Annotated[list[float], AsList] = []
    at: Literal["inlet", "outlet"] = "inlet"
    logged: Literal["total", "per_row"] | None = None

    @model_validator(mode="after")
    def _check_column_or_value(self) -> Self:
        if (self.column is None) == (self.value is None):
            raise ValueError("give either `column` or a constant `value`.")
        return self

    def resolve_unit(self, quantity: str) -> Unit:
        """Return the unit of the values after calibration."""
        calibration = self.calibration
        if self.logged:
            if self.column is None or (calibration and not calibration.linear):
                raise InputError(
                    f"{quantity}: `logged` needs a `column`, and no calibration but `linear`."
                )
            return parse_amount_unit(self.unit, quantity)
        if calibration is None or calibration.linear:
            return parse_unit(self.unit, quantity)
        output_unit, allowed = (
            ("m3/s", [None]) if calibration.pulses else ("degC", [None, "ohm", "degC"])
        )
        if self.unit not in allowed:
            raise InputError(f"{quantity}: this calibration sets the unit itself. Remove `unit`.")
        return parse_unit(output_unit, quantity)


class ElapsedTime(Schema):
    """A time axis relative to `start`: from the column `elapsed`, or at `step` seconds per row."""

    start: datetime
    elapsed: ColumnKey | None = None
    step: float | None = Field(default=None, gt=0, le=86400)
    unit: str | None = None

    @field_validator("unit")
    @classmethod
    def _normalize_unit(cls, raw: str | None) -> str | None:
        if raw is None:
            return None
        if unit := find_duration_unit(raw):
            return unit
        raise ValueError(
            f"the unit of time {raw!r} is unknown. {format_suggestion(raw, SECONDS_PER_UNIT)}"
        )

    @field_validator("start", mode="before")
    @classmethod
    def _check_start_type(cls, raw: Any) -> Any:
        if not isinstance(raw, str | date):
            raise ValueError("write the start as in '2017-05-19 11:00'.")
        return raw

    @model_validator(mode="after")
    def _check_elapsed_or_step(self) -> Self:
        if (self.elapsed is None) == (self.step is None):
            raise ValueError("give either `elapsed` or `step` beside `start`.")
        return self


def _validate_columns(columns: dict[str, Column]) -> dict[str, Column]:
    for quantity, column in columns.items():
        if quantity not in QUANTITIES:
            raise ValueError(f"{quantity!r} is unknown. {format_suggestion(quantity, QUANTITIES)}")
        column.resolve_unit(quantity)
    return columns


Columns = Annotated[dict[str, Column], Field(min_length=1), AfterValidator(_validate_columns)]


class LogSource(Dialect):
    """One log: a set of files with the same columns."""

    files: Annotated[list[str], AsList] = []
    time: ElapsedTime | Annotated[list[ColumnKey], AsList, Field(min_length=1, max_length=6)]
    columns: Columns
    timezone: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    missing: Annotated[list[float], AsList] = []
    repeated: Literal["mean", "first", "last"] | None = None
    hold: bool | None = None
    stamp: Literal["instant", "start", "end"] | None = None
    names: Annotated[list[ColumnKey], AsList] = []
    values: ColumnKey | None = None
    where: dict[ColumnKey, Annotated[list[Label], AsList, Field(min_length=1)]] = {}

    @model_validator(mode="after")
    def _check_long_format(self) -> Self:
        if bool(self.names) != (self.values is not None):
            raise ValueError(
                "long format needs both `names`, the column that names the sensor, and `values`."
            )
        if (self.names or self.where) and not self.time_keys:
            raise ValueError("`names` and `where` need a time column, and not a `step`.")
        return self

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, raw: str | None) -> str | None:
        if raw is not None:
            parse_timezone(raw)
        return raw

    @model_validator(mode="after")
    def _check_hold(self) -> Self:
        if self.hold and self.stamp in ("start", "end"):
            raise ValueError("a held value is no mean. Give either `hold` or `stamp`.")
        if self.hold and any(spec.logged == "per_row" for spec in self.columns.values()):
            raise ValueError("an amount per row cannot be held. Give it a log without `hold`.")
        return self

    @property
    def time_keys(self) -> list[str | int]:
        if isinstance(self.time, ElapsedTime):
            return [] if self.time.elapsed is None else [self.time.elapsed]
        return list(self.time)

    @property
    def value_keys(self) -> list[str | int]:
        return [spec.column for spec in self.columns.values() if spec.column is not None]


class RigTank(Schema):
    volume: Positive  # L


class RigArray(Schema):
    """A row, loop or subfield. It inherits the plant's keys and columns, except flow and heat."""

    name: str = Field(pattern=r"\S")
    collector: dict[str, Any] = {}
    columns: Columns

    @model_validator(mode="after")
    def _check_single_flow(self) -> Self:
        if {"flow", "mass_flow"} <= self.columns.keys():
            raise ValueError("give either `flow` or `mass_flow`.")
        return self

    def resolve_collector(self, plant: Collector) -> Collector:
        """Return `plant` updated with this array's keys. A new mount replaces the plant's."""
        keys = {key: getattr(plant, key) for key in plant.model_fields_set}
        if "area" in self.collector:
            keys.pop("gross_area", None)
        if self.collector.get("tracking"):
            keys |= {"tilt": None, "azimuth": None}
        elif self.collector.keys() & {"tilt", "azimuth"}:
            keys |= {"tracking": None}
        origin = f"the `collector` of the array {self.name!r}"
        return validate_document(Collector, keys | self.collector, origin)


class Rig(Document):
    """A collector, its site and fluid, and its logs. Its attributes are a rig file's keys."""

    simulated: bool = False
    name: str = Field(default="unnamed rig", validate_default=True)
    credit: str = ""
    site: Site
    collector: Collector
    fluid: FluidSpec | StrictStr
    accuracy: Accuracy = Accuracy()
    test_criteria: PeriodCriteria = PeriodCriteria()
    exclude: Annotated[list[Period], AsList] = []
    trust: Annotated[list[Period], AsList] = []
    logs: list[LogSource] = []
    tank: RigTank | None = None
    arrays: list[RigArray] = []
    _open_paths: tuple[KeyPath, ...] = PrivateAttr(default=())

    @field_validator("name")
    @classmethod
    def _label_simulated(cls, name: str, info: ValidationInfo) -> str:
        """Append "(simulated)" to the name, which titles, captions and saved fits quote."""
        needs_label = info.data.get("simulated") and "simulated" not in name.lower()
        return f"{name} (simulated)" if needs_label else name

    @model_validator(mode="after")
    def _check_unique_columns(self) -> Self:
        names = [name.removeprefix("mass_") for log in self.logs for name in log.columns]
        if duplicates := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(
                f"{', '.join(duplicates)} is given twice. Each log supplies different quantities; "
                "consecutive files belong in one log's `files`."
            )
        return self

    @model_validator(mode="after")
    def _check_arrays(self) -> Self:
        if self.arrays and not self.logs:
            raise ValueError("`arrays` take their columns from the first of `logs`. Add it.")
        names = [array.name for array in self.arrays]
        for array in self.arrays:
            if names.count(array.name) > 1:
                raise ValueError(f"two arrays are called {array.name!r}. Give each its own name.")
            array.resolve_collector(self.collector)
            if self.logs[0].hold and any(c.logged == "per_row" for c in array.columns.values()):
                raise ValueError(f"the array {array.name!r}: an amount per row cannot be held.")
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _collect_open_keys(
        cls, content: Any, validate: ModelWrapValidatorHandler[Self], info: ValidationInfo
    ) -> Self:
        """Validate all but the `OPEN` values, which become None."""
        substitutes = find_open_values(content)
        content = deepcopy(content) if substitutes else content
        for path, substitute in substitutes.items():
            set_value(content, path, substitute)
        rig = validate(content)
        for path in substitutes:
            set_value(rig, path, None)
        stand_ins = find_stand_ins(content, (info.context or {}).get("text", ""))
        rig._open_paths = tuple(dict.fromkeys([*rig._open_paths, *substitutes, *stand_ins]))
        return rig

    def changed(self, **changes: Any) -> Self:
        """Return a validated copy with `changes`. A dict updates only the keys that it has."""
        if not self._open_paths:
            return super().changed(**changes)
        content = self.model_dump(exclude_unset=True, by_alias=True)
        for path in self._open_paths:
            set_value(content, path, OPEN)
        return validate_document(
            type(self), _merge_dicts(content, changes), "rig", folder=self.folder
        )

    @property
    def open_keys(self) -> list[str]:
        """The dotted names of the keys that are `OPEN`, or hold a draft's marked stand-in."""
        return list(map(format_key_path, self._open_paths))

    def require_keys(self, keys: list[str]) -> None:
        """Raise one `InputError` that names each of `keys` that is open."""
        if names := [name for name in self.open_keys if name in keys]:
            raise InputError(
                f"The result needs keys that are still open in the rig {self.name!r}: "
                f"{', '.join(names)}. In the rig file, write each value in place of {OPEN}. If its "
                f"line is marked {GUESS_MARKER}, correct the value and delete the mark."
            )

    def get_array(self, name: str) -> RigArray:
        """Return the entry of `arrays` that has this name."""
        arrays = {array.name: array for array in self.arrays}
        if name not in arrays:
            hint = format_suggestion(name, arrays) if arrays else "It lists none under `arrays`."
            raise InputError(f"The rig {self.name!r} has no array {name!r}. {hint}")
        return arrays[name]

    @property
    def unchecked_guesses(self) -> list[str]:
        """The keys whose lines still contain `GUESS_MARKER`, except the open ones."""
        keys = re.findall(rf"(?m)^[\s-]*(\w+):.*# {GUESS_MARKER}", self._text)
        return [key for key in keys if (key,) not in self._open_paths]

    @property
    def liquid(self) -> Liquid:
        """The fluid's properties. A named gas is at the pressure of the site's altitude."""
        self.require_keys(["fluid"])
        if isinstance(self.fluid, str):
            return load_liquid(self.fluid, compute_air_pressure(self.site.altitude))
        if self.fluid.density and self.fluid.heat_capacity:
            tables = self.fluid.density, self.fluid.heat_capacity
            return Liquid(*map(PropertyCurve.from_table, tables))
        return load_liquid(str(self.fluid.name))


def _merge_dicts(current: Any, changes: Any) -> Any:
    if not (isinstance(current, dict) and isinstance(changes, dict)):
        return changes
    return current | {key: _merge_dicts(current.get(key), changes[key]) for key in changes}


def parse_timezone(name: str) -> tzinfo:
    """Return the zone of an IANA name, or of a fixed offset such as `UTC+01:00`."""
    offset = name.upper().removeprefix("UTC").removeprefix("GMT")
    if offset[:1] in ("+", "-"):
        hours, _, minutes = offset[1:].partition(":")
        if hours.isdigit() and int(hours) <= 14 and (minutes or "0").isdigit():
            utc_offset = timedelta(hours=int(hours), minutes=int(minutes or 0))
            return timezone(utc_offset if offset[0] == "+" else -utc_offset)
    try:
        return ZoneInfo(name if offset else "UTC")
    except KeyError, ValueError, OSError:
        hint = format_suggestion(name, sorted(available_timezones()), max_count=0)
        raise InputError(
            f"the time zone {name!r} is unknown. {hint if hint.endswith('?') else ''} Give a name "
            "such as Europe/Vienna, or a fixed offset such as UTC+01:00."
        ) from None


def load_rig(path: str | Path) -> Rig:
    """Read and validate a rig file.

    Parameters
    ----------
    path
        The YAML file. Paths in it are relative to its directory.

    Returns
    -------
    Rig
        The validated description. Its logs are not read yet. A key that is `OPEN` in a draft is
        None, and is listed in `open_keys`.
    """
    rig = load_document(Rig, path)
    kind = "simulated" if rig.simulated else ""
    register_inputs(Path(path), kind=kind)
    for source in rig.logs:
        register_matching_files(source.files, rig.folder, kind)
    return rig
