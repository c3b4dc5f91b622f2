"""A tank's standby loss and bounds on its solar heat input, from its temperatures."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import least_squares

from collectorlab.diagnostics.totals import Coverage
from collectorlab.errors import NotEnoughData
from collectorlab.logs.derived import is_excluded_by_rig, is_pump_on
from collectorlab.logs.log import Log
from collectorlab.logs.validity import nullify_invalid
from collectorlab.physics.common import DAY, HOUR, KWH, Array

_SENSORS = ("temp_tank_bottom", "temp_tank_middle", "temp_tank_top")
_GRID_STEP = 300.0  # s
_HEAT_CAPACITY_PER_LITRE = 4140.0  # J/K of water at 50 °C
_MAX_INTERPOLATION_GAP = 1900.0  # s
_VALID_TEMP_RANGE = (0.0, 130.0)  # °C, for liquid water.

_DEFAULT_ROOM_TEMP = 18.0  # °C, the prior mean.
_ROOM_PRIOR_STD = 3.0  # K: from a cellar to a warm utility room.
_SEASON_PRIOR_STD = 2.0  # K, of the seasonal amplitude.
_STRATIFICATION_PRIOR_STD = 0.3  # Of the loss to the lowest layer, relative to that to the room.
_WINDOW_HOURS, _LONG_WINDOW_HOURS = 3, 6  # A coarse sensor requires the long window.
_COARSE_RESOLUTION = 0.3  # K
_ROWS_PER_HOUR = round(HOUR / _GRID_STEP)
_LINEARITY_TOLERANCE = 0.15  # K, at a sensor resolution of 0.1 K.
_MAINS_TEMP = 10.0  # °C
_MIN_TANK_TEMP = 30.0  # °C. Below it, the error of the room temperature dominates.
_MIN_COOLING_RATE = 0.01  # K/h. With less, the sensor is stuck or the tank is heated.
_MIN_NIGHT_COUNT = 3
_INDEPENDENT_NIGHTS = 30  # Further nights repeat the systematic error of the sensor positions.
# The log error of the cooling rate, by the highest sensor. The lid's loss keeps the top zone mixed,
# while lower layers also lose heat to the cold water below.
_SENSOR_POSITION_ERROR = {"temp_tank_top": 0.15, "temp_tank_middle": 0.5, "temp_tank_bottom": 0.8}

_ROWS_PER_BLOCK = 6  # Half an hour, in which warm water reaches the sensors.
_MIN_PUMP_HOURS = 10
_MAX_TEMP_DIFFERENCE = 60.0  # K, of the absorber over the tank. More indicates no flow.
_SPEED_EXPONENT = 0.7  # Of the heat transfer coefficient in forced convection.
# The minimum volume fraction that the sensors represent, by sensor count. A single sensor may
# represent only the half below a backup heater.
_MIN_VOLUME_FRACTION = {1: 0.5, 2: 0.85, 3: 0.85}
_MIN_UPPER_FACTOR = 1.45  # Allows for continuous draws, and for layers between the sensors.
_MAX_UPPER_FACTOR = 2.0  # Draws may have removed as much heat as was stored.
_SLOPE_MARGIN = 1.25
_MAX_DRAW_RATIO = 3.0  # Of the draw in pump-on hours to that in other daylight hours.

REFERENCE_TANK_TEMP, REFERENCE_NIGHT_HOURS = 60.0, 8.0  # °C and h, for the overnight drop.
_DEFAULT_COOLING_RATE = 1 / (100 * HOUR)  # 1/s. Standby loss is a small part of the heat estimate.


def _list_tank_sensors(log: Log) -> list[str]:
    """Return the non-constant tank sensors, from bottom to top."""
    return [name for name in _SENSORS if log.has(name) and log.table[name].std() > 0.01]


def _estimate_resolution(log: Log) -> float:
    """Return the resolution in K of the highest tank sensor."""
    return float(np.median(np.diff(np.unique(log.table[_list_tank_sensors(log)[-1]].dropna()))))


def _resample_to_grid(log: Log) -> pd.DataFrame:
    """Resample the tank and loop signals to a regular grid of Unix times over whole solar days.

    `pump` is the mean fraction of full speed over the following `_GRID_STEP`.
    """
    table, seconds, sensors = nullify_invalid(log.table), log.seconds, _list_tank_sensors(log)
    midnight = -round(log.rig.site.longitude / 15) * 3600
    start, end = ((seconds[[0, -1]] - midnight) // 86400 + [0, 1]) * 86400 + midnight
    times = np.arange(start, end, _GRID_STEP)
    is_included = ~is_excluded_by_rig(table)
    columns = {name: table[name].where(table[name].between(*_VALID_TEMP_RANGE)) for name in sensors}
    columns |= {name: table[name] for name in ("temp_absorber", "solar_zenith") if log.has(name)}
    grid = {
        name: _interpolate_within_gaps(times, seconds, np.where(is_included, values, np.nan))
        for name, values in columns.items()
    }
    if (speed := _get_pump_speed(log)) is not None:
        is_finite = np.isfinite(_interpolate_within_gaps(times + _GRID_STEP / 2, seconds, speed))
        speed = np.nan_to_num(speed)
        cumulative_speed = np.append(0, np.cumsum(np.diff(seconds) * (speed[1:] + speed[:-1]) / 2))
        mean = np.diff(np.interp(np.append(times, end), seconds, cumulative_speed)) / _GRID_STEP
        grid["pump"] = np.where(is_finite, mean, np.nan)
    return pd.DataFrame(grid, times)


def compute_tank_heat_coverage(log: Log) -> Coverage | None:
    """Return the coverage of the solar heat estimate, which needs the pump's state or its flow."""
    return Coverage.from_mask(log, log.flag_valid("pump" if log.has("pump") else "mass_flow"))


def _get_pump_speed(log: Log) -> Array | None:
    if log.has("pump"):
        speed = log.table["pump"].to_numpy(float)
    elif (
        log.has("mass_flow") and log.table["mass_flow"].std() > 0.1 * log.table["mass_flow"].mean()
    ):
        speed = log.table["mass_flow"].to_numpy() * is_pump_on(log.table, log.rig.collector.area)
    else:
        return None
    return speed / (np.nanmax(speed) or 1.0)


def _interpolate_within_gaps(times: Array, seconds: Array, values: Array) -> Array:
    """Interpolate linearly, with NaN across gaps longer than `_MAX_INTERPOLATION_GAP`."""
    is_finite = np.isfinite(values)
    if is_finite.sum() < 2:
        return np.full(len(times), np.nan)
    seconds, values = seconds[is_finite], values[is_finite]
    next_index = np.clip(np.searchsorted(seconds, times), 1, len(seconds) - 1)
    interpolated = np.interp(times, seconds, values, left=np.nan, right=np.nan)
    return np.where(
        seconds[next_index] - seconds[next_index - 1] <= _MAX_INTERPOLATION_GAP,
        interpolated,
        np.nan,
    )


@dataclass(frozen=True)
class CoolingFit:
    """Newton's law of cooling: dT/dt = −`rate` × (T − `temp_room`), with `rate` in 1/s.

    `low` and `high` bound the rate. `nights` has the `temperature` in °C and the `fall` in K/h of
    the highest `sensor`.
    """

    rate: float
    low: float
    high: float
    temp_room: float
    sensor: str
    nights: pd.DataFrame


def _fit_cooling(grid: pd.DataFrame, resolution: float = 0.1) -> CoolingFit:
    """Fit Newton's law of cooling to the standby nights in `grid`."""
    window_hours = _LONG_WINDOW_HOURS if resolution > _COARSE_RESOLUTION else _WINDOW_HOURS
    nights = _select_standby_hour(_find_standby_windows(grid, window_hours, resolution))
    if len(nights) < _MIN_NIGHT_COUNT:
        raise NotEnoughData(
            f"The tank's loss needs {_MIN_NIGHT_COUNT} nights on which the tank is above "
            f"{_MIN_TANK_TEMP:g} °C and cools for {window_hours} hours, with no pump, draw or "
            f"heater. The log has {len(nights)}."
        )
    hourly_rate, relative_error, temp_room = _estimate_cooling_rate(nights)
    sensor = grid.filter(_SENSORS).columns[-1]
    rounding = resolution / 2 / (window_hours * nights["fall"].mean())
    factor = float(
        np.exp(np.linalg.norm([2 * relative_error, rounding, _SENSOR_POSITION_ERROR[sensor]]))
    )
    # If the layers cool at different rates, the bounds also include their mean rate.
    mean_layer_rate = nights["mean_fall"].sum() / max(
        (nights["mean_temperature"] - temp_room).sum(), 1.0
    )
    mean_layer_rate = float(np.clip(mean_layer_rate, hourly_rate / 2, hourly_rate * 2))
    low, high = (
        min(hourly_rate / factor, mean_layer_rate),
        max(hourly_rate * factor, mean_layer_rate),
    )
    rates = hourly_rate / HOUR, low / HOUR, high / HOUR
    return CoolingFit(*rates, temp_room, sensor, nights[["temperature", "fall"]])


def _find_standby_windows(grid: pd.DataFrame, window_hours: int, resolution: float) -> pd.DataFrame:
    """Return the windows, one per hour, with the pump off and every sensor linear in time."""
    row_count = window_hours * _ROWS_PER_HOUR + 1

    def to_windows(values: pd.DataFrame | pd.Series) -> Array:
        return sliding_window_view(values.to_numpy(), row_count, axis=0)[::_ROWS_PER_HOUR]

    readings = to_windows(grid.filter(_SENSORS))  # Indexed by window, sensor and time.
    hours = np.linspace(-window_hours / 2, window_hours / 2, row_count)
    level, slope = readings.mean(axis=2), readings @ hours / (hours @ hours)
    deviation = np.abs(readings - level[..., None] - slope[..., None] * hours).max(axis=2)
    # The tolerance grows with the sensor's noise and resolution.
    noise_floor = pd.DataFrame(deviation).quantile(0.1).to_numpy()
    tolerance = np.maximum(2 * noise_floor, max(_LINEARITY_TOLERANCE, 0.7 * resolution))
    # Without a pump signal, the loop is assumed to be off at night.
    running = grid["pump"] != 0 if "pump" in grid else ~(grid["solar_zenith"] > 90)
    running = running.rolling(_ROWS_PER_HOUR, min_periods=1).max()  # Settling time.
    starts = grid.index[::_ROWS_PER_HOUR][: len(level)]
    windows = pd.DataFrame(
        {
            "hour": np.arange(len(level)) % 24,
            "temperature": level[:, -1],
            "stratification": level[:, -1] - level[:, 0],
            "fall": -slope[:, -1],
            "mean_temperature": level.mean(axis=1),
            "mean_fall": -slope.mean(axis=1),
        },
        starts,
    )
    is_standby = (deviation <= tolerance).all(axis=1) & ~to_windows(running).any(axis=1)
    return windows[
        is_standby
        & (windows["temperature"] > _MIN_TANK_TEMP)
        & (windows["fall"] > _MIN_COOLING_RATE)
    ]


def _select_standby_hour(windows: pd.DataFrame) -> pd.DataFrame:
    """Select the hour of day with the slowest cooling, since a steady draw is also linear."""
    if windows.empty:
        return windows
    rates = (windows["fall"] / (windows["temperature"] - _DEFAULT_ROOM_TEMP)).groupby(
        windows["hour"]
    )
    is_frequent = rates.size() >= 0.7 * rates.size().max()
    return windows[windows["hour"] == rates.median()[is_frequent].idxmin()]


def _estimate_cooling_rate(nights: pd.DataFrame) -> tuple[float, float, float]:
    """Return the cooling rate in 1/h, its relative standard error, and the room temperature.

    The unlogged room temperature is a parameter with a Gaussian prior and a seasonal term. Heat
    transfer between layers has a separate term.
    """
    temperature, stratification, cooling_rate = (
        nights[["temperature", "stratification", "fall"]].to_numpy().T
    )
    # A colder bottom implies a higher thermocline, and a larger loss from the top to it.
    cold_fraction = np.clip(stratification / (temperature - _MAINS_TEMP), 0, 1)
    stratification = stratification * cold_fraction
    base_weights = 1 / (
        1 + (2 * cold_fraction) ** 4
    )  # A night with a half-cold bottom counts half.
    base_weights *= min(_INDEPENDENT_NIGHTS, len(cooling_rate)) / base_weights.sum()
    season = 2 * np.pi * nights.index.to_numpy() / (365.25 * DAY)
    initial_rate = float(np.median(cooling_rate / (temperature - _DEFAULT_ROOM_TEMP)))
    prior_stds = np.array(
        [_ROOM_PRIOR_STD, _SEASON_PRIOR_STD, _SEASON_PRIOR_STD, _STRATIFICATION_PRIOR_STD]
    )

    def compute_room_temp(x: Array) -> Array:
        return _DEFAULT_ROOM_TEMP + x[1] + x[2] * np.cos(season) + x[3] * np.sin(season)

    def compute_residuals(x: Array) -> Array:
        """Return the residuals as equivalent tank temperature errors, in K."""
        return cooling_rate / initial_rate - np.exp(x[0]) * (
            temperature - compute_room_temp(x) + x[4] * stratification
        )

    x = np.zeros(5)
    for _ in range(4):
        residuals = compute_residuals(x)
        robust_std = max(1.48 * float(np.median(np.abs(residuals))), 1.0)
        # Cauchy weights, since a night may contain an undetected draw or backup heating.
        weights = base_weights / (1 + (residuals / (2 * robust_std)) ** 2)
        solution = least_squares(
            lambda x, scale: np.append(scale * compute_residuals(x), x[1:] / prior_stds),
            x,
            args=(np.sqrt(weights) / robust_std,),
        )
        x = solution.x
    relative_error = np.sqrt(np.linalg.inv(solution.jac.T @ solution.jac)[0, 0])
    return (
        initial_rate * float(np.exp(x[0])),
        float(relative_error),
        float(compute_room_temp(x).mean()),
    )


@dataclass(frozen=True)
class HeatEstimate:
    """The solar heat into the tank lies between `low` and `high` kWh."""

    low: float
    high: float


def _estimate_solar_heat(
    grid: pd.DataFrame, volume: float, rate: float, temp_room: float
) -> HeatEstimate:
    """Bound the solar heat into a tank of `volume` L with the cooling `rate` in 1/s."""
    tank = grid.filter(_SENSORS)
    if list(tank) == ["temp_tank_top"]:
        raise NotEnoughData(
            "An estimate of the solar heat needs a sensor low in the tank, where the sun's heat "
            "enters. The log has only the top."
        )
    if "pump" not in grid:
        raise NotEnoughData("An estimate of the solar heat needs the pump's state or its flow.")
    absorber = grid.get("temp_absorber", pd.Series(np.nan, grid.index))
    temp_difference = absorber - tank.iloc[:, 0]
    sunlit = (
        (temp_difference > 0).where(temp_difference.notna(), grid["solar_zenith"] < 90).astype(bool)
    )
    duty = _reshape_to_blocks((grid["pump"] > 0) & sunlit).mean(axis=1)
    gain = (
        volume
        * _HEAT_CAPACITY_PER_LITRE
        / KWH
        * _compute_temperature_gain(tank, absorber, rate, temp_room)
    )
    is_valid = (duty > 0) & np.isfinite(gain)
    if (hours := duty[is_valid].sum() * _ROWS_PER_BLOCK * _GRID_STEP / HOUR) < _MIN_PUMP_HOURS:
        raise NotEnoughData(
            f"An estimate of the solar heat needs {_MIN_PUMP_HOURS} hours in which the pump "
            f"charges the tank. The log has {int(hours)}."
        )
    driving_force = _reshape_to_blocks(
        grid["pump"] ** _SPEED_EXPONENT
        * temp_difference.clip(lower=0).mask(temp_difference > _MAX_TEMP_DIFFERENCE, 0)
    )
    idle = gain[
        (duty == 0) & np.isfinite(gain) & (_reshape_to_blocks(grid["solar_zenith"])[:, 0] < 90)
    ]
    idle_draw = -float(np.median(idle)) if len(idle) else np.inf
    low, high = _bound_solar_heat(
        gain[is_valid], driving_force.sum(axis=1)[is_valid], duty[is_valid] > 0.8, idle_draw
    )
    # Pump-on hours without tank readings add between zero and the mean heat.
    high *= duty.sum() / duty[is_valid].sum()
    return HeatEstimate(float(low * _MIN_VOLUME_FRACTION[tank.shape[1]]), float(high))


def _reshape_to_blocks(values: pd.Series) -> Array:
    return values.to_numpy(float).reshape(-1, _ROWS_PER_BLOCK)


def _compute_temperature_gain(
    tank: pd.DataFrame, absorber: pd.Series, rate: float, temp_room: float
) -> Array:
    """Return the tank's temperature gain in K for each block, corrected for standby loss."""
    start = tank.to_numpy()[::_ROWS_PER_BLOCK]
    rise = np.diff(start, axis=0, append=np.nan)
    # An absorber cannot warm a layer that is warmer than itself. A backup heater can.
    too_cool = _reshape_to_blocks(absorber).max(axis=1)[:, None] <= start
    rise = np.where(too_cool, np.minimum(rise, 0), rise)
    return (
        rise.mean(axis=1) + rate * (start.mean(axis=1) - temp_room) * _ROWS_PER_BLOCK * _GRID_STEP
    )


def _bound_solar_heat(
    gain: Array, driving_force: Array, steady: Array, idle_draw: float
) -> tuple[float, float]:
    """Return the stored solar heat, and an upper bound on the solar heat input, in kWh.

    Heat transfer is proportional to `driving_force`: the absorber-to-tank temperature difference,
    scaled by pump speed. A draw reduces `gain` but not `driving_force`. `idle_draw` is the median
    heat drawn in a daylight block with the pump off.
    """
    stored = gain.clip(min=0)
    steady = steady & (driving_force > 0)
    if steady.sum() < _MIN_PUMP_HOURS or np.ptp(driving_force[steady]) == 0:
        return stored.sum(), stored.sum() * _MAX_UPPER_FACTOR
    ratios = stored[steady] / driving_force[steady]
    median_ratio, upper_ratio = np.quantile(
        ratios, [0.5, 0.75], weights=driving_force[steady], method="inverted_cdf"
    )
    is_missing = np.isnan(driving_force)
    transferred = median_ratio * driving_force[~is_missing].sum() + stored[is_missing].sum()
    # A gain far above the exchanger's transfer is attributed to a backup heater.
    solar = np.fmin(stored, 2 * upper_ratio * driving_force)
    observed = max(solar.sum(), transferred)
    # A constant draw changes the intercept of gain against driving force, but not the slope.
    slope_estimate = (
        np.polyfit(driving_force[steady], gain[steady], 1)[0] * driving_force[~is_missing].sum()
    )
    # Sensor position also biases the slope, so it is capped by the draw seen with the pump off.
    slope_estimate = min(slope_estimate, observed + _MAX_DRAW_RATIO * idle_draw * len(gain))
    return solar.sum(), np.clip(
        _SLOPE_MARGIN * slope_estimate, _MIN_UPPER_FACTOR * observed, _MAX_UPPER_FACTOR * observed
    )


@dataclass
class TankResults:
    """A tank's `cooling` and solar `heat`. `missing` says why either is None."""

    volume: float | None
    cooling: CoolingFit | None = None
    heat: HeatEstimate | None = None
    missing: dict[str, str] = field(default_factory=dict)

    def to_loss_coefficient(self, rate: float) -> float | None:
        """Convert a cooling `rate` in 1/s to W/K, or return None if the volume is unknown."""
        return None if self.volume is None else rate * self.volume * _HEAT_CAPACITY_PER_LITRE

    def as_dict(self) -> dict[str, Any]:
        cooling_fit = self.cooling
        loss_range = (
            {
                "low": self.to_loss_coefficient(cooling_fit.low),
                "high": self.to_loss_coefficient(cooling_fit.high),
            }
            if cooling_fit
            else None
        )
        return {
            "time_constant": cooling_fit and 1 / cooling_fit.rate / HOUR,
            "night_fall": cooling_fit
            and compute_overnight_drop(cooling_fit.rate, cooling_fit.temp_room),
            "nights": len(cooling_fit.nights) if cooling_fit else 0,
            "loss": cooling_fit and self.to_loss_coefficient(cooling_fit.rate),
            "loss_range": loss_range if self.volume else None,
            "heat_estimate": self.heat and vars(self.heat),
            "missing": self.missing,
        }


def compute_overnight_drop(rate: float, temp_room: float) -> float:
    """Return the drop in K from `REFERENCE_TANK_TEMP` over `REFERENCE_NIGHT_HOURS`."""
    return float(
        (REFERENCE_TANK_TEMP - temp_room) * -np.expm1(-rate * REFERENCE_NIGHT_HOURS * HOUR)
    )


def assess_tank(log: Log) -> TankResults | None:
    """Estimate the tank's standby loss and solar heat; None if no tank sensor is logged."""
    if not _list_tank_sensors(log):
        return None
    grid = _resample_to_grid(log)
    results = TankResults(log.rig.tank.volume if log.rig.tank else None)
    rate, temp_room = _DEFAULT_COOLING_RATE, _DEFAULT_ROOM_TEMP
    try:
        results.cooling = _fit_cooling(grid, _estimate_resolution(log))
        rate, temp_room = results.cooling.rate, results.cooling.temp_room
    except NotEnoughData as reason:
        results.missing["loss"] = str(reason)
    try:
        if results.volume is None:
            raise NotEnoughData(
                "An estimate of the solar heat needs the tank's volume. Add it to the rig file in "
                "litres, as in “tank: {volume: 300}”."
            )
        results.heat = _estimate_solar_heat(grid, results.volume, rate, temp_room)
    except NotEnoughData as reason:
        results.missing["heat_estimate"] = str(reason)
    return results
