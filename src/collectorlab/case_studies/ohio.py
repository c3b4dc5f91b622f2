"""The Ohio study's twenty tubes and tank, simulated on its three clear test days.

A clear sky is scaled to each day's published peak irradiance, and the tank's initial temperature
is solved for the published peak temperature. No efficiency enters this calibration.

The module also finds the proposed plant's best summer day, at the study's own cycle efficiency.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from collectorlab.analysis.orc_year import compute_fingerprint
from collectorlab.errors import InputError
from collectorlab.physics.collector import compute_reflector_gain, integrate_diffuse_iam
from collectorlab.physics.common import HOUR, WATER_HEAT_CAPACITY, interpolate_table
from collectorlab.schemas.collector import Certificate
from collectorlab.schemas.rig import Site
from collectorlab.schemas.system import System
from collectorlab.simulation.annual import simulate
from collectorlab.simulation.synthetic_log import (
    LoopOperation,
    build_simulated_rig,
    simulate_true_readings,
)
from collectorlab.simulation.tank import build_tank_layers
from collectorlab.weather.minute_series import clear_days
from collectorlab.weather.year import Weather

COLUMBUS = Site(latitude=40.0, longitude=-83.03, altitude=230)
# By day of November, from the source's text: the pump's earliest start by the clock, its running
# hours, and the running hour at which the efficiency's integrals end.
_SCHEDULE = {8: (7.5, 9.0, 9.0), 9: (10.0, 5.5, 5.5), 10: (11.25, 5.5, 4.2)}
SPIKE_HOURS = 0.5  # Excluded from the efficiency, as in the source's section 4.3.
_AFTERNOON_HOUR = 13  # By the clock. Every start-up spike has passed by then.
_TUBE_COVERAGE = 0.7  # Of the panel's width: the rated transversal modifier peaks at 1/0.7.
_TEMP_TOLERANCE, _IRRADIANCE_TOLERANCE, _MAX_ITERATIONS = 0.1, 0.002, 8
_ASSUMPTION_LIMITS = {
    "pipe_loss": (0, 30),
    "tank_loss": (0, 10),
    "volume": (20, 1000),
    "temp_air": (-20, 40),
    "tilt": (0, 90),
    "reflectance": (0, 1),
    "delay": (0, 1.25),
}


@dataclass(frozen=True)
class RigDay:
    """The inputs of one test day of one ensemble member. A `reflectance` of 0 means no foil."""

    date: pd.Timestamp
    mass_flow: float  # kg/s
    pipe_loss: float  # W/K
    tank_loss: float  # W/m²K
    volume: float  # L
    temp_air: float  # °C
    tilt: float  # Degrees.
    reflectance: float
    delay: float  # h after the earliest start.
    panel_count: int = 2
    irradiance_scale: float = 1.0  # A factor on the clear sky.
    temp_start: float = 35.0  # The tank at dawn, in °C.


def sample_ensemble(
    ranges: Mapping[str, Sequence[float]], member_count: int, seed: int = 0
) -> pd.DataFrame:
    """Return the midpoint of `ranges`, their first and second ends, and a Latin hypercube."""
    if not isinstance(member_count, int) or member_count < 3:
        raise InputError(f"`member_count` is {member_count!r}, and must be an integer from 3.")
    for name, ends in ranges.items():
        low, high = _ASSUMPTION_LIMITS[name]
        if np.shape(ends) != (2,) or not all(
            isinstance(end, int | float) and low <= end <= high for end in ends
        ):
            raise InputError(f"`{name}` is {ends!r}, and must be two numbers from {low} to {high}.")
    first, second = np.transpose(list(ranges.values()))
    draws = qmc.LatinHypercube(len(ranges), rng=seed).random(member_count - 3)
    fractions = np.vstack([np.outer([0.5, 0, 1], np.ones(len(ranges))), draws])
    return pd.DataFrame(first + fractions * (second - first), columns=list(ranges))


def calibrate_day(system: System, published: pd.Series, member: pd.Series) -> RigDay:
    """Return the day on which `member` has the peaks of `published`, a row of Table 7."""
    assumptions = member.to_dict()
    assumptions["reflectance"] *= published["reflector"] == "Yes"
    day = RigDay(pd.Timestamp(published["date_mdy"]), published["mass_flow"], **assumptions)
    # The approximate derivative of the peak temperature by `temp_start`, for a chord iteration.
    slope = np.exp(-(day.pipe_loss + 8) * 4.5 * HOUR / (day.volume * WATER_HEAT_CAPACITY))
    for _ in range(_MAX_ITERATIONS):
        peaks = _summarize_day(system, day)
        residual = published["temp_max"] - peaks["peak_outlet_c"]
        ratio = published["irradiance_max"] / peaks["peak_irradiance"]
        if abs(residual) < _TEMP_TOLERANCE and abs(ratio - 1) < _IRRADIANCE_TOLERANCE:
            return day
        temp_start = float(np.clip(day.temp_start + residual / slope, 0, 150))
        day = replace(day, temp_start=temp_start, irradiance_scale=day.irradiance_scale * ratio)
    values = ", ".join(f"{name} = {value:.3g}" for name, value in member.items())
    raise InputError(
        f"No initial tank temperature gives the published peak of {day.date:%Y-%m-%d} with "
        f"{values}. Narrow the ranges."
    )


def simulate_day(system: System, day: RigDay) -> pd.DataFrame:
    """Return the minutes with flow, without sensor errors.

    `heat` is the heat into the tank and `tank_loss` its loss, both in W per m² of aperture.
    """
    earliest_start, duration, _ = _SCHEDULE[day.date.day]
    start, area = earliest_start + day.delay, day.panel_count * system.collector.area
    rating = _add_foil(system.collector.rating, day.reflectance)
    system = system.changed(
        collector={"count": day.panel_count, "tilt": day.tilt, "rating": rating},
        loop={"pipe_loss": day.pipe_loss},
        tank={"volume": day.volume, "loss": day.tank_loss},
    )
    operation = LoopOperation(
        flow=day.mass_flow * HOUR / area,
        pump_hours=(start, start + duration),
        temp_tank=day.temp_start,
    )
    weather = (_compute_clear_sky(day.date) * day.irradiance_scale).assign(temp_air=day.temp_air)
    rig = build_simulated_rig(system, COLUMBUS)[0]
    readings = simulate_true_readings(system, rig, weather, operation)
    layers, temp_tank = build_tank_layers(system.tank), readings["temp_tank_middle"]
    conductance = layers.layer_count * layers.wall_loss + 2 * layers.lid_loss
    loss = conductance * (temp_tank - system.tank.room_temperature) / area
    storage = day.volume * WATER_HEAT_CAPACITY * temp_tank.diff() / 60 / area
    hour = np.asarray(weather.index.hour + weather.index.minute / 60)
    minutes = readings[["poa_global", "temp_in", "temp_out", "temp_air", "mass_flow"]].assign(
        temp_tank=temp_tank,
        heat=storage + loss,
        tank_loss=loss,
        hour_of_day=hour,
        running_h=hour - start,
    )
    return minutes[minutes["mass_flow"] > 0]


def summarize_days(system: System, days: Iterable[RigDay], **changes: Any) -> pd.DataFrame:
    """Return a row of results for each day, simulated with `changes` to its fields.

    `break_even` is the irradiance at which the tank stops warming, and `spike_ratio` the highest
    ratio of heat to irradiance in the first ten minutes. The means are in W/m², over the
    `duration_s` of the efficiency's integrals.
    """
    return pd.DataFrame(_summarize_day(system, replace(day, **changes)) for day in days)


def _summarize_day(system: System, day: RigDay) -> dict[str, float]:
    minutes = simulate_day(system, day)
    window = minutes[minutes["running_h"].between(SPIKE_HOURS, _SCHEDULE[day.date.day][2])]
    afternoon = minutes[minutes["hour_of_day"] >= _AFTERNOON_HOUR]
    start_up = minutes[minutes["running_h"] <= 1 / 6]
    return {
        "efficiency_percent": 100 * window["heat"].sum() / window["poa_global"].sum(),
        "peak_irradiance": minutes["poa_global"].max(),
        "peak_outlet_c": afternoon["temp_out"].max(),
        "peak_tank_c": afternoon["temp_tank"].max(),
        "break_even": afternoon["poa_global"].iloc[afternoon["temp_tank"].argmax()],
        "spike_ratio": (start_up["heat"] / start_up["poa_global"]).max(),
        "mean_irradiance": window["poa_global"].mean(),
        "mean_tank_loss": window["tank_loss"].mean(),
        "duration_s": 60 * len(window),
    }


@cache
def _compute_clear_sky(date: pd.Timestamp) -> pd.DataFrame:
    return clear_days(COLUMBUS, [date], utc_offset=-5, hours=(7, 18))


def _add_foil(rating: Certificate | None, reflectance: float) -> Certificate | None:
    """Return `rating` with the irradiance that a diffuse sheet returns from between the tubes."""
    if not (reflectance and rating and rating.iam_transversal):
        return rating
    angles = np.arange(0.0, 91)
    modifier = interpolate_table(angles, {0.0: 1.0} | dict(rating.iam_transversal))
    modifier = modifier + compute_reflector_gain(angles, _TUBE_COVERAGE, reflectance)
    # A modifier is 1 at normal incidence, so the gain there goes into the zero-loss efficiency.
    normal_gain = float(modifier[0])
    table = dict(zip(angles.tolist(), (modifier / normal_gain).tolist(), strict=True))
    rating = rating.changed(eta0b=rating.eta0b * normal_gain, iam_transversal=table)
    return rating.changed(kd=float(integrate_diffuse_iam(rating.compute_beam_iam)))


_QUOTED_EFFICIENCY = 0.126
_PEAK_HOURS = 4
_SUMMER_MONTHS = (6, 7, 8)
_SUMMER_TILT = 25  # Degrees: 15 less than the latitude of Columbus.
_COLUMNS = ["case", "best_day_kwh", "best_peak_kw"]


def find_summer_maxima(electricity: pd.Series) -> dict[str, float]:
    """Return the highest daily sum and four-hour mean of hourly kWh, from June to August."""
    summer = electricity[electricity.index.month.isin(_SUMMER_MONTHS)]
    return {
        "best_day_kwh": summer.groupby(summer.index.normalize()).sum().max(),
        "best_peak_kw": summer.rolling(_PEAK_HOURS).mean().max(),
    }


def simulate_summer(system: System, weather: Weather) -> pd.DataFrame:
    """Return the summer's maxima at the system's tilt (first row) and at a summer tilt."""
    rows = []
    for variant in (system, system.changed(collector={"tilt": _SUMMER_TILT})):
        electricity = _QUOTED_EFFICIENCY * simulate(variant, weather).hours["heat_to_cycle"]
        case = f"Tilt of {variant.collector.tilt:g}°"
        rows.append({"case": case} | find_summer_maxima(electricity))
    return pd.DataFrame(rows)


def read_stored_summer(path: Path, system: System) -> pd.DataFrame:
    """Return the rows of `simulate_summer` that `path` stores for `system`, which may be none."""
    stored = json.loads(path.read_text(encoding="utf-8")) if path.is_file() else {}
    rows = stored.get("summers", {}).get(compute_fingerprint(system), [])
    return pd.DataFrame(rows, columns=_COLUMNS)
