"""The criteria that select the periods of a collector test, and their two presets."""

from typing import Literal

from pydantic import Field

from collectorlab.io.yaml import Fraction, NonNegative, Schema

type Preset = Literal["standard", "relaxed"]

# A regression on single minutes is biased, since the outlet lags the irradiance by the transit
# time.
_COMMON = {"period_minutes": 15, "settling_minutes": 0, "min_coverage": 0.75}
_RELAXED_STEADY = _COMMON | {
    "min_irradiance": 700,
    "max_aoi": 45,
    "max_irradiance_deviation": 50,
    "max_flow_deviation": 0.05,
    "max_warming_rate": 5,
}
_STANDARD_STEADY = _RELAXED_STEADY | {
    "settling_minutes": 15,
    "max_aoi": 20,
    "max_diffuse_fraction": 0.3,
    "max_flow_deviation": 0.01,
    "max_inlet_deviation": 0.1,
    "max_air_deviation": 1.5,
}
_STANDARD_DYNAMIC = _COMMON | {"max_flow_deviation": 0.02, "max_inlet_deviation": 1}
_PRESETS = {
    "steady": {"standard": _STANDARD_STEADY, "relaxed": _RELAXED_STEADY},
    "quasi-dynamic": {"standard": _STANDARD_DYNAMIC, "relaxed": _COMMON},
    # The dynamic model fits single rows, so it needs no complete period.
    "dynamic": {"standard": _STANDARD_DYNAMIC, "relaxed": _COMMON | {"min_coverage": 0}},
}
TEST_MODELS = tuple(_PRESETS)


class PeriodCriteria(Schema):
    """Thresholds for a test period. One that is None takes the value of the `preset`, if any.

    A deviation is half of the range within the period.
    """

    preset: Preset | None = None
    period_minutes: float | None = Field(default=None, ge=1, le=120)
    settling_minutes: float | None = Field(default=None, ge=0, le=240)
    min_coverage: Fraction | None = None
    min_irradiance: NonNegative | None = None  # W/m²
    max_aoi: float | None = Field(default=None, ge=0, le=180)  # Degrees
    max_diffuse_fraction: Fraction | None = None
    min_wind_speed: NonNegative | None = None  # m/s
    max_wind_speed: NonNegative | None = None  # m/s
    max_irradiance_deviation: NonNegative | None = None  # W/m²
    max_flow_deviation: Fraction | None = None  # Of the mean flow.
    max_inlet_deviation: NonNegative | None = None  # K
    max_air_deviation: NonNegative | None = None  # K
    max_warming_rate: NonNegative | None = None  # K/h of the mean fluid temperature.

    def resolve_thresholds(self, model: str, default: Preset = "relaxed") -> PeriodCriteria:
        """Fill the unset thresholds from the preset for `model`: `preset`, or else `default`."""
        preset = self.preset or default
        stated = self.model_dump(exclude_none=True)
        return self.model_validate({"preset": preset, **_PRESETS[model][preset], **stated})
