"""Design-point sizing of a solar organic Rankine cycle (ORC) and its collector field."""

from collections.abc import Callable
from dataclasses import asdict

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from collectorlab.errors import InputError
from collectorlab.physics.collector import Rating
from collectorlab.physics.common import BAR, ZERO_CELSIUS, Values
from collectorlab.physics.rankine import (
    CycleDesign,
    create_fluid_state,
    solve_cycle,
    solve_cycle_states,
)
from collectorlab.weather.year import Weather

__all__ = [
    "compute_min_return_temperature",
    "fit_efficiency_curve",
    "select_sunniest_days",
    "size_field",
    "solve_expander_efficiency",
    "tabulate_cycle_states",
    "trace_cycle",
]


def fit_efficiency_curve(points: pd.DataFrame) -> dict[str, float]:
    """Fit η = η0 − a1·ΔT/G − a2·ΔT²/G to steady test points, by ordinary least squares.

    Parameters
    ----------
    points
        `poa_global` in W/m², `temp_excess` in K, and `efficiency` as a fraction.

    Returns
    -------
    dict
        `eta0`, `a1` in W/m²K and `a2` in W/m²K², on the area to which `efficiency` refers.
    """
    rating = Rating.from_points(
        points["poa_global"], points["temp_excess"], points["efficiency"], area=1
    )
    return {name: value for name, value in asdict(rating).items() if name != "area"}


def select_sunniest_days(weather: Weather, tilt: float) -> pd.DataFrame:
    """Select the day with the most horizontal irradiation in January, April, July and October.

    Parameters
    ----------
    weather
        A year from `read_weather`.
    tilt
        Of a plane that faces the equator, in degrees.

    Returns
    -------
    DataFrame
        Those days' hourly weather, with `poa_global` in W/m², `day` and `hour_of_day`.
    """
    _, direct, diffuse = weather.transpose_to_plane(tilt, 180 if weather.site.latitude >= 0 else 0)
    hours = weather.table.assign(poa_global=direct + diffuse, day=weather.table.index.normalize())
    daily_ghi = hours.groupby("day")["ghi"].sum()
    days = daily_ghi.groupby(daily_ghi.index.month).idxmax()[[1, 4, 7, 10]]
    hours = hours[hours["day"].isin(days)]
    return hours.assign(day=hours["day"].dt.strftime("%d %B"), hour_of_day=hours.index.hour + 0.5)


def tabulate_cycle_states(
    fluid: str,
    evaporation: float,
    condensation: float,
    expander: float = 1.0,
    pump: float = 1.0,
    superheat: float = 0.0,
    recuperator: float = 0.0,
) -> pd.DataFrame:
    """Tabulate the state points of a subcritical Rankine cycle without pressure drops.

    Parameters
    ----------
    fluid
        A CoolProp name.
    evaporation, condensation
        The saturation temperatures, in °C.
    expander, pump
        Isentropic efficiencies, as fractions.
    superheat
        K above `evaporation` at the expander's inlet.
    recuperator
        The recuperator's effectiveness, from 0 (none) to 1.

    Returns
    -------
    DataFrame
        `location`, `temperature` in °C, `pressure_bar`, `Enthalpy (kJ/kg)` and
        `Entropy (kJ/kg K)`, for the states 1, 2, 2r, 3, 4 and 4r. Without a recuperator, 2r
        equals 2 and 4r equals 4.
    """
    import CoolProp as cp  # Slow to import, so only on demand.

    design = CycleDesign(evaporation, condensation, expander, pump, superheat, recuperator)
    # `solve_cycle` validates the arguments.
    solve_cycle(fluid, **design._asdict())
    properties = create_fluid_state(fluid)
    cycle = solve_cycle_states(properties, design)
    low, high = cycle.pressure_low, cycle.pressure_high
    recovered_heat = cycle.h_preheated - cycle.h_pumped
    state_points = {
        "1": ("Pump inlet", cycle.h_condensed, low),
        "2": ("Pump outlet", cycle.h_pumped, high),
        "2r": ("Evaporator inlet", cycle.h_preheated, high),
        "3": ("Expander inlet", cycle.h_evaporated, high),
        "4": ("Expander outlet", cycle.h_exhaust, low),
        "4r": ("Condenser inlet", cycle.h_exhaust - recovered_heat, low),
    }
    rows = []
    for location, enthalpy, pressure in state_points.values():
        properties.update(cp.HmassP_INPUTS, enthalpy, pressure)
        temperature, entropy = properties.T() - ZERO_CELSIUS, properties.smass()
        rows.append([location, temperature, pressure / BAR, enthalpy / 1000, entropy / 1000])
    columns = ["location", "temperature", "pressure_bar", "Enthalpy (kJ/kg)", "Entropy (kJ/kg K)"]
    return pd.DataFrame(rows, pd.Index(list(state_points), name="state"), columns)


def trace_cycle(fluid: str, states: pd.DataFrame) -> pd.DataFrame:
    """Trace a fluid's saturation line and a cycle's path on the temperature-entropy plane.

    Parameters
    ----------
    fluid
        A CoolProp name.
    states
        The state points from `tabulate_cycle_states`.

    Returns
    -------
    DataFrame
        `line` ("Saturation" or "Cycle"), `Entropy (kJ/kg K)` and `temperature` in °C.
    """
    import CoolProp as cp

    properties = create_fluid_state(fluid)

    def compute_point(line: str, *inputs: float) -> tuple[str, float, float]:
        properties.update(*inputs)
        return line, properties.smass() / 1000, properties.T() - ZERO_CELSIUS

    min_kelvin = max(states["temperature"].min() + ZERO_CELSIUS - 25, properties.Tmin())
    # Sample more densely near the critical point, where the curvature is highest.
    margins = np.linspace((properties.T_critical() - min_kelvin) ** 0.5, 0.3, 50) ** 2
    kelvins = properties.T_critical() - margins
    dome = [compute_point("Saturation", cp.QT_INPUTS, 0, kelvin) for kelvin in kelvins]
    dome += [compute_point("Saturation", cp.QT_INPUTS, 1, kelvin) for kelvin in kelvins[::-1]]
    enthalpies, pressures = 1000 * states["Enthalpy (kJ/kg)"], BAR * states["pressure_bar"]
    path = [
        compute_point("Cycle", cp.HmassP_INPUTS, enthalpy, pressures[start])
        for start, end in [("2", "3"), ("4", "1")]
        for enthalpy in np.linspace(enthalpies[start], enthalpies[end], 150)
    ]
    columns = ["line", "Entropy (kJ/kg K)", "temperature"]
    return pd.DataFrame([*dome, *path, path[0]], columns=columns)


def solve_expander_efficiency(compute_efficiency: Callable[[float], float], target: float) -> float:
    """Solve for the expander's isentropic efficiency at which a cycle reaches a target.

    Parameters
    ----------
    compute_efficiency
        Returns the cycle's efficiency for an isentropic efficiency of the expander.
    target
        The cycle's efficiency, as a fraction.

    Returns
    -------
    float
        The isentropic efficiency, or NaN if even an isentropic expander falls short.
    """
    if compute_efficiency(1.0) < target:
        return np.nan
    return brentq(lambda expander: compute_efficiency(expander) - target, 1e-6, 1, xtol=1e-8)


def compute_min_return_temperature(
    fluid: str, evaporation: float, condensation: float, temp_supply: float
) -> float:
    """Compute the coldest water that a simple cycle's counterflow evaporator can return.

    With no pinch, the water supplies the latent heat while it cools to `evaporation`. That sets
    its minimum flow, which preheating the liquid then cools further.

    Parameters
    ----------
    fluid
        A CoolProp name.
    evaporation, condensation
        The saturation temperatures, in °C.
    temp_supply
        The temperature of the water that enters the evaporator, in °C.

    Returns
    -------
    float
        The return temperature, in °C.
    """
    import CoolProp as cp

    if temp_supply < evaporation:
        raise InputError(f"Water at {temp_supply:g} °C cannot evaporate at {evaporation:g} °C.")
    properties, enthalpies = create_fluid_state(fluid), []
    for quality, temperature in [(0, condensation), (0, evaporation), (1, evaporation)]:
        properties.update(cp.QT_INPUTS, quality, temperature + ZERO_CELSIUS)
        enthalpies.append(properties.hmass())
    sensible_heat, latent_heat = np.diff(enthalpies)
    cooling = (temp_supply - evaporation) * sensible_heat / latent_heat
    return float(max(evaporation - cooling, condensation))


def size_field(heat_demand: Values, panel_power: Values) -> Values:
    """Compute the smallest whole number of panels that meets a heat demand.

    Parameters
    ----------
    heat_demand
        The thermal power that the field must supply, in W.
    panel_power
        The thermal power of one panel, in W.

    Returns
    -------
    float or ndarray
        The number of panels, or NaN where `panel_power` is not positive.
    """
    if not np.all(np.asarray(heat_demand) > 0):
        raise InputError("The pump work exceeds the expander work. Raise `expander` or `pump`.")
    return np.ceil(heat_demand / np.where(np.asarray(panel_power) > 0, panel_power, np.nan))
