"""Synthetic logs of tubes, a trough and an unglazed absorber, with known certificates.

The solar geometry is pvlib's, and the heat balance is integrated independently of the package.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pvlib
from scipy.signal import lfilter

import collectorlab as lab
from collectorlab.io.yaml import validate_document
from collectorlab.schemas.rig import Rig

SIGMA = 5.670374419e-8
GRAZ = {"latitude": 47.0, "longitude": 15.0}
ALMERIA = {"latitude": 37.1, "longitude": -2.4}
SYDNEY = {"latitude": -33.9, "longitude": 151.2}


def build_iam_table(*values):
    return dict(zip(range(0, 91, 10), values, strict=True))


# Typical data sheet curves: round absorbers, flat fins, and tubes with a reflector.
TRANSVERSAL_IAMS = {
    "round": build_iam_table(1, 1.02, 1.08, 1.18, 1.37, 1.40, 1.34, 1.24, 0.95, 0),
    "late_peak": build_iam_table(1, 1.0, 1.03, 1.08, 1.16, 1.30, 1.48, 1.42, 0.85, 0),
    "fin": build_iam_table(1, 1.0, 1.02, 1.03, 1.04, 1.02, 0.97, 0.83, 0.48, 0),
    "reflector": build_iam_table(1, 1.01, 1.0, 0.97, 1.02, 0.98, 1.06, 1.14, 0.62, 0),
}
LONGITUDINAL_IAM = build_iam_table(1, 1, 0.99, 0.98, 0.95, 0.91, 0.82, 0.66, 0.36, 0)
TUBE_PARAMETERS = {"eta0b": 0.62, "kd": 1.1, "a1": 1.3, "a2": 0.006, "a5": 9000.0}
TROUGH_PARAMETERS = {"eta0b": 0.74, "kd": 0, "b0": 0.1, "a1": 0.12, "a8": 3e-9, "a5": 2500.0}
UNGLAZED_PARAMETERS = {"eta0b": 0.88, "kd": 0.95, "b0": 0.04, "a1": 11.0, "a3": 2.5, "a4": 0.5}
UNGLAZED_PARAMETERS |= {"a5": 14000.0, "a6": 0.03}
POA_COLUMNS = ["poa_global", "poa_direct", "poa_diffuse"]


@dataclass(frozen=True)
class SyntheticPlant:
    """A rig's `content`, its `logged` columns, and the full `truth`, with `heat` in W/m²."""

    content: dict
    logged: list
    truth: pd.DataFrame

    @property
    def certificate(self):
        return self.content["collector"]["certificate"]

    def build_rig(self, **collector):
        """Return the rig, with these keys of its collector replaced, as by `certificate=None`."""
        content = self.content | {"collector": self.content["collector"] | collector}
        return validate_document(Rig, content, "the simulated rig")

    def read_log(self, without=(), also=(), **collector):
        """Read the logged columns, `without` some, and `also` others of the truth."""
        names = [name for name in [*self.logged, *also] if name not in without]
        return lab.read_log(self.build_rig(**collector), self.truth[names])


def list_days(start, count, every=1):
    return pd.date_range(start, periods=count, freq=f"{every}D")


def generate_correlated_noise(generator, count, step, correlation_time):
    """Return AR(1) noise of unit variance, with `correlation_time` in s."""
    autocorrelation = np.exp(-step / correlation_time)
    return lfilter(
        [np.sqrt(1 - autocorrelation**2)], [1, -autocorrelation], generator.normal(size=count + 900)
    )[900:]


def generate_weather(site, days, step, seed, hours=7):
    """Return `hours` each side of noon, alternating two clear and two partly cloudy days."""
    generator = np.random.default_rng(seed)
    noon_offsets = np.arange(-hours * 3600, hours * 3600 + 1, step)
    noon = round(12 - site["longitude"] / 15) * 3600
    midnights = np.array([pd.Timestamp(day).timestamp() for day in days])
    index = pd.to_datetime(np.add.outer(midnights + noon, noon_offsets).ravel(), unit="s", utc=True)
    sun = pvlib.solarposition.ephemeris(index, **site)
    zenith, count = sun["zenith"], len(index)
    day = np.repeat(np.arange(len(days)), len(noon_offsets))
    airmass = pvlib.atmosphere.get_relative_airmass(zenith)
    turbidity = generator.uniform(2.2, 3.6, len(days))[day]
    with np.errstate(all="ignore"):
        clear = pvlib.clearsky.ineichen(zenith, airmass, turbidity).fillna(0)
    broken = 1 / (1 + np.exp(-1 - 3 * generate_correlated_noise(generator, count, step, 1500)))
    clear_fraction = np.where(day % 4 < 2, 1, broken)
    cos_zenith = np.cos(np.radians(zenith)).clip(lower=0)
    dni, dhi = clear["dni"] * clear_fraction, clear["dhi"] + 280 * cos_zenith * (1 - clear_fraction)
    summer = np.sign(site["latitude"]) * -np.cos(2 * np.pi * (index.day_of_year - 15) / 365)
    hour = np.tile(noon_offsets, len(days)) / 3600
    air = 15 + 7 * summer + 4 * np.cos((hour - 2) * np.pi / 12)
    air += generator.normal(0, 2, len(days))[day]
    emittance = (
        0.76
        + 0.2 * (1 - clear_fraction)
        + 0.02 * generate_correlated_noise(generator, count, step, 9000)
    )
    columns = {
        "zenith": zenith,
        "azimuth": sun["azimuth"],
        "day": day,
        "hour": hour,
        "dni": dni,
        "dhi": dhi,
        "ghi": dhi + dni * cos_zenith,
        "temp_air": np.asarray(air),
        "wind_speed": abs(2.2 + 1.5 * generate_correlated_noise(generator, count, step, 5000)),
        "longwave": emittance * SIGMA * (np.asarray(air) + 273.15) ** 4,
    }
    return pd.DataFrame(columns, index)


def add_poa_irradiance(table, tilt, azimuth):
    angles = (tilt, azimuth, table["zenith"], table["azimuth"])
    parts = pvlib.irradiance.get_total_irradiance(*angles, table["dni"], table["ghi"], table["dhi"])
    return table.assign(aoi=pvlib.irradiance.aoi(*angles), **parts[POA_COLUMNS])


def project_sun_angles(table, tilt, azimuth):
    """Return the sun's angles across and along a line up the slope, from dot products."""

    def to_unit_vector(zenith, direction):
        zenith, direction = np.radians(zenith), np.radians(direction)
        horizontal = np.sin(zenith)
        return np.array(
            [horizontal * np.sin(direction), horizontal * np.cos(direction), np.cos(zenith)]
        )

    sun = to_unit_vector(table["zenith"], table["azimuth"])
    normal, along = to_unit_vector(tilt, azimuth), to_unit_vector(tilt - 90, azimuth)
    sides = (np.cross(normal, along), along)
    return [np.degrees(np.arctan2(abs(side @ sun), normal @ sun)) for side in sides]


def compute_ashrae_iam(aoi, b0):
    return pvlib.iam.ashrae(aoi, b0)


def generate_inlet_temperature(table, low, high, seed):
    """Return an inlet temperature with a level for each day, and a drift below 3 K/h."""
    generator = np.random.default_rng(seed + 1)
    days = table["day"].max() + 1
    amplitude = min(6, (high - low) / 4)
    level = generator.permutation(np.linspace(low + amplitude, high - amplitude, days))[
        table["day"]
    ]
    phase = generator.uniform(0, 2 * np.pi, days)[table["day"]]
    return level + amplitude * np.sin(table["hour"] / 2.2 + phase)


def integrate_heat_balance(table, constants, area, heat_capacity, nodes=12):
    """Add `temp_out` and `heat` by Euler integration of ISO 9806 nodes, vectorized over days.

    Each node loses heat at the mean of its inlet and outlet, so that few nodes suffice.
    """
    coefficient = (
        dict.fromkeys(["a2", "a3", "a4", "a6", "a7", "a8", "wind_reference"], 0) | constants
    )
    wind = table["wind_speed"] - coefficient["wind_reference"]
    sky = table["longwave"] - SIGMA * (table["temp_air"] + 273.15) ** 4
    gain = coefficient["eta0b"] * (table["useful_beam"] + coefficient["kd"] * table["poa_diffuse"])
    gain += (
        coefficient["a4"] * sky
        - coefficient["a6"] * wind * table["poa_global"]
        - coefficient["a7"] * wind * sky
    )
    rate = table["mass_flow"] * heat_capacity / area
    inputs = [
        gain,
        coefficient["a1"] + coefficient["a3"] * wind,
        rate,
        table["temp_in"],
        table["temp_air"],
    ]
    inputs = np.array(inputs).reshape(5, table["day"].max() + 1, -1, 1)
    row_step = (table.index[1] - table.index[0]).total_seconds()
    steps = int(np.ceil(row_step * 1.5 * nodes * rate.max() / coefficient["a5"]))
    temps = np.repeat(inputs[3, :, 0], nodes, axis=1)
    outlets = [temps[:, -1]]
    for row in range(1, inputs.shape[2]):
        for fraction in (np.arange(steps) + 0.5) / steps:
            absorbed, a1, flow, temp_in, air = (
                inputs[:, :, row - 1] * (1 - fraction) + inputs[:, :, row] * fraction
            )
            upstream = np.concatenate([temp_in, temps[:, :-1]], axis=1)
            excess = (upstream + temps) / 2 - air
            loss = excess * (
                a1 + coefficient["a2"] * abs(excess) + coefficient["a8"] * abs(excess) ** 3
            )
            advection = nodes * flow * (upstream - temps)
            temps = temps + row_step / steps * (advection + absorbed - loss) / coefficient["a5"]
        outlets.append(temps[:, -1])
    temp_out = np.transpose(outlets).ravel()
    return table.assign(temp_out=temp_out, heat=rate * (temp_out - table["temp_in"]))


def _build_plant(name, site, collector, heat_capacity, table, logged):
    content = {
        "name": f"Simulated {name}",
        "site": site,
        "collector": collector,
        "fluid": {"density": 1000, "heat_capacity": heat_capacity},
    }
    truth = integrate_heat_balance(
        table, collector["certificate"], collector["area"], heat_capacity
    )
    return SyntheticPlant(content, ["temp_in", "temp_out", "temp_air", "mass_flow", *logged], truth)


def get_equator_azimuth(site):
    return 180 if site["latitude"] > 0 else 0


def simulate_tubes(
    days=None, shape="round", site=GRAZ, tilt=45, azimuth=None, run="up", step=120, seed=0
):
    """Return 20 m² of tubes at 30 to 90 °C, whose K_T is one of `TRANSVERSAL`."""
    days = list_days("2021-04-01", 16, every=8) if days is None else days
    azimuth = get_equator_azimuth(site) if azimuth is None else azimuth
    table = add_poa_irradiance(generate_weather(site, days, step, seed), tilt, azimuth)
    transversal_angle, longitudinal_angle = project_sun_angles(table, tilt, azimuth)[
        :: 1 if run == "up" else -1
    ]
    tables = {"iam_transversal": TRANSVERSAL_IAMS[shape], "iam_longitudinal": LONGITUDINAL_IAM}
    kb = np.interp(transversal_angle, range(0, 91, 10), list(TRANSVERSAL_IAMS[shape].values()))
    kb *= np.interp(longitudinal_angle, range(0, 91, 10), list(LONGITUDINAL_IAM.values()))
    table = table.assign(
        useful_beam=kb * table["poa_direct"],
        temp_in=generate_inlet_temperature(table, 30, 90, seed),
        mass_flow=0.3,
    )
    mount = {"kind": "tubes", "tilt": tilt, "azimuth": azimuth, "tubes_run": run}
    collector = mount | {"area": 20, "certificate": TUBE_PARAMETERS | tables}
    return _build_plant("tubes", site, collector, 3800, table, POA_COLUMNS)


def simulate_trough(
    days=None,
    site=ALMERIA,
    axis_tilt=0,
    axis_azimuth=180,
    defocusing=True,
    step=120,
    seed=0,
    **overrides,
):
    """Return 500 m² of troughs with oil at 150 to 350 °C, and DNI as the only irradiance.

    With `defocusing`, the mirrors are fully or half defocused for 40 minutes of most days.
    """
    days = list_days("2021-03-01", 16, every=12) if days is None else days
    table = generate_weather(site, days, step, seed)
    axis = {"axis_tilt": axis_tilt, "axis_azimuth": axis_azimuth, "max_angle": 90}
    tracker = pvlib.tracking.singleaxis(table["zenith"], table["azimuth"], **axis, backtrack=False)
    tracker = tracker.fillna(0)
    table = add_poa_irradiance(table, tracker["surface_tilt"], tracker["surface_azimuth"])
    start = np.random.default_rng(seed + 2).uniform(-4, 4, len(days))[table["day"]]
    is_defocused = defocusing & (table["hour"] > start) & (table["hour"] < start + 2 / 3)
    focus = np.where(is_defocused, np.array([0, 0.5, 1])[table["day"] % 3], 1.0)
    constants = TROUGH_PARAMETERS | overrides
    table = table.assign(
        focus=focus,
        tracker_angle=tracker["tracker_theta"],
        useful_beam=focus * compute_ashrae_iam(table["aoi"], constants["b0"]) * table["poa_direct"],
        temp_in=generate_inlet_temperature(table, 150, 310, seed),
        mass_flow=3.5,
    )
    collector = {"kind": "concentrating", "area": 500, "tracking": axis, "certificate": constants}
    return _build_plant("trough", site, collector, 2300, table, ["dni", "focus"])


def simulate_unglazed(
    days=None, site=GRAZ, tilt=15, inlets=(12, 36), step=120, seed=0, **overrides
):
    """Return 30 m² of pool absorber, whose water is at times colder than the air."""
    days = list_days("2021-05-01", 16, every=7) if days is None else days
    azimuth, constants = get_equator_azimuth(site), UNGLAZED_PARAMETERS | overrides
    table = add_poa_irradiance(generate_weather(site, days, step, seed), tilt, azimuth)
    table = table.assign(
        useful_beam=compute_ashrae_iam(table["aoi"], constants["b0"]) * table["poa_direct"],
        temp_in=generate_inlet_temperature(table, *inlets, seed),
        mass_flow=0.9,
    )
    mount = {"kind": "unglazed", "tilt": tilt, "azimuth": azimuth}
    collector = mount | {"area": 30, "certificate": constants}
    logged = [*POA_COLUMNS, "wind_speed", "longwave"]
    return _build_plant("unglazed absorber", site, collector, 4180, table, logged)
