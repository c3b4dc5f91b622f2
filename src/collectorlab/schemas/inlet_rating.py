"""A linear rating on the inlet temperature, as ASHRAE 93 and the SRCC state it."""

from typing import Any, Literal, Self

from pydantic import model_validator

from collectorlab.io.yaml import Positive, PositiveFraction, Schema
from collectorlab.physics.collector import convert_to_mean_rating
from collectorlab.physics.common import WATER_HEAT_CAPACITY

INLET_KEYS = frozenset({"frta", "frul", "test_flow"})
IP_LOSS_UNIT = 5.678263  # W/m²K in 1 Btu/(h ft² °F).
_IP_FLOW_UNIT = 1.356230e-3  # kg/s m² in 1 lb/(h ft²).
_MIN_FLOW, _MAX_FLOW = 0.002, 0.25  # kg/s m². Glazed collectors are tested near 0.02, pools 0.07.


class InletRating(Schema):
    """η = `frta` − |`frul`|·(T_in − T_air)/G, measured with water at `test_flow`.

    `frul` and `test_flow` are in W/m²K and kg/s m², or in Btu/(h ft² °F) and lb/(h ft²).
    """

    frta: PositiveFraction
    frul: float
    test_flow: Positive
    units: Literal["si", "ip"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _require_keys(cls, raw: Any) -> Any:
        if missing := [key for key in ("frta", "frul") if raw.get(key) is None]:
            raise ValueError(
                f"`{missing[0]}` is missing. A rating on the inlet temperature needs the "
                "intercept `frta` and the slope `frul`."
            )
        if raw.get("test_flow") is None:
            raise ValueError(
                "`test_flow` is missing, and `frta` and `frul` hold at that flow only. Copy it "
                "from the data sheet. The usual value is 0.02 kg/s m², or 14.7 lb/(h ft²) with "
                "`units: ip`."
            )
        return raw

    @model_validator(mode="after")
    def _check_flow_unit(self) -> Self:
        if not _MIN_FLOW <= self.mass_flux <= _MAX_FLOW:
            remedy = (
                "With `units: ip` it is in lb/(h ft²): multiply gpm/ft² by 500, or kg/s m² by 737."
                if self.units == "ip"
                else "It is in kg/s m²: divide mL/s m² by 1000, or kg/h m² by 3600. For lb/(h ft²) "
                "and Btu/(h ft² °F), state `units: ip`."
            )
            raise ValueError(f"`test_flow` of {self.test_flow:g} is out of range. {remedy}")
        return self

    @property
    def mass_flux(self) -> float:
        """The test flow in kg/s m²."""
        return self.test_flow * (_IP_FLOW_UNIT if self.units == "ip" else 1)

    def convert_to_mean(self) -> tuple[float, float]:
        """Return the hemispherical η0, and a1 in W/m²K, on the mean fluid temperature."""
        frul = abs(self.frul) * (IP_LOSS_UNIT if self.units == "ip" else 1)
        return convert_to_mean_rating(self.frta, frul, self.mass_flux * WATER_HEAT_CAPACITY)
