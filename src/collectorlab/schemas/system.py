"""The system file: a collector field, a tank, a cycle and the heat loads."""

import math
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    Field,
    PrivateAttr,
    TypeAdapter,
    ValidationError,
    field_validator,
    model_validator,
)

from collectorlab.io.files import register_inputs
from collectorlab.io.yaml import (
    Celsius,
    Count,
    Document,
    Fraction,
    NonNegative,
    Positive,
    PositiveFraction,
    Schema,
    load_document,
)
from collectorlab.physics.common import BAR, Array
from collectorlab.physics.fluids import LOOP_PRESSURE
from collectorlab.schemas.collector import MULTIPLE_IAM_MESSAGE, Certificate, Horizon, Kind, Mount
from collectorlab.schemas.economics import Economics
from collectorlab.schemas.process import Process
from collectorlab.schemas.uncertainty import Uncertainty

_MAX_ASPECT_RATIO = 500  # Tank height over diameter. A larger value indicates a wrong unit.
_MAX_ANNUAL_LAYERS = 200  # The run time is quadratic in the layer count.
_DRAW_HOURS = range(6, 22)
# W, and W per m² of collector. A process power below either was probably typed in kW.
_MIN_PROCESS_POWER, _MIN_SPECIFIC_PROCESS_POWER = 50, 2
_ROOM_TEMPERATURE = 20.0  # °C, of a heated home.
_HEATING_LIFT = 15.0  # K from the room to the supply of floor heating, the coolest kind in use.

_CELSIUS: TypeAdapter[float] = TypeAdapter(Celsius)
# Fraction of a heat exchanger's inlet pressure.
_PressureDrop = Annotated[float, Field(ge=0, lt=1)]


class Reflector(Schema):
    reflectance: Fraction
    coverage: PositiveFraction = 0.7


class SystemSite(Schema):
    """Horizon and wind exposure. The location comes from the weather file."""

    horizon: Horizon | None = None
    # The wind at the collector over the weather file's, which is as a rule taken 10 m up.
    wind_factor: Annotated[float, Field(ge=0, le=2)] | None = None


class SystemCollector(Mount):
    """`count` equal collectors. A rating refers to `area`, unless to `gross_area` by its key."""

    count: Count
    area: Positive
    gross_area: Positive | None = None
    tubes: Count = 1
    rating: Certificate | None = None
    fit: str | None = None
    reflector: Reflector | None = None

    @field_validator("rating")
    @classmethod
    def _check_single_iam(cls, rating: Certificate | None) -> Certificate | None:
        if rating and rating.iam and (rating.b0 or rating.b1):
            raise ValueError(MULTIPLE_IAM_MESSAGE)
        return rating

    @model_validator(mode="after")
    def _check_rating_or_fit(self) -> Self:
        if (self.rating is None) == (self.fit is None):
            raise ValueError("give either `rating` or `fit`, the path of a saved fit.")
        return self

    @property
    def effective_kind(self) -> Kind | None:
        return self.kind or (self.rating.inferred_kind if self.rating else None)

    @property
    def reference_area(self) -> str | None:
        """The kind of area to which the rating refers, if it states one."""
        return self.rating.reference_area if self.rating else None

    @property
    def rated_area(self) -> float:
        """The field's area in m² to which the rating and the loop's specific values refer."""
        return self.roof_area if self.reference_area == "gross" else self.count * self.area

    @property
    def roof_area(self) -> float:
        return self.count * (self.gross_area or self.area)


class Loop(Schema):
    """The collector loop. Flows in kg/h, and the pump's W, are per m² of collector."""

    set_temperature: Celsius
    min_flow: Positive = 10
    max_flow: Positive = 150
    pipe_loss: NonNegative = 0  # W/K
    pipe_capacity: NonNegative = 0  # J/K
    pump_power: NonNegative = 0
    exchanger: PositiveFraction = (
        1  # Its effectiveness, with equal flows on both sides. 1 is a direct loop.
    )
    outlet_temperature: Celsius | None = None  # Flow control target; default set_temperature.

    @model_validator(mode="after")
    def _check_flow_limits(self) -> Self:
        if self.min_flow > self.max_flow:
            raise ValueError("`min_flow` must not exceed `max_flow`.")
        return self


class Vessel(Schema):
    """An upright cylinder of water."""

    volume: Positive  # L
    loss: NonNegative = 0.5  # W/m²K
    room_temperature: Celsius = 20
    layers: Annotated[int, Field(ge=1, le=1000)] = 10  # Annual heat is within 1 % of that of 80.
    pressure: Annotated[float, Field(ge=1, le=200)] = LOOP_PRESSURE / BAR  # bar, absolute
    height: Positive | None = None  # m; by default twice its width
    inlet_height: Fraction = 1  # Charging inlet, as a fraction of the height.

    @property
    def effective_height(self) -> float:
        return self.height or 2 * (self.volume / 1000 * 2 / math.pi) ** (1 / 3)

    @model_validator(mode="after")
    def _check_aspect_ratio(self) -> Self:
        width = math.sqrt(4 * self.volume / 1000 / (math.pi * self.effective_height))
        if not 1 / _MAX_ASPECT_RATIO < self.effective_height / width < _MAX_ASPECT_RATIO:
            raise ValueError(
                f"a `height` of {self.effective_height:g} m makes this tank {width:.2g} m wide. "
                "`height` is in m, and `volume` in litres."
            )
        return self


class Tank(Vessel):
    max_temperature: Celsius


class CycleSpec(Schema):
    """The Rankine cycle. It evaporates `pinch` plus `superheat` below the loop's set temperature.

    The expander is either a constant efficiency with a `generator`, or `machine`: the path of a
    machine file, relative to the system file.
    """

    fluid: str
    power: Positive  # W after the feed pump, at `condensation`
    condensation: float
    air_cooled: bool = False
    expander: PositiveFraction | None = None
    pump: PositiveFraction
    generator: PositiveFraction = 1
    motor: PositiveFraction = 1
    superheat: NonNegative = 0
    recuperator: Fraction = 0
    pinch: NonNegative = 5
    max_pressure_ratio: Annotated[float, Field(gt=1)] | None = None
    min_load: PositiveFraction = 0.25
    start_margin: NonNegative = 3  # K
    start_heat: NonNegative = 0  # kWh
    subcooling: NonNegative = 0  # K
    evaporator_drop: _PressureDrop = 0
    condenser_drop: _PressureDrop = 0
    # W that the condenser's fan or pump takes for each kW of heat rejected.
    condenser_power: Annotated[float, Field(ge=0, lt=1000)] = 0
    heat_recovery: bool = False  # The condenser preheats the loads.
    machine: str | None = None
    volume_ratio: Annotated[float, Field(ge=1)] | None = None
    min_speed: Positive | None = None  # rpm
    max_speed: Positive | None = None
    _folder: Path = PrivateAttr(default=Path())

    def model_post_init(self, context: Any) -> None:
        self._folder = (context or {}).get("folder", Path())

    @property
    def folder(self) -> Path:
        """The base directory of the `machine` path."""
        return self._folder

    @property
    def condenser_power_fraction(self) -> float:
        """The electricity of the condenser's fan or pump, over the heat rejected."""
        return self.condenser_power / 1000

    @model_validator(mode="after")
    def _check_expander(self) -> Self:
        if (self.expander is None) == (self.machine is None):
            raise ValueError(
                "give either `expander`, an isentropic efficiency, or `machine`, the path of a "
                "machine file."
            )
        if self.machine is None:
            for key in ("volume_ratio", "min_speed", "max_speed"):
                if getattr(self, key) is not None:
                    raise ValueError(f"`{key}` needs a `machine`. A constant `expander` has none.")
        elif self.generator != 1:
            raise ValueError(
                "a machine's power is electric, so `generator` would count its loss twice. "
                "Remove it, or set it to 1."
            )
        if self.min_speed and self.max_speed and self.min_speed > self.max_speed:
            raise ValueError("`min_speed` must not exceed `max_speed`.")
        return self


class Home(Schema):
    hot_water: NonNegative = 0  # L a day
    hot_water_by_hour: tuple[NonNegative, ...] | None = None  # By default, evenly from 6 to 22.
    cold_temperature: float | tuple[float, ...] = 10  # °C all year, or in each month
    supply_temperature: Celsius = 50
    heat_loss: NonNegative = 0  # W/K
    heating_below: Celsius = 15
    heating_supply_temperature: Celsius | None = None
    heating_return_temperature: Celsius | None = None

    @field_validator("hot_water_by_hour")
    @classmethod
    def _check_draw_profile(cls, weights: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if weights is not None and len(weights) != 24:
            raise ValueError(
                f"give 24 shares, one for each hour from midnight on, not {len(weights)}."
            )
        if weights is not None and not any(weights):
            raise ValueError("all shares are 0. For no draw, set `hot_water: 0`.")
        return weights

    @field_validator("cold_temperature", mode="before")
    @classmethod
    def _parse_cold_temperature(cls, raw: Any) -> Any:
        values = list(raw) if isinstance(raw, list | tuple | np.ndarray) else [raw]
        if len(values) not in (1, 12):
            raise ValueError(f"give one value, or 12 from January on, not {len(values)}.")
        checked = []
        for value in values:
            try:
                checked.append(_CELSIUS.validate_python(value))
            except ValidationError:
                raise ValueError(f"{value!r} is not a temperature in °C.") from None
        return checked[0] if len(checked) == 1 else tuple(checked)

    @property
    def draw_fractions(self) -> Array:
        """The fraction of the daily hot water that is drawn in each hour."""
        weights = np.array(self.hot_water_by_hour or [hour in _DRAW_HOURS for hour in range(24)])
        return weights / weights.sum()

    @property
    def cold_by_month(self) -> Array:
        return np.broadcast_to(np.array(self.cold_temperature, float), 12)

    @property
    def _room_temperature(self) -> float:
        return max(_ROOM_TEMPERATURE, self.heating_below)

    @property
    def heating_temperatures(self) -> tuple[float, float]:
        """Space heating supply and return in °C. The default return is midway to room
        temperature.
        """
        supply, return_temp = self.heating_supply_temperature, self.heating_return_temperature
        if supply is None:
            supply = self._room_temperature + _HEATING_LIFT
        return supply, (supply + self._room_temperature) / 2 if return_temp is None else return_temp

    @model_validator(mode="after")
    def _check_temperature_order(self) -> Self:
        if self.supply_temperature <= self.cold_by_month.max():
            raise ValueError("`supply_temperature` must lie above `cold_temperature`.")
        supply, return_temp = self.heating_temperatures
        if not self._room_temperature < return_temp < supply:
            raise ValueError(
                f"`heating_return_temperature` ({return_temp:g} °C) must lie between the rooms "
                f"({self._room_temperature:g} °C) and `heating_supply_temperature` ({supply:g} °C)."
            )
        return self


class System(Document):
    """A solar plant, whose attributes are a system file's keys.

    Without a `cycle` it is a heater for the `home`, the `process` or both.
    """

    name: str = "unnamed system"
    weather: str | None = None
    site: SystemSite = SystemSite()
    collector: SystemCollector
    loop: Loop
    tank: Tank
    cycle: CycleSpec | None = None
    home: Home = Home()
    process: Process | None = None
    economics: Economics | None = None
    uncertainty: Uncertainty = {}

    @property
    def weather_path(self) -> Path | None:
        """The file that `weather` names, resolved against the system file's directory."""
        return self.folder / self.weather if self.weather else None

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        start_temp = self.loop.set_temperature + (self.cycle.start_margin if self.cycle else 0)
        if self.cycle and self.tank.max_temperature <= start_temp:
            raise ValueError(
                f"tank.max_temperature must lie above {start_temp:g} °C, where the cycle starts: "
                "that is loop.set_temperature plus cycle.start_margin."
            )
        outlet = self.loop.outlet_temperature
        if outlet is not None and self.cycle and outlet < self.loop.set_temperature:
            raise ValueError("loop.outlet_temperature must not lie below loop.set_temperature.")
        if self.tank.layers > _MAX_ANNUAL_LAYERS:
            raise ValueError(f"tank.layers is at most {_MAX_ANNUAL_LAYERS}; 10 usually suffice.")
        if self.tank.volume < (min_volume := self.collector.rated_area / 2):
            raise ValueError(
                f"tank.volume is in litres, and must be {min_volume:.3g} or more here."
            )
        area, power = self.collector.rated_area, self.process.power if self.process else None
        if power and power < max(_MIN_PROCESS_POWER, _MIN_SPECIFIC_PROCESS_POWER * area):
            raise ValueError(
                f"process.power is in W, and {power:g} W is too little for {area:.3g} m² of "
                f"collector. For {power:g} kW, write {power * 1000:.10g}."
            )
        return self


def load_system(path: str | Path) -> System:
    """Read and check a system file.

    Parameters
    ----------
    path
        The YAML file.

    Returns
    -------
    System
        The checked description, for `simulate`.
    """
    system = load_document(System, path)
    machine = system.cycle.machine if system.cycle else None
    profile = system.process.profile if system.process else None
    inputs = [("Fit", system.collector.fit), ("Machine", machine)]
    for kind, name in [*inputs, ("", profile), ("", system.weather)]:
        if name:
            register_inputs(system.folder / name, kind=kind)
    return system
