"""The values of a draft that a log cannot show. The user states them, or they stay open."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import TypeAdapter, ValidationError

from collectorlab.errors import InputError
from collectorlab.io.yaml import Azimuth, Positive, Tilt, validate_document
from collectorlab.physics.fluids import load_liquid
from collectorlab.schemas.rig import ElapsedTime, FluidSpec, Site, parse_timezone
from collectorlab.schemas.units import parse_unit

# Takes a question and a parser of the answer. Returns the parsed answer, or None if there is none.
type Prompt = Callable[[str, Callable[[str], Any]], Any]

HINTS = {
    "latitude": "degrees north; south is negative",
    "longitude": "degrees east; west is negative",
    "area": "m² of collector; every W/m² refers to this area",
    "tilt": "degrees from horizontal",
    "azimuth": "degrees east of north; south is 180",
    "fluid": "water, a glycol's mass fraction as in {propylene_glycol: 0.4}, or a CoolProp name",
    "timezone": "the logger's clock: Europe/Vienna with summer time, UTC+01:00 without",
    "flow_unit": "the flow's unit, such as L/min, L/h, m3/h, gpm or kg/s",
    "tank_volume": "the litres on the tank's label, from which the report estimates the solar heat",
    "start": "the time at which the log's clock starts, as in 2024-06-18 09:30",
    "step": "the seconds from row to row",
    "time_unit": "the unit of the elapsed time: s, min or h",
}
_NUMBER_TYPES: dict[str, Any] = {
    "latitude": Annotated[float, *Site.model_fields["latitude"].metadata],
    "longitude": Annotated[float, *Site.model_fields["longitude"].metadata],
    "area": Positive,
    "tilt": Tilt,
    "azimuth": Azimuth,
    "tank_volume": Positive,
    "step": Positive,
}


@dataclass(frozen=True)
class Settings:
    """The user's `values` by name, and the `prompt` that asks for a missing one, if any."""

    values: dict[str, Any]
    prompt: Prompt | None = None

    def get_value(self, name: str, *, may_prompt: bool = True) -> Any:
        """Return the validated value of `name`, or None if it stays open."""
        if (value := self.values.get(name)) is not None:
            return _parse_setting(name, value)
        if self.prompt and may_prompt:
            return self.prompt(f"{name} ({HINTS[name]})", lambda text: _parse_setting(name, text))
        return None


def _parse_setting(name: str, value: Any) -> Any:
    if name in _NUMBER_TYPES:
        adapter = TypeAdapter(_NUMBER_TYPES[name], config={"allow_inf_nan": False})
        try:
            return adapter.validate_python(value)
        except ValidationError as error:
            raise InputError(f"{name}: {value!r} is invalid. {error.errors()[0]['msg']}.") from None
    if name == "fluid":
        return _parse_fluid(value)
    if name == "flow_unit":
        return parse_unit(value, "flow").name
    if name == "timezone":
        parse_timezone(value)
    else:
        keys = {"start": "2020-01-01", "step": 1, name.removeprefix("time_"): value}
        validate_document(ElapsedTime, keys, "time")
    return value


def _parse_fluid(text: str) -> str | dict[str, float]:
    """Parse a name, or a glycol as in `{propylene_glycol: 0.4}` or `ethylene glycol 30%`."""
    pattern = r"\{?\s*(\w+)[ _-]glycol[\s:=]+(\d*[.,]?\d+)\s*(%?)\s*\}?"
    if match := re.fullmatch(pattern, text.strip().lower()):
        fraction = float(match[2].replace(",", ".")) / (100 if match[3] else 1)
        glycol = {f"{match[1]}_glycol": fraction}
        validate_document(FluidSpec, glycol, "fluid")
        return glycol
    load_liquid(text)
    return text
