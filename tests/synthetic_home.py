"""Synthetic domestic solar systems and their controller logs, with injected faults.

Weather and solar position come from pvlib, and the heat balances are independent of collectorlab.
`simulate_home(seed, [Fault("no_flow", "2021-06-10", days=3)], volume=300)` returns a `Home`. Fields
of `Design` that are not given are drawn from the seed.
"""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pvlib
from numba import njit
from scipy.signal import lfilter

import collectorlab as lab
from collectorlab.io.yaml import validate_document
from collectorlab.schemas.rig import Rig

SITES = {"greensboro": "723170TYA.CSV", "sand_point": "703165TY.csv"}
YEAR, STEP, MINUTES_PER_DAY, HEAT_CAPACITY_PER_LITRE = (
    2021,
    60.0,
    1440,
    4150.0,
)  # s; J/K for a litre
PHYSICAL_FAULTS = ("stagnation", "no_flow", "dark_pump", "cycling", "gravity", "overheated")
KINDS = (*PHYSICAL_FAULTS, "broken_sensor", "clock_error", "clock_jump")
STALLED, DRY, FORCED_ON, FORCED_OFF, SIPHON, UNLIMITED = range(6)


class Fault(NamedTuple):
    """A fault of `KINDS`, for `days` from the midnight of `start`, in true local standard time.

    A `clock_error` holds for the whole log, and a `clock_jump` from `start` on. Either puts the
    stamps `hours` ahead. A `broken_sensor` makes `column` read `value`.
    """

    kind: str
    start: str = f"{YEAR}-01-01"
    days: float = 3
    hours: float = 1.0
    column: str = "temp_absorber"
    value: float = 888.8


@dataclass(frozen=True)
class Design:
    site: str
    area: float  # m²
    tilt: float
    azimuth: float
    optical: float
    a1: float  # W/m²K
    volume: float  # L
    loss: float  # W/K
    layers: int  # 1 is a mixed tank.
    coil_top: float  # This and the next three are shares of the tank's height.
    bottom_sensor: float
    top_sensor: float
    heater_height: float
    limit: float  # °C at the bottom sensor, at which the pump stops
    switch_on: float  # K of the absorber above the bottom sensor
    switch_off: float
    speed_control: bool
    night_cooling: bool
    backup: float  # The thermostat's °C, or 0 for no heater.
    backup_hours: tuple[float, float]
    hot_water: float  # L a day at 45 °C
    daytime_share: float  # Of the draws. The others fall in the morning and the evening.
    room: float  # °C, the year's mean
    room_swing: float  # K from the mean to midsummer
    cold_water: float  # °C, the year's mean


def draw_design(seed):
    generator = np.random.default_rng([seed, 0])
    uniform, draw_boolean = generator.uniform, lambda fraction: bool(generator.random() < fraction)
    volume = float(generator.choice([150, 200, 300, 400, 500, 750]))
    return Design(
        site="greensboro" if draw_boolean(0.6) else "sand_point",
        area=round(volume / uniform(45, 85), 1),
        tilt=round(uniform(25, 50)),
        azimuth=round(uniform(150, 210)),
        optical=uniform(0.74, 0.82),
        a1=uniform(3.0, 4.0),
        volume=volume,
        loss=uniform(0.08, 0.22) * volume**0.5,
        layers=12,
        coil_top=uniform(0.25, 0.45),
        bottom_sensor=uniform(0.1, 0.25),
        top_sensor=uniform(0.75, 0.95),
        heater_height=uniform(0.55, 0.7),
        limit=float(generator.choice([60, 65, 70, 75])),
        switch_on=uniform(6, 10),
        switch_off=uniform(2, 4),
        speed_control=draw_boolean(0.6),
        night_cooling=draw_boolean(0.25),
        backup=uniform(48, 58) if draw_boolean(0.5) else 0.0,
        backup_hours=[(0, 24), (5, 22), (16, 22)][generator.integers(3)],
        hot_water=volume * uniform(0.3, 0.8),
        daytime_share=uniform(0.15, 0.5),
        room=uniform(13, 22),
        room_swing=uniform(0, 3),
        cold_water=uniform(8, 15),
    )


@dataclass(frozen=True)
class Home:
    """The controller's log and the ground truth.

    `frame` has the clean table's columns, by the controller's clock. `truth` has one row per minute
    of true time, with powers in W. `observable_days` has the local dates on which each fault
    affected the log: a stalled pump has no effect on an overcast day.
    """

    frame: pd.DataFrame
    rig: Rig
    design: Design
    truth: pd.DataFrame
    faults: tuple[Fault, ...]
    observable_days: dict[Fault, list]

    @property
    def loss(self):
        """The tank's loss in W/K."""
        return self.design.loss

    @property
    def solar_heat(self):
        """The kWh that the loop gave to the tank, without what it took out again."""
        return self.truth["solar"].clip(lower=0).sum() * STEP / 3.6e6

    def log(self, without=()):
        return lab.read_log(self.rig, self.frame.drop(columns=list(without)))


@cache
def _load_weather(site):
    path = Path(pvlib.__file__).parent / "data" / SITES[site]
    hours, metadata = pvlib.iotools.read_tmy3(path, coerce_year=YEAR, map_variables=True)
    middles = hours.index - pd.Timedelta("30min")
    sun = pvlib.solarposition.get_solarposition(
        middles, metadata["latitude"], metadata["longitude"]
    )
    return hours.set_axis(middles), sun, metadata


def _simulate_ar1(generator, count, time_constant):
    correlation = np.exp(-1 / time_constant)
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], generator.normal(size=count))


def _simulate_weather(design, minutes, generator):
    """Return the transmitted irradiance, the air temperature and the solar zenith."""
    hours, sun, _ = _load_weather(design.site)
    plane = design.tilt, design.azimuth, sun["apparent_zenith"], sun["azimuth"]
    irradiance = pvlib.irradiance.get_total_irradiance(
        *plane, hours["dni"], hours["ghi"], hours["dhi"]
    )
    beam = irradiance["poa_direct"] * pvlib.iam.ashrae(pvlib.irradiance.aoi(*plane), 0.12)
    beam, diffuse, air, dni, zenith = (
        np.interp(minutes, np.arange(8760) * 60 + 30, hourly.fillna(0))
        for hourly in (beam, irradiance["poa_diffuse"], hours["temp_air"], hours["dni"], plane[2])
    )
    # Clouds pass in the hours whose beam is short of a clear sky's, and keep its mean.
    clear_fraction = np.clip(dni / 800, 0.15, 1)
    is_clear = 1 / (1 + np.exp(-1.7 * _simulate_ar1(generator, len(minutes), 12))) < clear_fraction
    return beam * is_clear / clear_fraction + 0.88 * diffuse, air, zenith


def _simulate_draws(design, days, generator):
    """Return the litres at 45 °C that are tapped in each minute."""
    count = 9 * days
    hour = np.where(generator.random(count) < 0.5, 7.0, 20.0) + generator.normal(0, 1.3, count)
    by_day = generator.random(count) < design.daytime_share
    hour = np.where(by_day, generator.uniform(9, 18, count), hour)
    hour = np.where(generator.random(count) < 0.02, generator.uniform(0, 24, count), hour)
    starts = generator.integers(days, size=count) * MINUTES_PER_DAY + (hour % 24 * 60).astype(int)
    litres = generator.exponential(design.hot_water / 9, count)
    tapped = np.bincount(starts, litres, days * MINUTES_PER_DAY)
    return lfilter(np.full(5, 0.2), [1], tapped)


def _mask_fault_period(fault, times):
    start = pd.Timestamp(fault.start, tz=times.tz)
    return (times >= start) & (times < start + pd.Timedelta(days=fault.days))


def _build_fault_switches(faults, times, generator):
    """Return, for each minute, what the faults do to the pump and the loop."""
    switches = np.zeros((6, len(times)), bool)
    rows = {"stagnation": STALLED, "no_flow": DRY, "gravity": SIPHON, "overheated": UNLIMITED}
    for fault in faults:
        during = _mask_fault_period(fault, times)
        if fault.kind in rows:
            switches[rows[fault.kind]] |= during
        for midnight in np.flatnonzero(during)[::MINUTES_PER_DAY]:
            if fault.kind == "dark_pump":
                start = midnight + generator.integers(30, 90)
                switches[FORCED_ON, start : start + generator.integers(90, 180)] = True
            if fault.kind == "cycling":
                start = midnight + generator.integers(13 * 60, 18 * 60)
                end = start + generator.integers(240, 360)
                switches[FORCED_OFF, start:end] = True
                while start < end:
                    run = generator.integers(1, 5)
                    switches[FORCED_ON, start : start + run] = True
                    start += run + generator.integers(3, 9)
    return switches


@njit(cache=True)
def _mix_inversions(tank):
    """Mix each layer that is warmer than the one above it. The first layer is the lowest."""
    for top in range(1, len(tank)):
        low, total = top, tank[top]
        while low > 0 and tank[low - 1] > total / (top - low + 1):
            low -= 1
            total += tank[low]
        if low < top:
            tank[low : top + 1] = total / (top - low + 1)


@njit(cache=True)
def _simulate_system(
    irradiance, air, room, cold, tapped, dark, may_heat, switches, sizes, layer_indices, control
):
    area, optical, a1, volume, loss = sizes
    layers, coil, bottom, top, heater = layer_indices
    limit, switch_on, switch_off, speed_control, night_cooling, backup = control
    tank = np.full(layers, 35.0)
    capacity = volume * HEAT_CAPACITY_PER_LITRE / layers
    losses = np.full(layers, 0.8 * loss / layers)
    losses[0] += 0.08 * loss  # The floor and the lid.
    losses[-1] += 0.12 * loss
    height = 0.24 * volume ** (1 / 3)
    conduction = 1.2 * volume / 1000 / height / (height / layers)  # Of the water and the wall.
    absorber = sensor = air[0]
    pump_requested = full = cooling = heating = False
    output = np.empty((len(irradiance), 9))
    for i in range(len(irradiance)):
        difference = sensor - tank[bottom]
        pump_requested = difference > (switch_off if pump_requested else switch_on)
        highest = 97.0 if switches[UNLIMITED, i] else limit
        full = tank[bottom] > highest - (3 if full else 0)
        cooling = night_cooling > 0 and dark[i] and tank[bottom] > limit - (15 if cooling else 6)
        cooling = cooling and not switches[UNLIMITED, i]
        # A controller does not start a pump against steam. A dry pump is left running.
        steam = sensor > 130 and not switches[DRY, i]
        speed = 0.0
        if pump_requested and not (full or steam or switches[FORCED_OFF, i]):
            speed = min(max(0.1 * np.floor(difference - 2), 0.3), 1.0) if speed_control else 1.0
        if cooling or switches[FORCED_ON, i]:
            speed = 1.0
        if switches[STALLED, i]:
            speed = 0.0

        at_coil = tank[:coil].mean()
        conductance = 0.0 if switches[DRY, i] else 32 * area * speed**0.7  # W/K, absorber to tank
        if switches[SIPHON, i] and speed == 0 and at_coil > absorber:
            conductance = 3.0 * area
        to_air = area * (a1 + 0.012 * abs(absorber - air[i]))
        sky = air[i] - 2.0  # A clear night takes the absorber a little below the air.
        steady = (area * optical * irradiance[i] + to_air * sky + conductance * at_coil) / (
            to_air + conductance
        )
        lags = STEP * (to_air + conductance) / (7000 * area)
        mean = steady + (absorber - steady) * (1 - np.exp(-lags)) / lags
        absorber = steady + (absorber - steady) * np.exp(-lags)
        sensor += 0.7 * (absorber - sensor)
        solar = conductance * (mean - at_coil)
        if conductance > 0 and speed > 0:
            solar -= 0.4 * area * (mean - room[i])  # The pipes.
        tank[:coil] += solar * STEP / capacity / coil

        thermostat = 95.0 if switches[UNLIMITED, i] else backup
        heating = backup > 0 and may_heat[i] and tank[top] < thermostat - (0 if heating else 5)
        tank[heater] += heating * 3000 * STEP / capacity

        drawn = 0.0
        if tapped[i] > 0 and not switches[UNLIMITED, i]:
            litres = tapped[i] * (45 - cold[i]) / max(tank[-1] - cold[i], 45 - cold[i])
            parts = int(litres * layers / volume) + 1
            fraction = litres * layers / volume / parts
            for _ in range(parts):
                drawn += fraction * capacity * (tank[-1] - cold[i]) / STEP
                for layer in range(layers - 1, 0, -1):
                    tank[layer] += fraction * (tank[layer - 1] - tank[layer])
                tank[0] += fraction * (cold[i] - tank[0])

        lost = 0.0
        for layer in range(layers):
            power = losses[layer] * (tank[layer] - room[i])
            lost += power
            tank[layer] -= power * STEP / capacity
            if layer:
                passed = conduction * (tank[layer] - tank[layer - 1]) * STEP / capacity
                tank[layer] -= passed
                tank[layer - 1] += passed
        _mix_inversions(tank)
        output[i, 0], output[i, 1], output[i, 2], output[i, 3] = (
            sensor,
            tank[bottom],
            tank[top],
            100 * speed,
        )
        output[i, 4], output[i, 5], output[i, 6], output[i, 7] = solar, heating * 3000, drawn, lost
        output[i, 8] = cooling
    return output


LOGGED_COLUMNS = ["temp_absorber", "temp_tank_bottom", "temp_tank_top", "pump"]


def _simulate_truth(design, faults, times, generator):
    minutes = (times[0].day_of_year - 1) * MINUTES_PER_DAY + np.arange(len(times))
    irradiance, air, zenith = _simulate_weather(
        design, minutes % (365 * MINUTES_PER_DAY), generator
    )
    summer = -np.cos(2 * np.pi * (minutes / MINUTES_PER_DAY - 25) / 365)
    room = (
        design.room + design.room_swing * summer + 0.5 * _simulate_ar1(generator, len(times), 3000)
    )
    tapped = _simulate_draws(design, len(times) // MINUTES_PER_DAY, generator)
    hour = minutes % MINUTES_PER_DAY / 60
    may_heat = (hour >= design.backup_hours[0]) & (hour < design.backup_hours[1])
    heights = design.bottom_sensor, design.top_sensor, design.heater_height
    coil = max(round(design.coil_top * design.layers), 1)
    layer_indices = (design.layers, coil, *(int(height * design.layers) for height in heights))
    sizes = design.area, design.optical, design.a1, design.volume, design.loss
    control = design.limit, design.switch_on, design.switch_off, design.speed_control
    control += design.night_cooling, design.backup
    output = _simulate_system(
        *(irradiance, air, room, design.cold_water + 3 * summer, tapped, zenith > 96, may_heat),
        _build_fault_switches(faults, times, generator),
        tuple(map(float, sizes)),
        layer_indices,
        tuple(map(float, control)),
    )
    names = [*LOGGED_COLUMNS, "solar", "backup", "drawn", "lost", "cooling_on_purpose"]
    return pd.DataFrame(output, times, names).assign(temp_air=air, temp_room=room, zenith=zenith)


def _find_observable_days(fault, truth):
    """Return the dates on which a fault changed what the controller saw."""
    during = truth[_mask_fault_period(fault, truth.index)]
    above = during["temp_absorber"] - during["temp_tank_bottom"]
    trace = {
        "stagnation": during["temp_absorber"] > 120,
        "no_flow": (during["pump"] > 0) & (above > 50),
        "gravity": (during["zenith"] > 96) & (during["temp_absorber"] > during["temp_air"] + 8),
        "overheated": during["temp_tank_top"] > 90,
    }.get(fault.kind, pd.Series(True, during.index))
    minutes = trace.groupby(during.index.date).sum()
    return list(minutes.index[minutes >= 30])


def _simulate_logger(truth, faults, minutes, generator):
    frame = truth[LOGGED_COLUMNS].iloc[::minutes].copy()
    errors = generator.normal(0, 0.3, 3) + generator.normal(0, 0.03, (len(frame), 3))
    frame[LOGGED_COLUMNS[:3]] = (frame[LOGGED_COLUMNS[:3]] + errors).round(1)
    frame["pump"] = frame["pump"].round()
    ahead = np.zeros(len(frame))
    for fault in faults:
        if fault.kind == "broken_sensor":
            frame.loc[_mask_fault_period(fault, frame.index), fault.column] = fault.value
        if fault.kind == "clock_error":
            ahead += fault.hours
        if fault.kind == "clock_jump":
            ahead += fault.hours * (frame.index >= pd.Timestamp(fault.start, tz=frame.index.tz))
    frame.index += pd.to_timedelta(np.round(ahead * 60).astype(int), "min")
    # A clock that is set back writes over what it has logged.
    return frame[~frame.index.duplicated(keep="last")].sort_index().rename_axis("time")


def simulate_home(seed=0, faults=(), *, start=f"{YEAR}-01-01", days=365, minutes=1, **design):
    """Simulate a home for `days`, logged at an interval of `minutes`.

    A broken sensor affects only the log, not the control.
    """
    assert {fault.kind for fault in faults} <= set(KINDS)
    design = replace(draw_design(seed), **design)
    hours, _, metadata = _load_weather(design.site)
    times = pd.date_range(start, periods=days * MINUTES_PER_DAY, freq="min", tz=hours.index.tz)
    truth = _simulate_truth(design, faults, times, np.random.default_rng([seed, 1]))
    content = {
        "name": "Simulated home",
        "simulated": True,
        "site": {key: metadata[key] for key in ("latitude", "longitude", "altitude")},
        "collector": {"area": design.area, "tilt": design.tilt, "azimuth": design.azimuth},
        "fluid": {"propylene_glycol": 0.4},
        "tank": {"volume": design.volume},
    }
    return Home(
        _simulate_logger(truth, faults, minutes, np.random.default_rng([seed, 2])),
        validate_document(Rig, content, "the simulated rig"),
        design,
        truth,
        tuple(faults),
        {fault: _find_observable_days(fault, truth) for fault in faults},
    )
