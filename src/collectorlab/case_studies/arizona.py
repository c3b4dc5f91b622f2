"""The Arizona study's Tucson rig, simulated and calibrated on the published values.

Its logs were never published. The inputs that the study does not state differ between the members
of an ensemble. A run is one member with one noise draw.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import optimize, signal

from collectorlab.analysis.regression import get_model_formula
from collectorlab.analysis.samples import select_midday_samples
from collectorlab.case_studies.verdicts import Effect, estimate_effect
from collectorlab.errors import InputError
from collectorlab.io.yaml import validate_document
from collectorlab.logs.quality_report import Report
from collectorlab.logs.reader import derive_and_validate
from collectorlab.physics.collector import Rating
from collectorlab.physics.common import GALLON, HOUR, WATER_HEAT_CAPACITY, Array
from collectorlab.plotting.charts import create_panels, set_panel_title
from collectorlab.plotting.labels import GREY, PALETTE
from collectorlab.schemas.rig import Rig, Site
from collectorlab.schemas.system import System
from collectorlab.simulation.synthetic_log import (
    LoopOperation,
    build_simulated_rig,
    simulate_true_readings,
)
from collectorlab.weather.minute_series import clear_days

# The EP-32's SRCC rating: on the gross area and the inlet temperature, at 24.9 mL/s m² of water.
_SRCC_RATING = Rating(0.744, 5.162, area=3.051)
_SRCC_CAPACITY_RATE = 0.0249 * 4180  # W/m²K
DAYS = pd.DatetimeIndex(["2011-08-02", "2011-08-22", "2011-10-08", "2011-10-13", "2011-10-14"])
MAIN_DAY, SINGLE_PASS_DAY = DAYS[2], DAYS[4]
TAU_ALPHA = 0.8645
ZONE = "America/Phoenix"
_SITE = Site(latitude=32.23, longitude=-110.95, altitude=750)
_FLOW = 3.25 / 60 * HOUR / _SRCC_RATING.area  # kg/h m², from 3.25 L/min
_CAPACITY_RATE = _FLOW / HOUR * WATER_HEAT_CAPACITY  # W/m²K
_UTC_OFFSET, _PUMP_HOURS = -7, (9, 15)
_INFINITE_RATE = 1e9  # F_R then equals F′, which applies to each node of the simulation.

# Section 3.2.7: HW1 and HW2 of 22 August, then of 8 October. Intercept, S, inlet and air.
EQUATIONS = np.array(
    [
        [-66.3797, 0.4591, 3.3294, 0.4923],
        [64.9684, 0.4726, 4.2408, -4.2408],
        [-94.0379, 1.0951, -3.4294, 0.9405],
        [-147.1686, 1.1119, -3.7616, 3.7616],
    ]
)
# Table 8: the mean heat that these four predict on each recirculating day.
PREDICTED_MEANS = np.array(
    [[511, 505, 678, 738], [496, 496, 566, 623], [471, 564, 501, 501], [454, 484, 498, 535]]
)
# On 8 October: Appendix D's mean S, Table 8's mean heat, and the RMSE from HW2's SD and F.
MEAN_ABSORBED, _MEAN_HEAT, _RESIDUAL_RMSE = 709.49, 501.0, 37.1 * (1.62 - 1) ** 0.5

INPUT_LABELS = {
    "flow_variance_fraction": "The flow's fraction of the noise variance",
    "flow_correlation_time": "Correlation time of the flow (min)",
    "air_noise": "Noise of the air's thermocouple (K)",
    "fill_fraction": "Filled fraction of the drum",
    "heat_capacity": "Heat capacity of the collector (J/m²K)",
    "loss_factor": "Heat loss over its rated value",
    "air_warming": "Warming of the air from 9:00 to 15:00 (K)",
    "temp_tap": "Tap water (°C)",
}
_INPUT_LIMITS = {
    "flow_variance_fraction": (0, 1),
    "flow_correlation_time": (1, 60),
    "air_noise": (0, 2),
    "fill_fraction": (0.2, 1),
    "heat_capacity": (2000, 30000),
    "loss_factor": (0.5, 1.5),
    "air_warming": (0, 20),
    "temp_tap": (5, 50),
}
_IRRADIANCE_NOISE = 1.0  # W/m²
_SKY_COLUMNS = ["ghi", "dni", "dhi"]
_LOGGED_COLUMNS = ["temp_in", "temp_out", "temp_air", "mass_flow", *_SKY_COLUMNS, "poa_global"]

type Inputs = Mapping[str, float]


@dataclass(frozen=True)
class Member:
    """A calibrated ensemble member: its assumed inputs, system, rig and error-free readings."""

    inputs: Inputs
    system: System
    rig: Rig
    readings: pd.DataFrame

    def compute_heat_removal_factor(self) -> float:
        """Return the true F_R at the study's flow, for its τα and normal incidence."""
        rating = self.system.collector.rating
        assert rating is not None
        converted = Rating(rating.eta0b, rating.a1).convert_flow(_INFINITE_RATE, _CAPACITY_RATE)
        return converted.eta0 / TAU_ALPHA


def recover_daily_means() -> pd.DataFrame:
    """Return the mean S, inlet and air of each day that the published predictions imply."""
    solution = np.linalg.lstsq(EQUATIONS[:, 1:], (PREDICTED_MEANS - EQUATIONS[:, 0]).T)[0].T
    means = pd.DataFrame(solution, DAYS[:4].rename("day"), ["absorbed", "temp_in", "temp_air"])
    means.loc[MAIN_DAY, "absorbed"] = MEAN_ABSORBED
    return means


def sample_inputs(
    ranges: Mapping[str, Sequence[float]], member_count: int, seed: int
) -> list[dict[str, float]]:
    """Return the base case, at the midpoint of `ranges`, and then a Latin hypercube over them."""
    if not (isinstance(member_count, int) and member_count >= 3):
        raise InputError(f"`member_count` must be an integer of at least 3, not {member_count!r}.")
    for name, (lower, upper) in _INPUT_LIMITS.items():
        match ranges.get(name):
            case [int() | float() as low, int() | float() as high] if lower <= low <= high <= upper:
                continue
        raise InputError(
            f"`{name}` must be [low, high] within {lower} to {upper}, not {ranges.get(name)!r}."
        )
    levels = np.tile(np.linspace(0, 1, member_count - 1), (len(_INPUT_LIMITS), 1))
    points = np.insert(np.random.default_rng(seed).permuted(levels, axis=1).T, 0, 0.5, axis=0)
    lows, highs = np.array([ranges[name] for name in _INPUT_LIMITS]).T
    values = (lows + points * (highs - lows)).tolist()
    return [dict(zip(_INPUT_LIMITS, row, strict=True)) for row in values]


def calibrate_member(inputs: Inputs) -> Member:
    """Fit the drum's initial temperatures to the mean inlets, and the optics to 8 October's heat.

    The readings are linear in both, so three simulations give the exact solution.
    """
    target = recover_daily_means()["temp_in"]
    initial = pd.Series(30.0, target.index)
    base, warmer, dimmer = (
        _average_test_periods(readings.assign(heat=_compute_heat(readings))[["temp_in", "heat"]])
        for optics, offset in [(1, 0), (1, 1), (0.9, 0)]
        for readings in [_simulate_days(inputs, optics, initial + offset)]
    )
    per_kelvin, per_optics = warmer - base, (base - dimmer) / 0.1
    jacobian = np.column_stack([per_kelvin.loc[MAIN_DAY], per_optics.loc[MAIN_DAY]])
    residual = np.array([target[MAIN_DAY], _MEAN_HEAT]) - base.loc[MAIN_DAY].to_numpy()
    change = float(np.linalg.solve(jacobian, residual)[1])
    initial += (target - base["temp_in"] - change * per_optics["temp_in"]) / per_kelvin["temp_in"]
    tap = pd.Series(inputs["temp_tap"], [SINGLE_PASS_DAY])
    parts = [
        _simulate_days(inputs, 1 + change, initial),
        _simulate_days(inputs, 1 + change, tap, once_through=True),
    ]
    system = _build_system(inputs, 1 + change)
    return Member(inputs, system, build_simulated_rig(system, _SITE)[0], pd.concat(parts))


def add_measurement_errors(member: Member, generator: np.random.Generator) -> pd.DataFrame:
    """Return the readings with one draw of errors, scaled to HW2's published RMSE on 8 October.

    The flow was not logged, so its AR(1) fluctuation appears as an error of the temperature rise.
    It has no daily mean, since the operator kept resetting the valve.
    """
    inputs, readings = member.inputs, member.readings
    deviations = dict.fromkeys([*_SKY_COLUMNS, "poa_global"], _IRRADIANCE_NOISE)
    deviations["temp_air"] = inputs["air_noise"]
    noisy = readings + generator.normal(0, [deviations.get(n, 0) for n in readings], readings.shape)
    inlet, outlet, flow = generator.normal(size=(3, len(readings)))
    fraction, decay = inputs["flow_variance_fraction"], np.exp(-1 / inputs["flow_correlation_time"])
    flow = signal.lfilter([(1 - decay**2) ** 0.5], [1, -decay], flow).reshape(len(DAYS), -1)
    flow = (flow - flow.mean(axis=1, keepdims=True)).ravel()
    # Together, these two errors give the heat a standard deviation of 1 W/m².
    inlet, outlet = np.array([inlet, outlet]) * ((1 - fraction) / 2) ** 0.5 / _CAPACITY_RATE
    outlet += fraction**0.5 / _MEAN_HEAT * flow * _compute_heat(readings) / _CAPACITY_RATE
    main_day = select_test_periods(noisy.assign(inlet=inlet, outlet=outlet))
    main_day = main_day[_get_dates(main_day) == MAIN_DAY]
    ghi, excess = main_day["ghi"].to_numpy(), (main_day["temp_in"] - main_day["temp_air"]).values
    heat, (inlet_error, outlet_error) = _compute_heat(main_day), main_day.to_numpy().T[-2:]

    def compute_rmse_error(scale: float) -> float:
        design = np.column_stack([np.ones(len(ghi)), ghi, excess + scale * inlet_error])
        measured = heat + _CAPACITY_RATE * scale * (outlet_error - inlet_error)
        return np.std(measured - design @ np.linalg.lstsq(design, measured)[0]) - _RESIDUAL_RMSE

    scale = optimize.brentq(compute_rmse_error, 0, 1000)
    return noisy.assign(
        temp_in=noisy["temp_in"] + scale * inlet, temp_out=noisy["temp_out"] + scale * outlet
    )


def select_test_periods(table: pd.DataFrame) -> pd.DataFrame:
    """Select the study's test periods, from 10:00 to 14:00 by the local clock."""
    return table.tz_convert(ZONE).between_time("10:00", "14:00")


def derive_samples(readings: pd.DataFrame, rig: Rig) -> pd.DataFrame:
    """Validate `readings` like any log, and return `select_midday_samples` for the test periods."""
    log = derive_and_validate(readings.copy(), rig, Report(), set(_LOGGED_COLUMNS))
    return select_test_periods(select_midday_samples(log, None))


def simulate_runs(
    members: Sequence[Member], draw_count: int, seed: int
) -> dict[tuple[int, int], pd.DataFrame]:
    """Return the simulated samples of each run, by the indices of its member and its noise draw."""
    if not (isinstance(draw_count, int) and draw_count >= 2):
        raise InputError(f"`draw_count` must be an integer of at least 2, not {draw_count!r}.")
    return {
        (index, draw): derive_samples(
            add_measurement_errors(member, np.random.default_rng([seed, index, draw])), member.rig
        )
        for index, member in enumerate(members)
        for draw in range(draw_count)
    }


def _compute_heat(readings: pd.DataFrame) -> Array:
    return _CAPACITY_RATE * (readings["temp_out"] - readings["temp_in"]).to_numpy()


def _get_dates(table: pd.DataFrame) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(table.index).tz_localize(None).normalize()


def _average_test_periods(table: pd.DataFrame) -> pd.DataFrame:
    periods = select_test_periods(table)
    return periods.groupby(_get_dates(periods)).mean()


def _build_system(inputs: Inputs, optics: float) -> System:
    plate = _SRCC_RATING.convert_flow(_SRCC_CAPACITY_RATE, _INFINITE_RATE)
    rating = {"eta0b": plate.eta0 * optics, "a1": plate.a1 * inputs["loss_factor"], "a2": 0.0}
    rating |= {"a5": inputs["heat_capacity"], "b0": 0.29, "kd": 0.85}
    collector = {
        "count": 1,
        "area": _SRCC_RATING.area,
        "tilt": 32,
        "azimuth": 180,
        "rating": rating,
    }
    volume = 55_000 * GALLON * inputs["fill_fraction"]
    document = {
        "name": "Tucson rig",
        "collector": collector,
        "loop": {"set_temperature": 60, "min_flow": _FLOW, "max_flow": _FLOW},
        "tank": {
            "volume": volume,
            "loss": 1.5,
            "layers": 1,
            "room_temperature": 30,
            "max_temperature": 100,
        },
    }
    return validate_document(System, document, "The simulated rig")


@cache
def _simulate_weather(air_warming: float) -> pd.DataFrame:
    """Return clear days with the recovered means. 14 October has none, and takes the 13th's."""
    sky = clear_days(_SITE, list(DAYS), _UTC_OFFSET, _PUMP_HOURS)
    days, target = _get_dates(sky), recover_daily_means().reindex(DAYS)
    profile = np.sin(np.linspace(0, np.pi / 2, len(sky) // len(DAYS)))
    sky["temp_air"] = air_warming * np.tile(profile, len(DAYS))
    means = _average_test_periods(sky)
    scale = (target["absorbed"] / (TAU_ALPHA * means["ghi"])).ffill()
    sky[_SKY_COLUMNS] = sky[_SKY_COLUMNS].mul(scale[days].to_numpy(), axis="index")
    sky["temp_air"] += (target["temp_air"] - means["temp_air"]).ffill()[days].to_numpy()
    return sky


def _simulate_days(
    inputs: Inputs, optics: float, temp_supply: pd.Series, once_through: bool = False
) -> pd.DataFrame:
    """Simulate the days of `temp_supply`, which is the drum's initial or the tap's temperature."""
    system, sky = _build_system(inputs, optics), _simulate_weather(inputs["air_warming"])
    sky = sky[_get_dates(sky).isin(temp_supply.index)]
    sky = sky.assign(temp_mains=temp_supply[_get_dates(sky)].to_numpy())
    operation = LoopOperation(flow=_FLOW, pump_hours=_PUMP_HOURS, once_through=once_through)
    rig = build_simulated_rig(system, _SITE)[0]
    return simulate_true_readings(system, rig, sky, operation)[_LOGGED_COLUMNS]


type Runs = Mapping[tuple[int, int], pd.DataFrame]

_QUANTITY_LABELS = {
    "lowest_absorbed": "Lowest S (W/m²)",
    "highest_absorbed": "Highest S (W/m²)",
    "mean_heat": "Mean heat (W/m²)",
    "sd_heat": "SD of the heat (W/m²)",
    "slope_absorbed": "HW2's slope in S",
    "slope_excess": "HW2's slope in ΔT (W/m²K)",
    "sd_fitted": "SD of HW2's fit (W/m²)",
    "sd_august_equation": "SD by 22 August's HW2 (W/m²)",
}


class Regression:
    """A least-squares fit of `hw1`, `hw2`, `av2` or `lm2`, whose `params` start with the intercept.

    It equals `smf.ols`, without the cost of parsing a formula in each of a thousand fits.
    """

    def __init__(self, model: str, samples: pd.DataFrame) -> None:
        self._columns = get_model_formula(model).partition(" ~ ")[2].split(" + ")
        self.params = np.linalg.lstsq(self._build_design(samples), samples["heat"].to_numpy())[0]

    def predict(self, samples: pd.DataFrame) -> np.ndarray:
        """Return the heat in W/m²."""
        return self._build_design(samples) @ self.params

    def _build_design(self, samples: pd.DataFrame) -> np.ndarray:
        return np.column_stack([np.ones(len(samples)), *(samples[c] for c in self._columns)])


def evaluate_runs(runs: Runs, evaluate: Callable[..., Any]) -> pd.DataFrame:
    """Concatenate the tables `evaluate(samples, replicate)`, indexed by `member` and `draw`.

    `replicate` is the same member's next noise draw, which serves as a test set for the same days.
    """
    tables = {
        (member, draw): pd.DataFrame(
            evaluate(samples, runs.get((member, draw + 1), runs[member, 0]))
        )
        for (member, draw), samples in runs.items()
    }
    return pd.concat(tables, names=["member", "draw"]).droplevel(2)


def pivot_runs(table: pd.DataFrame, values: str, columns: str | list[str]) -> pd.DataFrame:
    """Return the mean of `values`, with a row for each run and the given `columns`."""
    return table.pivot_table(values, ["member", "draw"], columns, sort=False)


def estimate_effects(values: pd.DataFrame) -> dict[str, Effect]:
    """Estimate each column's mean over the members. Draws of one member are not independent."""
    means = values.groupby("member").mean()
    return {str(name): estimate_effect(means[name]) for name in means}


def compare_held_out(runs: Runs, published: pd.DataFrame) -> pd.DataFrame:
    """Add the runs' `median`, `min` and `max` to the `published` values, and the flag `met`."""
    records = [
        {"day": day} | _compute_statistics(day_samples)
        for samples in runs.values()
        for day, day_samples in samples.groupby("day")
    ]
    values = pd.DataFrame(records).melt("day", var_name="quantity")
    summary = values.groupby(["day", "quantity"])["value"].agg(["median", "min", "max"])
    days = pd.to_datetime(published["day"].astype(str))
    table = published.assign(day=days).join(summary, on=["day", "quantity"])
    deviation = 100 * (table["median"] - table["printed"]) / table["printed"].abs()
    return table.assign(
        quantity=table["quantity"].map(_QUANTITY_LABELS),
        deviation_percent=deviation,
        met=deviation.abs() <= table["tolerance_percent"],
    )


def _compute_statistics(day: pd.DataFrame) -> dict[str, float]:
    fitted = Regression("hw2", day)
    return {
        "lowest_absorbed": day["absorbed"].min(),
        "highest_absorbed": day["absorbed"].max(),
        "mean_heat": day["heat"].mean(),
        "sd_heat": day["heat"].std(),
        "slope_absorbed": fitted.params[1],
        "slope_excess": fitted.params[2],
        "sd_fitted": fitted.predict(day).std(ddof=1),
        "sd_august_equation": (day[["absorbed", "temp_excess"]] @ EQUATIONS[1, 1:3]).std(),
    }


def plot_effects(panels: Mapping[str, pd.DataFrame]) -> Figure:
    """Plot each column's member means, and their mean with its 95 % interval.

    Each key of `panels` is an axis label, optionally after a title and a colon.
    """
    figure, axes = create_panels(len(panels), columns=2, height=2.0)
    for ax, (label, values) in zip(axes, panels.items(), strict=True):
        means, effects = values.groupby("member").mean(), estimate_effects(values)
        ax.axvline(0, color=GREY, linewidth=0.9, linestyle="--")
        for index, (name, effect) in enumerate(effects.items()):
            ax.plot(means[name], np.full(len(means), index + 0.2), ".", color=GREY)
            ax.errorbar(
                effect.value, index, xerr=effect.high - effect.value, fmt="o", color=PALETTE[0]
            )
        ax.set_yticks(range(len(effects)), list(effects))
        title, _, xlabel = label.rpartition(": ")
        ax.set(xlabel=xlabel, ylim=(len(effects) - 0.4, -0.6))
        set_panel_title(ax, title)
    return figure
