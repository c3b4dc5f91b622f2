"""A subcritical organic Rankine cycle on CoolProp's real fluids."""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from collectorlab.errors import Diagnostic, InputError, format_suggestion, get_messages
from collectorlab.physics.common import BAR, ZERO_CELSIUS, Array, Values
from collectorlab.physics.fluids import find_real_fluid, list_real_fluids

_CRITICAL_MARGIN = 2.0  # K. Closer to the critical point, the vapour's state is ill-conditioned.
_MIN_DRY_QUALITY = 0.998  # A quality above this is within the error of the equations of state.
_DOME_POINT_COUNT = 60


@dataclass(frozen=True)
class Cycle:
    """A solved cycle. Each quantity is a scalar, or an array in the shape of the inputs.

    Attributes
    ----------
    efficiency
        `work` over `heat_in`.
    pressure_high, pressure_low, pressure_ratio
        The pressures in bar at the inlets of the expander and the condenser, and their ratio.
    work, pump_work, heat_in
        In J/kg. `work` is electric, and net of `pump_work`.
    exhaust_quality
        The vapour quality at the expander's outlet, which is 1 if it is dry.
    temp_source, temp_sink
        The minimum source temperature and the maximum sink temperature, in °C.
    warnings, diagnostics
        Design problems, such as a wet expansion: as messages, and as `Diagnostic`s with codes.
    """

    efficiency: Values
    pressure_high: Values
    pressure_low: Values
    pressure_ratio: Values
    work: Values
    heat_in: Values
    exhaust_quality: Values
    temp_source: Values
    temp_sink: Values
    diagnostics: list[Diagnostic]
    pump_work: Values = 0.0

    @property
    def warnings(self) -> list[str]:
        return get_messages(self.diagnostics)

    def as_dict(self) -> dict[str, Any]:
        """Return the attributes by name, with each diagnostic as a dict."""
        diagnostics = [diagnostic.as_dict() for diagnostic in self.diagnostics]
        return vars(self) | {"warnings": self.warnings, "diagnostics": diagnostics}


class CycleDesign(NamedTuple):
    """The arguments of `solve_cycle`: scalars, or arrays of one shape."""

    evaporation: Values
    condensation: Values
    expander: Values
    pump: Values
    superheat: Values = 0.0
    recuperator: Values = 0.0
    pinch: Values = 0.0
    max_pressure_ratio: Values = np.inf
    generator: Values = 1.0
    motor: Values = 1.0
    subcooling: Values = 0.0
    evaporator_drop: Values = 0.0
    condenser_drop: Values = 0.0


class CycleStates(NamedTuple):
    """Pressures in Pa, and specific enthalpies in J/kg in flow order."""

    pressure_high: Values  # At the expander's inlet.
    pressure_low: Values  # At the condenser's inlet.
    h_condensed: Values
    h_pumped: Values
    h_preheated: Values
    h_evaporated: Values
    entropy: Values  # J/kg K, at the expander's inlet.
    h_exhaust: Values
    quality: Values


class _InfeasibleCycleError(ValueError):
    """An infeasible cycle. Unlike CoolProp's errors, its message is shown to the user."""


def solve_cycle(
    fluid: str,
    evaporation: ArrayLike,
    condensation: ArrayLike,
    expander: ArrayLike = 1.0,
    pump: ArrayLike = 1.0,
    *,
    superheat: ArrayLike = 0.0,
    recuperator: ArrayLike = 0.0,
    pinch: ArrayLike = 0.0,
    max_pressure_ratio: ArrayLike = np.inf,
    generator: ArrayLike = 1.0,
    motor: ArrayLike = 1.0,
    subcooling: ArrayLike = 0.0,
    evaporator_drop: ArrayLike = 0.0,
    condenser_drop: ArrayLike = 0.0,
) -> Cycle:
    """Solve a subcritical Rankine cycle, broadcasting over array arguments.

    Parameters
    ----------
    fluid
        A CoolProp name, such as `R245fa`.
    evaporation, condensation
        The saturation temperatures in °C at the outlets of the evaporator and the condenser.
    expander, pump
        Isentropic efficiencies, as fractions.
    superheat
        K above `evaporation` at the expander's inlet.
    recuperator
        The recuperator's effectiveness, as a fraction of the maximum possible heat transfer.
    pinch
        K between the cycle and its source and sink. It sets `temp_source` and `temp_sink`.
    max_pressure_ratio
        The expander's limit. The remaining pressure is throttled downstream of it.
    generator, motor
        The electric efficiencies of the generator and the pump's motor, as fractions.
    subcooling
        K below `condensation` at which the liquid leaves the condenser.
    evaporator_drop, condenser_drop
        Each heat exchanger's pressure drop, as a fraction of its inlet pressure. The first raises
        the pump's outlet pressure, and the second the expander's.

    Returns
    -------
    Cycle
        The efficiency, the pressures, and the specific work and heat.
    """
    arguments = CycleDesign(
        evaporation=evaporation,
        condensation=condensation,
        expander=expander,
        pump=pump,
        superheat=superheat,
        recuperator=recuperator,
        pinch=pinch,
        max_pressure_ratio=max_pressure_ratio,
        generator=generator,
        motor=motor,
        subcooling=subcooling,
        evaporator_drop=evaporator_drop,
        condenser_drop=condenser_drop,
    )
    design = CycleDesign._make(
        np.broadcast_arrays(*(np.asarray(value, float) for value in arguments))
    )
    state = create_fluid_state(fluid)
    _check_design(state, design)
    states = solve_cycle_state_arrays(state, design)
    generated = (states.h_evaporated - states.h_exhaust) * design.generator
    pump_work = (states.h_pumped - states.h_condensed) / design.motor
    work = generated - pump_work
    heat_in = states.h_evaporated - states.h_preheated
    return Cycle(
        efficiency=work / heat_in,
        pressure_high=states.pressure_high / BAR,
        pressure_low=states.pressure_low / BAR,
        pressure_ratio=states.pressure_high / states.pressure_low,
        work=work,
        heat_in=heat_in,
        exhaust_quality=states.quality,
        temp_source=design.evaporation + design.superheat + design.pinch,
        temp_sink=design.condensation - design.subcooling - design.pinch,
        diagnostics=_diagnose_design(state, design, states, work),
        pump_work=pump_work,
    )


def create_fluid_state(name: str) -> Any:
    """Return a new CoolProp `AbstractState` for the working fluid `name`."""
    from CoolProp import AbstractState  # Slow to import, so only on demand.

    return AbstractState("HEOS", _resolve_working_fluid(name))


def solve_cycle_state_arrays(state: Any, design: CycleDesign) -> CycleStates:
    """Apply `solve_cycle_states` to each element of `design`; return arrays of its shape."""
    shape = design.evaporation.shape
    results = np.empty((len(CycleStates._fields), *shape))
    for index in np.ndindex(shape):
        results[:, *index] = solve_cycle_states(
            state, CycleDesign._make(values[index] for values in design)
        )
    return CycleStates._make(results)


def solve_cycle_states(state: Any, design: CycleDesign) -> CycleStates:
    """Return the state points of a scalar `design`, or raise `InputError` with the cause.

    `state` is from `create_fluid_state`, and is overwritten.
    """
    try:
        return _compute_cycle_states(state, design)
    except _InfeasibleCycleError as error:
        reason = str(error)
    except ValueError:  # CoolProp's message describes its solver, not the input.
        reason = _describe_nearest_limit(state, design)
    raise InputError(
        f"{state.name()} has no valid state in the cycle between {design.evaporation:g} and "
        f"{design.condensation:g} °C: {reason}."
    )


def compute_carnot_efficiency(temp_hot: Values, temp_cold: Values) -> Values:
    """Return the Carnot efficiency 1 − T_cold/T_hot, for `temp_hot` and `temp_cold` in °C."""
    return 1 - (temp_cold + ZERO_CELSIUS) / (temp_hot + ZERO_CELSIUS)


def _check_design(state: Any, design: CycleDesign) -> None:
    def require(key: str, is_valid: Values, requirement: str) -> None:
        if not np.all(is_valid):
            value = np.ravel(getattr(design, key))[np.argmin(is_valid)]
            raise InputError(f"{key} is {value:g}, and must be {requirement}.")

    for key, values in design._asdict().items():
        if key != "max_pressure_ratio":  # Infinite if there is no limit.
            require(key, np.isfinite(values), "a number")
    for key in ("expander", "pump", "generator", "motor"):
        efficiency = getattr(design, key)
        require(key, (efficiency > 0) & (efficiency <= 1), "above 0 and at most 1")
    require("recuperator", (design.recuperator >= 0) & (design.recuperator <= 1), "from 0 to 1")
    for key in ("superheat", "subcooling", "pinch"):
        require(key, getattr(design, key) >= 0, "0 or more")
    for key in ("evaporator_drop", "condenser_drop"):
        drop = getattr(design, key)
        require(key, (drop >= 0) & (drop < 1), "a fraction of the inlet pressure, in [0, 1)")
    require("max_pressure_ratio", design.max_pressure_ratio > 1, "above 1")

    name = state.name()
    critical_temp = state.T_critical() - ZERO_CELSIUS
    min_temp, max_temp = state.Tmin() - ZERO_CELSIUS, state.Tmax() - ZERO_CELSIUS
    require(
        "evaporation",
        design.evaporation < critical_temp,
        f"below {critical_temp:.1f} °C, above which {name} is supercritical",
    )
    require(
        "condensation",
        design.condensation > min_temp,
        f"above {min_temp:.1f} °C, where {name} freezes",
    )
    require(
        "subcooling",
        design.condensation - design.subcooling > min_temp,
        f"so small that {name} stays above {min_temp:.1f} °C, where it freezes",
    )
    require("condensation", design.condensation < design.evaporation, "below the evaporation")
    require(
        "superheat",
        design.evaporation + design.superheat <= max_temp,
        f"so small that {name} stays below {max_temp:.0f} °C, where its data ends",
    )


def _diagnose_design(
    state: Any, design: CycleDesign, states: CycleStates, work: Values
) -> list[Diagnostic]:
    messages = {}
    if np.any(states.quality < 1):
        messages["wet_exhaust"] = (
            f"The exhaust is wet (minimum quality {np.min(states.quality):.3f}), and droplets "
            "erode an expander. Add `superheat`, or use a drier fluid."
        )
    elif (quality := _compute_min_quality(state.name(), design, states)) < _MIN_DRY_QUALITY:
        messages["wet_expansion"] = (
            f"The exhaust is dry, but the expansion is partly wet (minimum quality {quality:.3f}), "
            "and droplets erode an expander. Add `superheat`, or lower `evaporation`."
        )
    critical_temp = state.T_critical() - ZERO_CELSIUS
    if np.any(design.evaporation > critical_temp - _CRITICAL_MARGIN):
        messages["near_critical_point"] = (
            f"The evaporation is within {_CRITICAL_MARGIN:g} K of the critical point of "
            f"{state.name()}, {critical_temp:.1f} °C, where the result is uncertain."
        )
    if np.any((design.recuperator > 0) & (states.h_preheated == states.h_pumped)):
        messages["recuperator_inactive"] = (
            "The exhaust is no warmer than the pump's outlet, so the recuperator transfers no heat."
        )
    if np.any(states.pressure_high / states.pressure_low > design.max_pressure_ratio):
        messages["pressure_ratio_throttled"] = (
            "The pressure ratio exceeds `max_pressure_ratio`, so the excess is throttled."
        )
    if np.any(work <= 0):
        messages["no_net_work"] = "The pump consumes more work than the expander delivers."
    return [Diagnostic(code, message) for code, message in messages.items()]


def _resolve_working_fluid(name: str) -> str:
    if fluid := find_real_fluid(name):
        return fluid
    if _is_mixture(name):
        raise InputError(
            f"The working fluid {name!r} is a mixture. Its temperature glides as it evaporates and "
            "condenses, and the cycle model needs one saturation temperature for each. Use a pure "
            "fluid, or a near-azeotropic blend that CoolProp treats as one: R410A, R404A or R507A."
        )
    choices = format_suggestion(
        name, ["Isobutane", "R245fa", "R1233zd(E)", *list_real_fluids()], max_count=3
    )
    raise InputError(f"The working fluid {name!r} is unknown to CoolProp. {choices}")


def _is_mixture(name: str) -> bool:
    """Return whether `name` is a predefined CoolProp mixture, or lists several pure fluids."""
    from CoolProp.CoolProp import get_global_param_string

    name = name.strip().removeprefix("HEOS::").casefold()
    predefined = get_global_param_string("predefined_mixtures").casefold().split(",")
    components = re.split("[&/+]", re.sub(r"\[.*?\]", "", name))
    is_composed = len(components) > 1 and all(map(find_real_fluid, components))
    return is_composed or f"{name.removesuffix('.mix').replace('-', '')}.mix" in predefined


def _describe_nearest_limit(state: Any, design: CycleDesign) -> str:
    critical_temp, min_temp = state.T_critical() - ZERO_CELSIUS, state.Tmin() - ZERO_CELSIUS
    if critical_temp - design.evaporation < design.condensation - min_temp:
        return f"it is too near its critical point, {critical_temp:.1f} °C. Lower `evaporation`"
    return f"it is too near its triple point, {min_temp:.1f} °C. Raise `condensation`"


def _compute_enthalpy(state: Any, pressure: float, kelvin: float, is_gas: bool) -> float:
    import CoolProp as cp

    state.specify_phase(cp.iphase_gas if is_gas else cp.iphase_liquid)
    try:
        state.update(cp.PT_INPUTS, pressure, kelvin)
        return state.hmass()
    finally:
        state.unspecify_phase()


def _compute_cycle_states(state: Any, design: CycleDesign) -> CycleStates:
    import CoolProp as cp

    evaporation_kelvin = design.evaporation + ZERO_CELSIUS
    state.update(cp.QT_INPUTS, 0, design.condensation + ZERO_CELSIUS)
    suction, h_liquid = state.p(), state.hmass()
    if design.subcooling > 0:
        subcooled_kelvin = design.condensation - design.subcooling + ZERO_CELSIUS
        _compute_enthalpy(state, suction, subcooled_kelvin, is_gas=False)
    h_condensed, liquid_entropy = state.hmass(), state.smass()
    low = suction / (1 - design.condenser_drop)
    if design.condenser_drop > 0:
        state.update(cp.PQ_INPUTS, low, 0)
        h_liquid = state.hmass()
    state.update(cp.PQ_INPUTS, low, 1)
    h_dew, dew_point = state.hmass(), state.T()
    state.update(cp.QT_INPUTS, 1, evaporation_kelvin)
    high, h_evaporated = state.p(), state.hmass()
    if high <= low:
        cause = "the condenser's pressure drop" if high > suction else "its temperature glide"
        raise _InfeasibleCycleError(f"{cause} leaves no pressure to expand")
    delivery = high / (1 - design.evaporator_drop)
    if design.superheat > 0:
        h_evaporated = _compute_enthalpy(
            state, high, evaporation_kelvin + design.superheat, is_gas=True
        )
    entropy = state.smass()
    state.update(cp.PSmass_INPUTS, max(low, high / design.max_pressure_ratio), entropy)
    h_exhaust = h_evaporated - design.expander * (h_evaporated - state.hmass())
    state.update(cp.PSmass_INPUTS, delivery, liquid_entropy)
    h_pumped = h_condensed + (state.hmass() - h_condensed) / design.pump
    if h_pumped >= h_evaporated:
        raise _InfeasibleCycleError("the pump's losses alone would evaporate it")
    recovered = 0.0
    if design.recuperator > 0 and h_exhaust > h_dew:
        state.update(cp.HmassP_INPUTS, h_pumped, delivery)
        cold = max(state.T(), dew_point)
        state.update(cp.HmassP_INPUTS, h_exhaust, low)
        if (hot := state.T()) > cold:
            hot_side_limit = h_exhaust - _compute_enthalpy(state, low, cold, is_gas=True)
            is_vapour = hot > evaporation_kelvin  # The fluid boils after the evaporator's drop.
            pressure = high if is_vapour else delivery
            cold_side_limit = _compute_enthalpy(state, pressure, hot, is_gas=is_vapour) - h_pumped
            recovered = design.recuperator * min(hot_side_limit, cold_side_limit)
    return CycleStates(
        pressure_high=high,
        pressure_low=low,
        h_condensed=h_condensed,
        h_pumped=h_pumped,
        h_preheated=h_pumped + recovered,
        h_evaporated=h_evaporated,
        entropy=entropy,
        h_exhaust=h_exhaust,
        quality=min((h_exhaust - h_liquid) / (h_dew - h_liquid), 1.0),
    )


@cache
def _tabulate_saturation_dome(fluid: str) -> Array:
    """Return rows of pressure, kelvin, the enthalpies of liquid and vapour, and vapour entropy."""
    import CoolProp as cp

    state, rows = create_fluid_state(fluid), []
    critical_kelvin = state.T_critical()
    # Sample more densely near the critical point, where the curvature is highest.
    margins = np.linspace(0.1, (critical_kelvin - state.Tmin()) ** 0.5, _DOME_POINT_COUNT) ** 2
    for kelvin in critical_kelvin - margins:
        with suppress(ValueError):  # The solver fails at a few points of some fluids.
            state.update(cp.QT_INPUTS, 0, kelvin)
            h_liquid = state.hmass()
            state.update(cp.QT_INPUTS, 1, kelvin)
            rows.append([state.p(), kelvin, h_liquid, state.hmass(), state.smass()])
    return np.array(rows)


def _compute_min_quality(fluid: str, design: CycleDesign, states: CycleStates) -> float:
    """Return the minimum vapour quality along the expansion, at constant efficiency."""
    # The dome's points are on axis 0, followed by the design's axes.
    dome = _tabulate_saturation_dome(fluid).T.reshape(5, -1, *(1 for _ in design.evaporation.shape))
    pressure, kelvin, h_liquid, h_vapour, s_vapour = dome
    outlet = np.maximum(states.pressure_low, states.pressure_high / design.max_pressure_ratio)
    is_wet = (pressure < states.pressure_high) & (pressure > outlet) & (states.entropy < s_vapour)
    h_isentropic = h_vapour - kelvin * (s_vapour - states.entropy)
    enthalpy = states.h_evaporated - design.expander * (states.h_evaporated - h_isentropic)
    return float(np.min((enthalpy - h_liquid) / (h_vapour - h_liquid), where=is_wet, initial=1))
