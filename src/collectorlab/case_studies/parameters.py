"""Schemas of the shipped chapters' sections in params.yaml.

A key that an earlier release's params.yaml omits needs a default here, in its YAML form.
"""

from datetime import date
from math import inf
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, field_validator

from collectorlab.io.yaml import (
    Count,
    Fraction,
    NonNegative,
    Positive,
    PositiveFraction,
    Schema,
    Tilt,
)
from collectorlab.schemas.accuracy import Accuracy
from collectorlab.schemas.criteria import PeriodCriteria
from collectorlab.schemas.rig import AsList


def _parse_date(value: Any) -> date:
    try:
        return date.fromisoformat(str(value))
    except ValueError:
        raise ValueError(f"{value!r} is not a date. Write it as in 20170519.") from None


def _check_formula(formula: str) -> str:
    if not all(side.strip() for side in formula.partition("~")):
        raise ValueError("write a response, `~` and terms, as in heat ~ absorbed + temp_excess.")
    return formula


def _check_range(limits: list[float]) -> list[float]:
    if len(limits) != 2 or limits[0] > limits[1]:
        raise ValueError("a range must be [low, high], with low not above high.")
    return limits


def _dump_stated_keys(section: Schema) -> dict[str, Any]:
    return section.model_dump(exclude_unset=True)


type Overrides[T] = Annotated[T, AfterValidator(_dump_stated_keys)]  # Validates to a dict.
type Endpoints[T] = Annotated[list[T], Field(min_length=2, max_length=2)]  # In either order.
type Range[T] = Annotated[list[T], AfterValidator(_check_range)]
Days = Annotated[list[Annotated[date, BeforeValidator(_parse_date)]], AsList]
Tolerance = Annotated[float, Field(gt=0, lt=1)]
Temperature = Annotated[float, Field(ge=-40, le=400)]
Irradiance = Annotated[float, Field(ge=50, le=1400)]
VolumeRatio = Annotated[float, Field(ge=1)]
AirTemperature = Annotated[float, Field(ge=-50, le=55)]
WindSpeed = Annotated[float, Field(ge=0, le=30)]
RelativeError = Annotated[float, Field(gt=-1, lt=1)]
Fluids = Annotated[list[str], AsList, Field(min_length=1)]
Seed = Annotated[int, Field(ge=0)]
Formula = Annotated[str, AfterValidator(_check_formula)]
_NO_OVERRIDES: Any = {}


class FieldLog(Schema):
    days: Days
    hold_temperature: Temperature


class MiddaySelection(Schema):
    days: Days
    hours_from_noon: Annotated[float, Field(gt=0, le=12)]
    irradiance: Literal["ghi", "poa_global"]
    kelvin: bool


class Stability(MiddaySelection):
    tolerances: Annotated[list[Tolerance], AsList, Field(min_length=1)]
    block_minutes: Annotated[float, Field(ge=1, le=120)]
    block_tolerance: Tolerance
    match_tolerance: Tolerance


class LinearAnalysis(MiddaySelection):
    tail_share: Fraction
    block_minutes: Annotated[float, Field(ge=1, le=120)]
    match_tolerance: Tolerance
    run_rule: Literal["appendix_b", "contiguous"]
    run_lengths_absorbed: list[Count]
    run_lengths_excess: list[Count]
    subset_hours: list[Annotated[float, Field(ge=-12, le=12)]]
    subset_absorbed: list[NonNegative]
    subset_excess: list[float]
    min_steady_percent: Annotated[float, Field(ge=0, le=100)] = 80
    max_day_count: Count = 30
    block_tolerance: Tolerance = 0.05


class Regression(MiddaySelection):
    significance: Tolerance
    formula: Formula = "heat ~ absorbed + temp_excess"
    least_steady: Fraction = 0.6


class Seasonality(MiddaySelection):
    model: Literal["hw1", "hw2", "av2", "lm2"]
    formula: Formula | None = None
    least_steady: Fraction


class OrcSizing(Schema):
    fluid: str
    evaporation: Temperature
    condensation: Temperature
    expander: PositiveFraction
    pump: PositiveFraction
    pinch: NonNegative
    printed_efficiency: Tolerance
    power: Positive
    irradiances: Annotated[list[Irradiance], AsList, Field(min_length=1)]
    temp_in: Temperature
    temp_out: Temperature
    temp_air: AirTemperature
    roof_area: Positive
    tube_price: NonNegative
    superheat: Annotated[float, Field(ge=0, le=200)] = 0
    recuperator: Fraction = 0

    @field_validator("condensation")
    @classmethod
    def _check_below_evaporation(cls, condensation: float, info: ValidationInfo) -> float:
        if condensation >= (evaporation := info.data.get("evaporation", inf)):
            raise ValueError(f"condensation must be below evaporation, which is {evaporation:g}.")
        return condensation

    @field_validator("temp_out")
    @classmethod
    def _check_above_inlet(cls, temp_out: float, info: ValidationInfo) -> float:
        if temp_out <= (temp_in := info.data.get("temp_in", -inf)):
            raise ValueError(f"temp_out must be above temp_in, which is {temp_in:g}.")
        return temp_out


class TroughTest(Schema):
    width: Annotated[float, Field(gt=0, le=10)]
    length: Annotated[float, Field(gt=0, le=100)]
    focal_length: Annotated[float, Field(gt=0, le=10)]
    outer_diameter: Positive
    inner_diameter: Positive
    reflectance: PositiveFraction
    other_factors: PositiveFraction
    irradiance: Irradiance
    mass_flow: Annotated[float, Field(ge=1e-3, le=10)]
    head: Positive
    fittings: NonNegative
    temp_air: AirTemperature
    wind_speed: WindSpeed
    settled_within: Positive
    temperature_error: NonNegative
    flow_error: Fraction
    irradiance_error: Fraction
    true_slope_error: Annotated[float, Field(ge=0, le=100)]
    slow_flow: Annotated[float, Field(ge=1e-3, le=10)]
    beam_share: PositiveFraction = 0.9

    @field_validator("outer_diameter", "inner_diameter")
    @classmethod
    def _check_diameter_order(cls, diameter: float, info: ValidationInfo) -> float:
        enclosing_keys = (
            "width",
            "focal_length",
            "outer_diameter",
        )  # `data` has earlier keys only.
        if diameter >= min(info.data.get(key, inf) for key in enclosing_keys):
            raise ValueError(
                "inner_diameter must be below outer_diameter, and that below width and "
                "focal_length. All are in m."
            )
        return diameter


class DynamicModel(Schema):
    nodes: Annotated[int, Field(ge=2, le=200)]
    wind: bool
    min_flow: Positive | None
    min_sun: Annotated[float, Field(ge=0, le=60)]
    thesis_days: Count
    safety_factor: PositiveFraction
    seed: Seed


class CollectorTest(Schema):
    model: Literal["steady", "quasi-dynamic", "dynamic"] = "quasi-dynamic"
    criteria: Overrides[PeriodCriteria] = _NO_OVERRIDES
    fixed: dict[str, float] = {}
    free: Annotated[list[str], AsList] = []
    accuracy: Overrides[Accuracy] = _NO_OVERRIDES
    example_excess: Annotated[float, Field(ge=0, le=400)] = 50
    weather: str | None = None


class SolarOrcYear(Schema):
    tube_price: NonNegative
    tank_price: NonNegative
    cycle_price: NonNegative
    installation_price: NonNegative
    pv_price: NonNegative
    heat_value: NonNegative
    interest: Fraction
    years: Count
    upkeep: Fraction
    reflector_price: NonNegative = 20
    recuperator_price: NonNegative = 500
    system: str
    measured_system: str = "data/raw/systems/ohio_measured.yaml"
    weather: str | None
    fluids: Fluids
    counts: Annotated[list[Count], AsList, Field(min_length=1)]
    volumes: Annotated[list[Positive], AsList, Field(min_length=1)]
    temperatures: Annotated[list[Temperature], AsList, Field(min_length=1)]
    roof_area: Positive
    reflectance: Fraction
    pv_efficiency: PositiveFraction
    home_use: Positive
    powers: Annotated[list[Positive], AsList] = Field(
        [500, 1000, 1500, 2000, 3000, 4000], min_length=1
    )
    recuperator: Fraction = 0.8
    condenser_power: Annotated[float, Field(ge=0, lt=1000)] = 5
    sample_count: Count = 128


class CollectorDesign(Schema):
    plate: str
    trough: str
    weather: str | None
    tilt: Tilt | None
    irradiance: Irradiance
    beam_share: PositiveFraction
    temp_air: Annotated[float, Field(ge=-30, le=50)]
    wind_speed: Annotated[float, Field(ge=0, le=10)]
    temperature: Annotated[float, Field(ge=30, le=180)]
    mass_flow: Positive
    rise: Annotated[float, Field(gt=0, le=80)]
    small_trough_width: Annotated[float, Field(ge=0.15, le=3)]


class ProcessHeat(Schema):
    system: str = "data/raw/systems/distillation.yaml"
    weather: str | None = None
    target_fraction: Tolerance = 0.5
    confidence: Tolerance = 0.9
    count_range: Range[Count] = [10, 120]
    volume_range: Range[Positive] = [1000, 27000]
    metric: str = "lcoh"
    sample_count: Count = 64
    seed: Seed = 0


class Reproduction(Schema):
    tolerance_factor: Positive


class PlantReport(Schema):
    weather: str | None = None
    safety_factor: PositiveFraction = 0.9


class MeasuredMachine(Schema):
    system: str = "data/raw/systems/ohio_measured.yaml"
    trough: str = "data/raw/systems/ohio_trough.yaml"
    weather: str | None = None
    expander: PositiveFraction = 0.8
    generator: PositiveFraction = 0.92
    reference_power: Positive = 2000
    printed_peaks: Annotated[list[PositiveFraction], AsList] = Field([0.76, 0.81], min_length=1)
    fluids: Fluids = ["Isobutane", "R245fa", "R1234ze(E)"]
    volume_ratios: Annotated[list[VolumeRatio], AsList] = Field([2.5, 4, 6, 9], min_length=1)
    boilers: Annotated[list[Temperature], AsList] = Field([50, 70, 90, 110, 130, 150], min_length=1)


class TucsonRig(Schema):
    flow_variance_fraction: Range[Fraction] = [0.05, 0.95]
    flow_correlation_time: Range[Positive] = [5, 30]
    air_noise: Range[NonNegative] = [0.1, 0.5]
    fill_fraction: Range[PositiveFraction] = [0.6, 1]
    heat_capacity: Range[Positive] = [5000, 10000]
    loss_factor: Range[Positive] = [0.85, 1.15]
    air_warming: Range[float] = [4, 12]
    temp_tap: Range[Annotated[float, Field(gt=0, lt=100)]] = [22, 30]
    member_count: Count = 12
    draw_count: Count = 4
    field_day_count: Count = 30
    seed: Seed = 0


class OhioRig(Schema):
    pipe_loss: Endpoints[NonNegative] = [3, 12]
    tank_loss: Endpoints[NonNegative] = [0.5, 2]
    volume: Endpoints[Positive] = [135, 165]
    temp_air: Endpoints[AirTemperature] = [20, 8]
    tilt: Endpoints[Tilt] = [55, 35]
    reflectance: Endpoints[Fraction] = [1.0, 0.6]
    delay: Endpoints[NonNegative] = [0, 1]
    member_count: Annotated[int, Field(ge=3)] = 12
    insulated_pipe_loss: NonNegative = 1.5
    enlarged_panel_count: Count = 4
    fluids: Fluids = ["n-Butane", "R245fa"]
    thermistor_error: Annotated[float, Field(gt=0, le=5)] = 0.2


class CalPolyRig(Schema):
    temp_air: Range[AirTemperature] = [15, 30]
    wind_speed: Range[WindSpeed] = [0, 3]
    beam_fraction: Range[PositiveFraction] = [0.8, 0.95]
    reflectance: Range[PositiveFraction] = [0.6, 0.9]
    aiming_error: Range[NonNegative] = [0, 30]
    thermocouple_error: Range[float] = [-0.15, 0.15]
    flow_error: Range[RelativeError] = [-0.03, 0.03]
    irradiance_error: Range[RelativeError] = [-0.05, 0.05]
    cover_transmittance: Range[PositiveFraction] = [0.88, 0.92]
    true_slope_error: Annotated[float, Field(ge=0, le=100)] = 5
    agreement_margin: Positive = 0.25
    member_count: Annotated[int, Field(ge=2)] = 200
    seed: Seed = 0


SECTIONS: dict[str, type[Schema]] = {
    "field_log": FieldLog,
    "stability": Stability,
    "linear_analysis": LinearAnalysis,
    "regression": Regression,
    "bisected_day": Regression,
    "seasonality": Seasonality,
    "orc_sizing": OrcSizing,
    "trough_test": TroughTest,
    "dynamic_model": DynamicModel,
    "collector_test": CollectorTest,
    "collector_design": CollectorDesign,
    "process_heat": ProcessHeat,
    "solar_orc_year": SolarOrcYear,
    "measured_machine": MeasuredMachine,
    "plant_report": PlantReport,
    "tucson_rig": TucsonRig,
    "ohio_rig": OhioRig,
    "calpoly_rig": CalPolyRig,
    "reproduction": Reproduction,
}
CHAPTERS = tuple(SECTIONS)
# The parameters in each unit, for the axis labels of a sweep.
UNITS = {
    "°C": "hold_temperature evaporation condensation temp_in temp_out temp_air temperature",
    "K": "pinch settled_within temperature_error rise superheat thermistor_error example_excess",
    "m": "width length focal_length outer_diameter inner_diameter head small_trough_width",
    "m²": "roof_area",
    "W": "power reference_power",
    "W/m²": "irradiance",
    "kg/s": "mass_flow slow_flow min_flow",
    "m/s": "wind_speed",
    "°": "tilt min_sun",
    "mrad": "true_slope_error",
    "kWh a month": "home_use",
    "$": "tube_price installation_price recuperator_price",
    "$/m²": "reflector_price",
    "$/L": "tank_price",
    "$/W": "cycle_price pv_price",
    "$/kWh": "heat_value",
}
