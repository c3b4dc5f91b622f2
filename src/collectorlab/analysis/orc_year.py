"""Design studies of a solar organic Rankine cycle (ORC) plant, by annual simulation."""

import json
from collections.abc import Callable, Mapping, Sequence
from hashlib import sha256
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
from pvlib import iam, inverter, pvsystem
from pvlib.temperature import pvsyst_cell

from collectorlab.errors import InputError
from collectorlab.schemas.system import CycleSpec, System
from collectorlab.simulation.annual import Year, simulate
from collectorlab.simulation.collector_field import compute_field_irradiance, load_system_rating
from collectorlab.simulation.engine import solve_design_cycle, tabulate_part_load
from collectorlab.weather.year import Weather

__all__ = [
    "apply_prices",
    "change_set_temperature",
    "compute_design_point",
    "read_stored_years",
    "simulate_photovoltaics",
    "simulate_variants",
    "sweep_designs",
    "tabulate_energy_balance",
    "tabulate_part_load",
]

_DESIGN_IRRADIANCE = 1000.0  # W/m², as beam at normal incidence.
_DESIGN_TEMP_AIR = 20.0  # °C
_ENERGY_TOTALS = ("electricity", "electricity_gross", "heat_delivered", "best_day")
_COST_COLUMNS = {"investment": "investment_usd", "lcoe": "cost_usd_kwh"}
_PV_TEMPERATURE_COEFFICIENT = -0.0037  # 1/K
# The keys of a system that do not affect its energies in a given weather.
_UNSIMULATED_KEYS = {"name", "weather", "economics", "uncertainty"}


def _get_cycle(system: System) -> CycleSpec:
    if system.cycle is None:
        raise InputError(f"The analysis needs a `system` with a `cycle`; {system.name!r} has none.")
    return system.cycle


def change_set_temperature(system: System, temperature: float) -> System:
    """Change a system's set temperature, and shift its tank's limit by the same amount.

    Parameters
    ----------
    system
        A system from `load_system`.
    temperature
        The new set temperature of the collector loop, in °C.

    Returns
    -------
    System
        The changed copy.
    """
    max_temperature = temperature + system.tank.max_temperature - system.loop.set_temperature
    return system.changed(
        loop={"set_temperature": temperature}, tank={"max_temperature": max_temperature}
    )


def compute_design_point(system: System) -> dict[str, float]:
    """Compute a plant's steady state at its set temperature, in 1000 W/m² and air of 20 °C.

    Parameters
    ----------
    system
        A system with a cycle.

    Returns
    -------
    dict
        `collector_percent`, `cycle_percent` and their product `overall_percent`; the field's
        thermal power `field_heat_w`; the pressures `evaporator_bar` and `condenser_bar`; and the
        vapour's `exhaust_quality`. The cycle's efficiency is net of its feed pump only.
    """
    temperature = system.loop.set_temperature
    cycle = solve_design_cycle(_get_cycle(system), temperature)
    if not cycle.efficiency > 0:
        raise InputError(f"At {temperature:g} °C the expander gives less than the feed pump uses.")
    rating = load_system_rating(system)[0]
    gain = rating.compute_gain(1, _DESIGN_IRRADIANCE, 0)
    heat_flux = max(float(gain - rating.compute_loss(temperature - _DESIGN_TEMP_AIR)), 0.0)
    collector_percent = 100 * heat_flux / _DESIGN_IRRADIANCE
    return {
        "collector_percent": collector_percent,
        "cycle_percent": 100 * float(cycle.efficiency),
        "overall_percent": collector_percent * float(cycle.efficiency),
        "field_heat_w": heat_flux * system.collector.rated_area,
        "evaporator_bar": float(cycle.pressure_high),
        "condenser_bar": float(cycle.pressure_low),
        "exhaust_quality": float(cycle.exhaust_quality),
    }


def _simulate_design(system: System, weather: Weather) -> dict[str, float]:
    design_point, field = compute_design_point(system), system.collector
    totals = simulate(system, weather).totals
    return {
        "tubes": field.count * field.tubes,
        "roof_m2": field.roof_area,
        "tank_l": system.tank.volume,
        "set_temperature_c": system.loop.set_temperature,
        "rated_power_w": _get_cycle(system).power,
        **design_point,
        **{f"{name}_kwh": totals[name] for name in _ENERGY_TOTALS},
        "irradiation_kwh_m2": totals["irradiation"],
        "starts": totals["starts"],
        **{column: totals[name] for name, column in _COST_COLUMNS.items() if name in totals},
    }


def simulate_variants(systems: Mapping[str, System], weather: Weather) -> pd.DataFrame:
    """Simulate a year of each named plant.

    Parameters
    ----------
    systems
        Systems with a cycle, by name.
    weather
        A weather year from `read_weather`.

    Returns
    -------
    DataFrame
        A row for each `plant`. The design is in `tubes`, `roof_m2`, `tank_l`, `set_temperature_c`,
        `rated_power_w` and the keys of `compute_design_point`. The year is in the net
        `electricity_kwh`, `electricity_gross_kwh`, `heat_delivered_kwh`, `best_day_kwh`,
        `irradiation_kwh_m2` and the cycle's `starts`. A system with `economics` also has
        `investment_usd` and its levelized cost of electricity, `cost_usd_kwh`.
    """
    rows = [_simulate_design(system, weather) for system in systems.values()]
    return pd.DataFrame(rows, pd.Index(list(systems), name="plant"))


def sweep_designs(
    build_design: Callable[..., System], grid: Mapping[str, Sequence[Any]], weather: Weather
) -> pd.DataFrame:
    """Simulate a year for each combination of design variables (a full factorial sweep).

    Parameters
    ----------
    build_design
        Returns the system for one value of each variable, passed in the order of `grid`.
    grid
        The values of each design variable, by name.
    weather
        A weather year from `read_weather`.

    Returns
    -------
    DataFrame
        A row for each combination, with its variables and the columns of `simulate_variants`. An
        infeasible design, such as a supercritical cycle, has NaN results and the reason in `error`.
        If all are infeasible, `InputError` is raised.
    """
    if empty_names := [name for name, values in grid.items() if not len(values)]:
        raise InputError(f"The sweep has no value for `{empty_names[0]}`.")
    rows = []
    for values in product(*grid.values()):
        row = dict(zip(grid, values, strict=True))
        try:
            rows.append(row | _simulate_design(build_design(*values), weather) | {"error": ""})
        except InputError as error:
            rows.append(row | {"error": str(error)})
    if all(row["error"] for row in rows):
        raise InputError(f"No design of the sweep is feasible. {rows[0]['error']}")
    return pd.DataFrame(rows)


def apply_prices(system: System, prices: Mapping[str, float]) -> System:
    """Set a system's `economics` from the price parameters of the chapter `solar_orc_year`.

    Parameters
    ----------
    system
        A system from `load_system`.
    prices
        `tube_price` ($), `tank_price` ($/L), `cycle_price` ($/W), `installation_price` ($),
        `heat_value` ($/kWh), the service life `years`, and the annual fractions `interest` and
        `upkeep`. Other keys are ignored.

    Returns
    -------
    System
        The changed copy.
    """
    field = system.collector
    economics = {
        "collector_price": prices["tube_price"] * field.count * field.tubes / field.rated_area,
        **{key: prices[key] for key in ("tank_price", "cycle_price", "installation_price")},
        "heat_price": prices["heat_value"],
        "discount_rate": prices["interest"],
        "lifetime": prices["years"],
        "maintenance": prices["upkeep"],
    }
    return system.changed(economics=economics)


def simulate_photovoltaics(
    system: System, weather: Weather, efficiency: float, price: float
) -> pd.Series:
    """Simulate a year of photovoltaic modules in place of a system's collectors, by PVWatts.

    Parameters
    ----------
    system
        The system that gives the roof area, orientation, tracking, shading and `economics`.
    weather
        A weather year from `read_weather`.
    efficiency
        The modules' efficiency, as a fraction.
    price
        The installed price in $ per W of peak power.

    Returns
    -------
    Series
        `roof_m2`, the annual AC yield `electricity_kwh`, `investment_usd` and `cost_usd_kwh`.
    """
    if system.economics is None:
        raise InputError(f"The comparison needs `economics`; {system.name!r} has none.")
    poa = compute_field_irradiance(weather, system.collector, system.site.horizon)
    peak_power = system.collector.roof_area * efficiency  # kW, at 1 kW/m²
    dc_power = pvsystem.pvwatts_dc(
        poa.direct * iam.physical(poa.aoi) + poa.diffuse,
        pvsyst_cell(poa.direct + poa.diffuse, weather.temp_air),
        peak_power * (1 - pvsystem.pvwatts_losses() / 100),
        _PV_TEMPERATURE_COEFFICIENT,
    )
    electricity = inverter.pvwatts(dc_power, peak_power).sum()
    investment = 1000 * peak_power * price
    return pd.Series(
        {
            "roof_m2": system.collector.roof_area,
            "electricity_kwh": electricity,
            "investment_usd": investment,
            "cost_usd_kwh": system.economics.fixed_charge_rate * investment / electricity,
        }
    )


def tabulate_energy_balance(system: System, year: Year) -> pd.DataFrame:
    """Split a year's irradiation on the collectors into losses and end uses.

    Parameters
    ----------
    system
        A system with a cycle.
    year
        The result of `simulate` for that system.

    Returns
    -------
    DataFrame
        Each `flow` and its `energy_kwh`. They sum to the irradiation on the collectors' area.
    """
    totals = year.totals
    irradiation = totals["irradiation"] * system.collector.rated_area
    exhaust_heat = totals["heat_to_cycle"] - totals["generated"]
    flows = {
        "Optical loss": irradiation - totals["optical_gain"],
        "Collector heat loss": totals["optical_gain"] - totals["heat_collected"],
        "Pipe and tank loss, and storage": totals["heat_lost"] + totals["heat_stored"],
        "Rejected by the cycle": exhaust_heat - totals["heat_recovered"],
        "Heat for the loads": totals["heat_delivered"],
        "Loop pump and condenser": totals["pump_use"] + totals["condenser_use"],
        "Net electricity": totals["electricity"],
    }
    return pd.DataFrame({"flow": list(flows), "energy_kwh": list(flows.values())})


def compute_fingerprint(system: System) -> str:
    """Return a digest of a system's settings, and of the machine, fit and profile that it names."""
    settings = system.model_dump(mode="json", exclude_defaults=True, exclude=_UNSIMULATED_KEYS)
    for part, key in (("cycle", "machine"), ("collector", "fit")):
        if file_name := settings.get(part, {}).get(key):
            path = getattr(system, part).folder / file_name
            settings[part][key] = json.loads(path.read_text(encoding="utf-8"))
    if system.process and system.process.profile:
        profile = (system.folder / system.process.profile).read_bytes()
        settings["process"]["profile"] = sha256(profile).hexdigest()
    return sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]


def read_stored_years(path: Path, systems: Mapping[str, System]) -> pd.DataFrame:
    """Read annual results that were simulated on a weather file that the study cannot include.

    Parameters
    ----------
    path
        A JSON file of results by the fingerprint of their system, such as
        `data/raw/weather/columbus_results.json`.
    systems
        The systems to look up, by name.

    Returns
    -------
    DataFrame
        `net_kwh`, `starts` and `irradiation` (kWh/m²) for each `plant`. They are NaN if the file is
        absent, or if any setting of the system differs from the stored run.
    """
    years = json.loads(path.read_text(encoding="utf-8"))["years"] if path.is_file() else {}
    rows = [years.get(compute_fingerprint(system), {}) for system in systems.values()]
    index = pd.Index(list(systems), name="plant")
    return pd.DataFrame(rows, index, ["net_kwh", "starts", "irradiation"], dtype=float)
