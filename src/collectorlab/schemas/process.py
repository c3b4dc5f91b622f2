"""The `process` section of a system file: a process heat load and its schedule."""

import calendar
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from collectorlab.io.datetimes import parse_time_of_day
from collectorlab.io.yaml import NonNegative, Schema
from collectorlab.physics.common import HOUR, Array

_WEEKDAYS = [day.name.lower() for day in calendar.Day]
_MONTH_BY_DAY = np.repeat(np.arange(1, 13), [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_SCHEDULE_KEYS = ("hours", "weekdays", "months")
_LiquidTemperature = Annotated[float, Field(ge=0, le=600)]


class Process(Schema):
    """A stream to heat from `return_temperature` to `supply_temperature`.

    The demand is `power` on a schedule, or `profile`: the path of a table of hourly kW.
    """

    power: NonNegative | None = None  # W
    profile: str | None = None
    supply_temperature: _LiquidTemperature
    return_temperature: _LiquidTemperature
    hours: tuple[float, ...] | None = None  # Start and end in standard time.
    weekdays: tuple[str, ...] | None = None
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] | None = None

    @field_validator(*_SCHEDULE_KEYS, mode="before")
    @classmethod
    def _require_list(cls, raw: Any) -> Any:
        if raw is not None and (not isinstance(raw, list | tuple | range) or not raw):
            raise ValueError(
                f"{raw!r} is not a list of values. Write `hours: [8, 17]`, `weekdays: [mon, tue]` "
                "or `months: [6, 7, 8]`, or omit the key for no restriction."
            )
        return raw

    @field_validator("hours", mode="before")
    @classmethod
    def _parse_clock_times(cls, raw: Any) -> Any:
        if not isinstance(raw, list | tuple):
            return raw
        return [parse_time_of_day(v) / HOUR if isinstance(v, str) and ":" in v else v for v in raw]

    @field_validator("hours")
    @classmethod
    def _check_hours(cls, hours: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if hours is None:
            return None
        if len(hours) != 2 or not (0 <= hours[0] < 24 and 0 <= hours[1] <= 24):
            raise ValueError(
                "give the start and the end, each from 0 to 24: [8, 17] for a day shift, or "
                "[22, 6] for a shift across midnight."
            )
        if hours[0] == hours[1]:
            raise ValueError("the start equals the end. For the whole day, omit `hours`.")
        return hours

    @field_validator("weekdays")
    @classmethod
    def _normalize_weekdays(cls, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        for name in names or ():
            if len(name) < 3 or not any(day.startswith(name.lower()) for day in _WEEKDAYS):
                choices = ", ".join(day[:3] for day in _WEEKDAYS)
                raise ValueError(f"{name!r} is not a weekday. List each day, out of {choices}.")
        return names and tuple(name[:3].lower() for name in names)

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if (self.power is None) == (self.profile is None):
            raise ValueError("give either `power` in W, or `profile`, a CSV file of hourly kW.")
        if self.supply_temperature <= self.return_temperature:
            raise ValueError(
                f"`supply_temperature` ({self.supply_temperature:g} °C) must lie above "
                f"`return_temperature` ({self.return_temperature:g} °C), at which the stream "
                "comes back to be heated."
            )
        if self.profile and (keys := [key for key in _SCHEDULE_KEYS if getattr(self, key)]):
            raise ValueError(f"`{keys[0]}` needs `power`. A `profile` holds its own schedule.")
        return self

    def compute_duty(self, first_weekday: int = 0) -> Array:
        """Return the scheduled fraction of each hour of a year whose 1 January is `first_weekday`.

        Monday is 0. A shift across midnight belongs to the day on which it starts, and that of
        31 December wraps around to 1 January.
        """
        start, end = self.hours or (0, 24)
        hour = np.arange(48)
        shift = (np.minimum(hour + 1, end + 24 * (end < start)) - np.maximum(hour, start)).clip(0)
        is_weekday_on = [not self.weekdays or day[:3] in self.weekdays for day in _WEEKDAYS]
        is_day_on = np.take(is_weekday_on, np.arange(365) + first_weekday, mode="wrap")
        is_day_on &= np.isin(_MONTH_BY_DAY, self.months or range(1, 13))
        duty = np.outer(is_day_on, shift[:24]) + np.outer(np.roll(is_day_on, 1), shift[24:])
        return duty.ravel().astype(float)
