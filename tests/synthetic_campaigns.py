"""Simulated collector test campaigns, from a physical model that shares no equation with a fit.

Each of 8 segments along the flow has a cover, an absorber and a fluid node. The cover is Fresnel
glass, the gap has natural convection (none in a tube) and radiation, and the cover loses heat to
the wind and to a cold sky. The weather and the solar geometry are pvlib's.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
from synthetic_collectors import (
    GRAZ,
    SIGMA,
    add_poa_irradiance,
    generate_weather,
    list_days,
    project_sun_angles,
)

import collectorlab as lab
from collectorlab.io.yaml import validate_document

TILT, AREA, MASS_FLOW, HEAT_CAPACITY = 45, 2.0, 0.04, 4180.0
SEGMENT_COUNT = 8
FLUID_CAPACITY = 3000.0  # J/m²K
INLET_LEVELS = (22, 42, 62, 82)  # °C
DAYS_PER_LEVEL = 12
ROW_STEP, TIME_STEP = 120, 4  # s
ACCURACY = {"irradiance": 0.03, "temperature": 0.1, "flow": 0.01, "heat_capacity": 0.01}


@dataclass(frozen=True)
class PhysicalCollector:
    """Conductances are in W/m²K and capacities in J/m²K. `convection` is at a difference of 1 K."""

    tau_alpha: float
    emittance: float
    convection: float
    back_conductance: float
    fluid_conductance: float
    cover_capacity: float
    absorber_capacity: float
    tube_coverage: float | None = None  # The absorbers' diameter over their pitch.

    def compute_beam_iam(self, zenith, azimuth):
        sun = {"zenith": zenith, "azimuth": azimuth}
        aoi = np.asarray(pvlib.irradiance.aoi(TILT, 180, zenith, azimuth))
        if self.tube_coverage is None:
            return pvlib.iam.physical(aoi)
        # A round absorber intercepts a constant width until its neighbour shades it.
        transversal, longitudinal = np.minimum(project_sun_angles(sun, TILT, 180), 89.9)
        width_ratio = np.minimum(1 / np.cos(np.radians(transversal)), 1 / self.tube_coverage)
        edge_loss = 1 - (transversal / 90) ** 10
        return width_ratio * edge_loss * pvlib.iam.physical(longitudinal) * (aoi < 90)

    @cached_property
    def diffuse_iam(self):
        """The mean beam IAM over isotropic radiance from the collector's hemisphere."""
        zenith, azimuth = (
            grid.ravel() for grid in np.meshgrid(np.arange(1, 180, 2), np.arange(1, 360, 2))
        )
        projection = pvlib.irradiance.aoi_projection(TILT, 180, zenith, azimuth).clip(0)
        weights = projection * np.sin(np.radians(zenith))
        return np.average(self.compute_beam_iam(zenith, azimuth), weights=weights)

    def compute_absorbed(self, table):
        beam = self.compute_beam_iam(table["zenith"], table["azimuth"]) * table["poa_direct"]
        return self.tau_alpha * np.asarray(beam + self.diffuse_iam * table["poa_diffuse"])

    def compute_net_heat(self, cover, absorber, fluid, absorbed, temp_air, wind_speed):
        """Return the net heat in W/m² into the cover, the absorber and the fluid."""

        def compute_radiation(hot, cold):
            return SIGMA * (np.square((hot + 273.15) ** 2) - np.square((cold + 273.15) ** 2))

        difference = absorber - cover
        gap = self.convection * difference * np.sqrt(np.sqrt(abs(difference)))
        gap = gap + self.emittance * compute_radiation(absorber, cover)
        outside = (5.7 + 3.8 * wind_speed) * (cover - temp_air)
        outside = outside + 0.88 * compute_radiation(cover, temp_air - 6)
        useful = self.fluid_conductance * (absorber - fluid)
        back = self.back_conductance * (absorber - temp_air)
        return gap - outside, absorbed - gap - back - useful, useful

    def solve_steady_heat(self, temp_fluid, absorbed, temp_air, wind_speed):
        """Return the useful heat in W/m² at a uniform `temp_fluid`, by relaxation."""
        cover, absorber = temp_air, temp_fluid
        for _ in range(200):
            into_cover, into_absorber, useful = self.compute_net_heat(
                cover, absorber, temp_fluid, absorbed, temp_air, wind_speed
            )
            cover = cover + into_cover / (20 + 3.8 * wind_speed)
            absorber = absorber + into_absorber / (self.fluid_conductance + 10)
        return useful


COLLECTORS = {
    "flat_plate": PhysicalCollector(0.85, 0.08, 1.15, 0.9, 60, 7000, 2500),
    "tubes": PhysicalCollector(0.64, 0.09, 0, 0.55, 35, 6000, 5000, tube_coverage=0.68),
}


@cache
def simulate_test_days(kind, seed):
    """Return the true readings of 48 days from April to August, each at one inlet level."""
    collector, days = COLLECTORS[kind], list_days("2021-04-01", 4 * DAYS_PER_LEVEL, every=3)
    table = add_poa_irradiance(generate_weather(GRAZ, days, ROW_STEP, seed, hours=5), TILT, 180)
    table["level"] = table["day"] // 4 % 4  # Each level has clear and cloudy days.
    table["temp_in"] = np.take(INLET_LEVELS, table["level"]) + 0.3 * np.sin(table["hour"])
    table["absorbed"] = collector.compute_absorbed(table)
    inputs = table[["temp_in", "absorbed", "temp_air", "wind_speed"]].to_numpy().T
    inputs = inputs.reshape(4, len(days), -1, 1)
    fluid = absorber = np.repeat(inputs[0, :, 0], SEGMENT_COUNT, axis=1)
    cover = np.repeat(inputs[2, :, 0], SEGMENT_COUNT, axis=1)
    segment_rate = SEGMENT_COUNT * MASS_FLOW * HEAT_CAPACITY / AREA
    outlets = [fluid[:, -1]]
    for row in range(1, inputs.shape[2]):
        for fraction in np.arange(TIME_STEP / 2, ROW_STEP, TIME_STEP) / ROW_STEP:
            temp_in, *weather = (
                inputs[:, :, row - 1] * (1 - fraction) + inputs[:, :, row] * fraction
            )
            upstream = np.concatenate([temp_in, fluid[:, :-1]], axis=1)
            into_cover, into_absorber, useful = collector.compute_net_heat(
                cover, absorber, (upstream + fluid) / 2, *weather
            )
            cover = cover + TIME_STEP * into_cover / collector.cover_capacity
            absorber = absorber + TIME_STEP * into_absorber / collector.absorber_capacity
            fluid = (
                fluid + TIME_STEP * (useful + segment_rate * (upstream - fluid)) / FLUID_CAPACITY
            )
        outlets.append(fluid[:, -1])
    return table.assign(temp_out=np.transpose(outlets).ravel())


def compute_true_power(kind, wind_speed):
    """Return the power in W/m² at 50 K: 850 W/m² beam, 150 diffuse, and air at 20 °C."""
    collector = COLLECTORS[kind]
    absorbed = collector.tau_alpha * (850 + 150 * collector.diffuse_iam)
    return collector.solve_steady_heat(70, absorbed, 20, wind_speed)


def compute_true_yield(kind):
    """Return the yield in kWh/m² at a mean of 50 °C in Greensboro, by pvlib's Hay–Davies."""
    path = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    weather, site = pvlib.iotools.read_tmy3(path, coerce_year=2021)
    weather.index -= pd.Timedelta(minutes=30)
    sun = pvlib.solarposition.ephemeris(weather.index, site["latitude"], site["longitude"])
    irradiance = pvlib.irradiance.get_total_irradiance(
        *(TILT, 180, sun["zenith"], sun["azimuth"], weather["dni"], weather["ghi"], weather["dhi"]),
        dni_extra=pvlib.irradiance.get_extra_radiation(weather.index),
        albedo=0.2,
        model="haydavies",
    )
    collector = COLLECTORS[kind]
    absorbed = collector.compute_absorbed(sun.join(irradiance))
    heat = collector.solve_steady_heat(50, absorbed, weather["temp_air"], weather["wind_speed"])
    return heat.clip(0).sum() / 1000


def draw_campaign(kind, generator, seed=0, levels=range(4), accuracy=ACCURACY):
    """Return the log of a clear and a cloudy day at each of `levels`, with sensor errors.

    Each bias is normal, and `accuracy` is its 95 % half width.
    """
    truth = simulate_test_days(kind, seed)
    days = [
        generator.choice(truth["day"][(truth["level"] == level) & (truth["day"] % 4 // 2 == sky)])
        for level in levels
        for sky in (0, 1)
    ]
    truth = truth[truth["day"].isin(days)]

    def draw_bias(name):
        return generator.normal(0, accuracy[name] / 1.96)

    def draw_noise(std):
        return generator.normal(0, std, len(truth))

    irradiance_gain = 1 + draw_bias("irradiance")
    columns = {
        **{
            name: truth[name] + draw_bias("temperature") + draw_noise(0.02)
            for name in ("temp_in", "temp_out", "temp_air")
        },
        **{
            name: truth[name] * irradiance_gain + draw_noise(2)
            for name in ("poa_global", "poa_diffuse")
        },
        "mass_flow": MASS_FLOW * (1 + draw_bias("flow") + draw_noise(0.003)),
        "wind_speed": truth["wind_speed"],
    }
    content = {
        "name": f"Simulated {kind}",
        "simulated": True,
        "site": GRAZ,
        "collector": {"kind": kind, "area": AREA, "tilt": TILT, "azimuth": 180},
        "fluid": {
            "density": 1000,
            "heat_capacity": HEAT_CAPACITY * (1 + draw_bias("heat_capacity")),
        },
        "accuracy": accuracy,
    }
    return lab.read_log(validate_document(lab.Rig, content, "the rig"), pd.DataFrame(columns))


def run_campaigns(kind, count, seed, model=None):
    """Return the intervals of `count` campaigns beside the truth, a row for each quantity."""
    generator, weather = np.random.default_rng([seed, len(kind)]), lab.read_weather()
    true_yield, rows = compute_true_yield(kind), []
    for _ in range(count):
        test = lab.characterize_collector(
            draw_campaign(kind, generator, seed), model, weather=[weather]
        )
        true_power = compute_true_power(kind, test.conditions["wind_speed"])
        truths = {"power": true_power, "yield": true_yield}
        power = test.power.query("sky == 'blue' and temp_excess == 50").iloc[0]
        annual_yield = test.yields.query("temperature == 50").iloc[0]
        for (quantity, truth), estimate in zip(truths.items(), (power, annual_yield), strict=True):
            rows.append(
                {
                    "quantity": quantity,
                    "truth": truth,
                    "covered": estimate["low"] <= truth <= estimate["high"],
                    "relative_error": estimate["value"] / truth - 1,
                    "relative_half_width": (estimate["high"] - estimate["value"]) / truth,
                }
            )
    return pd.DataFrame(rows)
