"""Properties of heat transfer fluids by temperature, from CoolProp, and their phase limits."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from fluids.atmosphere import ATMOSPHERE_1976

from collectorlab.errors import InputError, format_suggestion
from collectorlab.physics.common import BAR, ZERO_CELSIUS, Array, Values

_ALIASES = {
    "syltherm_800": "S800",
    "therminol_vp1": "TVP1",
    "therminol_66": "T66",
    "dowtherm_q": "DowQ",
    "seawater": "MITSW[0.035]",
}
GLYCOLS = {"propylene_glycol": "MPG", "ethylene_glycol": "MEG"}
SEA_LEVEL_PRESSURE = 101325.0  # Pa
# A fluid with a lower critical temperature, such as air or CO2, is a gas in a collector.
_MAX_GAS_CRITICAL_KELVIN = 310.0
_GAS_RANGE = -70.0, 1000.0  # °C
_LIQUID_PRESSURE = 1e7  # Pa. Above the vapour pressure of every incompressible fluid.

LOOP_PRESSURE = 6e5  # Pa, at which the safety valve of an ordinary solar loop opens.
_LOWER_TABLE_MARGIN = 2.0  # K, for sensor error and the table's resolution.
_UPPER_TABLE_MARGIN = 15.0  # K beyond a fluid's data over which its properties are accepted.
_MAX_REFRIGERANT_BOILING_POINT = 20.0  # °C, at atmospheric pressure.


@dataclass(frozen=True)
class PropertyCurve:
    """A property by °C, extrapolated linearly because manufacturers' tables are often short."""

    temps: Array
    values: Array

    @classmethod
    def from_table(cls, table: dict[float, float]) -> PropertyCurve:
        temps = sorted(table)
        return cls(np.array(temps, float), np.array([table[temp] for temp in temps], float))

    def __call__(self, temp: Values) -> Values:
        x, y = self.temps, self.values
        inside = np.interp(temp, x, y)
        if len(x) == 1:
            return inside + 0 * temp
        below = np.minimum(temp - x[0], 0) * (y[1] - y[0]) / (x[1] - x[0])
        above = np.maximum(temp - x[-1], 0) * (y[-1] - y[-2]) / (x[-1] - x[-2])
        return inside + below + above


@dataclass(frozen=True)
class Liquid:
    """A liquid's density in kg/m³ and heat capacity in J/kg K, or a gas's at one pressure."""

    density: PropertyCurve
    heat_capacity: PropertyCurve


class TransportProperties(NamedTuple):
    """The fluid properties that convection correlations use, in SI units."""

    density: float
    heat_capacity: float
    viscosity: float
    conductivity: float

    @property
    def prandtl(self) -> float:
        return self.viscosity * self.heat_capacity / self.conductivity


def compute_air_pressure(altitude: float) -> float:
    """Return the pressure of the standard atmosphere in Pa, at `altitude` in m."""
    return SEA_LEVEL_PRESSURE * (1 - 2.25577e-5 * altitude) ** 5.25588


def list_real_fluids() -> list[str]:
    """Return the fluids for which CoolProp has an equation of state."""
    from CoolProp.CoolProp import get_global_param_string  # Slow to import, so only on demand.

    return get_global_param_string("FluidsList").split(",")


@cache
def find_real_fluid(name: str) -> str | None:
    """Return CoolProp's canonical name for a pure fluid or alias, ignoring case; else None."""
    from CoolProp.CoolProp import get_fluid_param_string

    pattern = re.escape(name.strip().removeprefix("HEOS::"))
    for fluid in list_real_fluids():
        aliases = f",{fluid},{get_fluid_param_string(fluid, 'aliases')},"
        # An alias may contain commas, as in 1,2-dichloroethane, so CoolProp confirms each match.
        for alias in re.findall(f"(?<=,){pattern}(?=,)", aliases, re.IGNORECASE):
            with suppress(ValueError, RuntimeError):
                return get_fluid_param_string(alias, "name")
    return None


@cache
def resolve_fluid_name(name: str) -> str:
    """Return the CoolProp identifier for `name`, or raise `InputError` if it is unknown."""
    from CoolProp.CoolProp import get_global_param_string

    name = _ALIASES.get(name.casefold().replace(" ", "_"), name)
    unprefixed = name.removeprefix("INCOMP::")
    if real_fluid := find_real_fluid(unprefixed):
        return real_fluid
    base, bracket, fraction = unprefixed.partition("[")
    base, dash, percent = base.partition("-") if base.endswith("%") else (base, "", "")
    for list_key in ("incompressible_list_pure", "incompressible_list_solution"):
        for liquid in get_global_param_string(list_key).split(","):
            if liquid.casefold() == base.casefold():
                return f"INCOMP::{liquid}{dash}{percent}{bracket}{fraction}"
    choices = format_suggestion(name, ["water", "air", *_ALIASES, *GLYCOLS])
    raise InputError(
        f"The fluid {name!r} is unknown. {choices} A glycol needs its mass fraction, as in "
        "{propylene_glycol: 0.4} in a rig, or MPG[0.4]. A CoolProp name also works, and in a rig "
        "so do tables by °C."
    )


@cache
def is_gas(name: str) -> bool:
    """Return whether the fluid `name` is a gas at collector temperatures, at any pressure."""
    from CoolProp.CoolProp import PropsSI

    fluid = resolve_fluid_name(name)
    return not fluid.startswith("INCOMP::") and PropsSI("Tcrit", fluid) < _MAX_GAS_CRITICAL_KELVIN


@cache
def tabulate_fluid_properties(
    name: str, pressure: float = SEA_LEVEL_PRESSURE
) -> tuple[Array, Array]:
    """Return temperatures in °C over a fluid's range, and `TransportProperties` rows for them.

    Parameters
    ----------
    name : CoolProp name or alias
    pressure : Pa; affects gases only
    """
    from CoolProp.CoolProp import PropsSI

    fluid = resolve_fluid_name(name)
    input_error = InputError(
        f"CoolProp has no properties for {name!r}. A solution needs a fraction in CoolProp's "
        "range, as in MEG[0.3] or MEG-30%."
    )
    try:
        min_kelvin, max_kelvin, state = _get_table_range(fluid, pressure)
        kelvin = np.linspace(min_kelvin + 0.01, max_kelvin - 0.01, 200)
        properties = np.asarray(PropsSI(["D", "C", "V", "L"], "T", kelvin, *state, fluid))
        if fluid.startswith("INCOMP::"):
            properties[:, 1] = _compute_fitted_heat_capacity(fluid, kelvin)
    except ValueError:
        raise input_error from None
    is_finite = np.isfinite(properties[:, :2]).all(axis=1)
    if is_finite.sum() < 2:
        raise input_error
    return kelvin[is_finite] - ZERO_CELSIUS, properties[is_finite]


def load_liquid(name: str, pressure: float = SEA_LEVEL_PRESSURE) -> Liquid:
    """Return the density and heat capacity curves of `name`; for a gas, at `pressure` in Pa."""
    temps, properties = tabulate_fluid_properties(name, pressure)
    return Liquid(PropertyCurve(temps, properties[:, 0]), PropertyCurve(temps, properties[:, 1]))


def interpolate_fluid_properties(name: str, temp: float) -> TransportProperties:
    """Return the properties of the fluid `name` at `temp` in °C, clamped to its range."""
    temps, table = tabulate_fluid_properties(name)
    properties = TransportProperties(*(float(np.interp(temp, temps, column)) for column in table.T))
    if not 0 < properties.viscosity * properties.conductivity < np.inf:
        raise InputError(
            f"CoolProp has no viscosity or conductivity for {name!r} at {temp:.0f} °C, and the "
            "heat transfer in a tube needs both. Use a similar fluid."
        )
    return properties


def compute_air_properties(temp: float) -> TransportProperties:
    """Return the properties of air at sea level and `temp` in °C."""
    kelvin = temp + ZERO_CELSIUS
    return TransportProperties(
        density=ATMOSPHERE_1976.density(kelvin, SEA_LEVEL_PRESSURE),
        heat_capacity=1007.0,  # Within 4 % up to 300 °C.
        viscosity=ATMOSPHERE_1976.viscosity(kelvin),
        conductivity=ATMOSPHERE_1976.thermal_conductivity(kelvin),
    )


@cache
def compute_boiling_point(name: str, pressure: float) -> float | None:
    """Return the boiling point of `name` in °C at `pressure` in Pa; None for oils and gases."""
    from CoolProp.CoolProp import PropsSI, get_global_param_string

    fluid = resolve_fluid_name(name)
    if fluid.startswith("INCOMP::"):
        base = fluid.removeprefix("INCOMP::").partition("[")[0].partition("-")[0]
        if base not in get_global_param_string("incompressible_list_solution").split(","):
            return None
        fluid = "Water"  # Aqueous solutions boil within a few K of water.
    if is_gas(fluid) or not PropsSI("ptriple", fluid) < pressure < PropsSI("pcrit", fluid):
        return None
    return PropsSI("T", "P", pressure, "Q", 0, fluid) - ZERO_CELSIUS


def describe_phase_violation(
    name: str,
    min_temp: float,
    max_temp: float,
    pressure: float = LOOP_PRESSURE,
    freezing_margin: float = _LOWER_TABLE_MARGIN,
) -> str:
    """Return why a fluid's tabulated properties are invalid in a range, or "" if they are valid.

    Parameters
    ----------
    name : CoolProp name or alias
    min_temp, max_temp : °C
    pressure : the highest that the loop may have, Pa
    freezing_margin : K below the fluid's data that are accepted
    """
    fluid = resolve_fluid_name(name)
    temps, _ = tabulate_fluid_properties(name)
    table_min, table_max = round(temps[0]), round(temps[-1])
    if is_gas(name):
        if fluid == "Air":
            return ""
        return f"{name} is taken as a gas at atmospheric pressure"
    if min_temp < temps[0] - freezing_margin:
        return f"{name} flows below {table_min} °C, where it is frozen or beyond its data"
    normal_boiling_point = compute_boiling_point(name, SEA_LEVEL_PRESSURE)
    is_refrigerant = (normal_boiling_point or np.inf) < _MAX_REFRIGERANT_BOILING_POINT
    if is_refrigerant and pressure <= LOOP_PRESSURE:
        return (
            f"{name} boils at {normal_boiling_point:.0f} °C at atmospheric pressure, but is "
            "modelled as a pressurized liquid, with no latent heat"
        )
    is_solution = normal_boiling_point is not None and fluid.startswith("INCOMP::")
    # Most solutions' data end at 100 °C, and extrapolate smoothly up to the boiling point.
    if max_temp > temps[-1] + _UPPER_TABLE_MARGIN and not is_solution:
        return (
            f"{name} is beyond the range of its data above {table_max} °C, where it may boil, "
            "decompose or be supercritical"
        )
    boiling_point = compute_boiling_point(name, pressure)
    if boiling_point is not None and max_temp > boiling_point:
        return (
            f"{name} boils above {boiling_point:.0f} °C unless it is under a pressure of more than "
            f"{pressure / BAR:.3g} bar"
        )
    return ""


def describe_design_violation(
    name: str, temps: Sequence[float], pressure: float | None, default_pressure: float
) -> str:
    """Return why a design point has no single-phase result, or "" if it has one.

    Parameters
    ----------
    name : CoolProp name or alias
    temps : the fluid's temperatures, °C
    pressure : the design's `pressure` in bar, if stated
    default_pressure : Pa
    """
    if is_gas(name):
        if pressure is not None and abs(pressure * BAR / SEA_LEVEL_PRESSURE - 1) > 0.02:
            raise InputError(f"{name} is modelled at atmospheric pressure. Remove `pressure`.")
        return ""
    pascals = pressure * BAR if pressure else default_pressure
    reason = describe_phase_violation(name, min(temps), max(temps), pascals, freezing_margin=0.1)
    return reason and f"{reason}, so the point has no result. Check `fluid` and `pressure`"


def _get_table_range(fluid: str, pressure: float) -> tuple[float, float, tuple[str, float]]:
    """Return a table's temperature limits in K, and the second CoolProp input of its states."""
    from CoolProp.CoolProp import PropsSI

    if fluid.startswith("INCOMP::"):
        return PropsSI("Tmin", fluid), PropsSI("Tmax", fluid), ("P", _LIQUID_PRESSURE)
    if is_gas(fluid):
        min_kelvin, max_kelvin = (temp + ZERO_CELSIUS for temp in _GAS_RANGE)
        return max(min_kelvin, PropsSI("Tmin", fluid)), max_kelvin, ("P", pressure)
    # A real liquid is taken as saturated, well below its critical point.
    return PropsSI("Tmin", fluid), 0.93 * PropsSI("Tcrit", fluid), ("Q", 0.0)


def _compute_fitted_heat_capacity(fluid: str, kelvin: Array) -> Array:
    """Return an incompressible fluid's heat capacity in J/kg K, as fitted to its source data.

    CoolProp adds a term to the fit that is linear in pressure and zero at 1 atm. It rejects that
    pressure above the normal boiling point, so extrapolate from two pressures that it accepts.
    """
    from CoolProp.CoolProp import PropsSI

    pressures = _LIQUID_PRESSURE, 2 * _LIQUID_PRESSURE - SEA_LEVEL_PRESSURE
    lower, upper = (PropsSI("C", "T", kelvin, "P", pressure, fluid) for pressure in pressures)
    with np.errstate(invalid="ignore"):  # Both are infinite below a solution's freezing point.
        return np.asarray(2 * lower - upper)
