"""Shade, outages and soiling injected into simulated plants, and outages into real logs."""

from dataclasses import replace

import numpy as np
import pvlib
from synthetic_collectors import (
    GRAZ,
    POA_COLUMNS,
    _build_plant,
    add_poa_irradiance,
    compute_ashrae_iam,
    generate_inlet_temperature,
    generate_weather,
    integrate_heat_balance,
)

from collectorlab.diagnostics.metrics import compute_net_heat

FLAT_PLATE_CERTIFICATE = {
    "eta0b": 0.78,
    "kd": 0.9,
    "b0": 0.12,
    "a1": 3.2,
    "a2": 0.012,
    "a5": 6500.0,
}


def simulate_flat_plate_field(days, step=300, inlets=(35, 65)):
    table = add_poa_irradiance(generate_weather(GRAZ, days, step, seed=0), 35, 180)
    table = table.assign(
        useful_beam=compute_ashrae_iam(table["aoi"], FLAT_PLATE_CERTIFICATE["b0"])
        * table["poa_direct"],
        temp_in=generate_inlet_temperature(table, *inlets, seed=0),
        mass_flow=0.4,
    )
    collector = {
        "kind": "flat_plate",
        "tilt": 35,
        "azimuth": 180,
        "area": 20,
        "certificate": FLAT_PLATE_CERTIFICATE,
    }
    return _build_plant("flat plates", GRAZ, collector, 4000, table, POA_COLUMNS)


def inject_losses(plant, *, shade=False, dirt=0.0, stopped_days=(), pump=None):
    """Simulate `plant` again with a western wall, soiling that grows to `dirt`, and outages.

    `pump` masks the rows with flow.
    """
    table, collector = plant.truth, plant.content["collector"]
    wall = shade & (table["azimuth"] > 235) & (table["zenith"] > 50)
    # Of the diffuse light, a wall takes what Hay and Davies put around the sun.
    cos_aoi = np.cos(np.radians(table["aoi"])).clip(lower=0)
    circumsolar = table["dhi"] * table["dni"] / pvlib.irradiance.get_extra_radiation(table.index)
    circumsolar *= cos_aoi / np.cos(np.radians(table["zenith"])).clip(lower=0.09)
    clean = 1 - dirt * table["day"] / table["day"].max()
    flows = ~table["day"].isin(stopped_days) & (True if pump is None else pump)
    faulty = table.assign(
        useful_beam=clean * ~wall * table["useful_beam"],
        poa_diffuse=clean * (table["poa_diffuse"] - wall * circumsolar).clip(lower=0),
        mass_flow=table["mass_flow"] * flows,
    )
    capacity = plant.content["fluid"]["heat_capacity"]
    faulty = integrate_heat_balance(faulty, collector["certificate"], collector["area"], capacity)
    sensed = {"diffuse_reaching": faulty["poa_diffuse"], "poa_diffuse": table["poa_diffuse"]}
    return replace(plant, truth=faulty.assign(**sensed))


def compute_true_heat(plant):
    """Return the simulation's own heat in kWh."""
    step = (plant.truth.index[1] - plant.truth.index[0]).total_seconds()
    return plant.truth["heat"].sum() * step * plant.content["collector"]["area"] / 3.6e6


def compute_absorbed_energy(plant):
    """Return the solar energy in kWh that the absorber received while the pump ran."""
    table, parameters = plant.truth, plant.certificate
    irradiance = table["useful_beam"] + parameters["kd"] * table["diffuse_reaching"]
    gain = parameters["eta0b"] * irradiance * (table["mass_flow"] > 0)
    return compute_true_heat(replace(plant, truth=table.assign(heat=gain)))


def inject_outage(log, generator, stagnating):
    """Return a real log with an outage of 1 to 5 days, its mask, and its missed heat in kWh.

    Days are redrawn until they delivered at least 1 kWh/m².
    """
    while True:
        first_day = generator.choice(log.days.unique())
        last_day = first_day + np.timedelta64(generator.integers(5), "D")
        mask = (log.days >= first_day) & (log.days <= last_day)
        delivered = compute_net_heat(log.select(mask))
        if delivered >= log.rig.collector.area:
            break
    table = log.table.copy()
    table.loc[mask, ["mass_flow", "heat"]] = 0.0
    if stagnating:
        table.loc[mask, "temp_out"] = (table["temp_air"] + 0.17 * table["poa_global"])[mask]
        table.loc[mask, "temp_in"] = table["temp_air"][mask]
    return replace(log, table=table), mask, delivered
