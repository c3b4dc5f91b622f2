"""The baseline of a plant: its heat balance, its typical operation, and the available heat."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from collectorlab.errors import NotEnoughData
from collectorlab.logs.derived import is_excluded, is_pump_on
from collectorlab.logs.log import Log
from collectorlab.logs.time_axis import compute_sample_durations, is_after_gap
from collectorlab.models.base import Options, Readings
from collectorlab.models.dynamic import interpolate_saved_drift
from collectorlab.models.iso9806 import (
    add_iam_columns,
    compute_linear_loss_coefficient,
    compute_tracker_unshaded_fraction,
    compute_zero_loss_gain,
)
from collectorlab.models.shading import apply_shade_map, apply_shading
from collectorlab.physics.collector import (
    TEST_WIND,
    compute_clear_sky_longwave,
    compute_net_longwave,
)
from collectorlab.physics.common import DAY, HOUR, Array, Values
from collectorlab.schemas.collector import Certificate
from collectorlab.schemas.fit import Fit, ShadeMap

_IRRADIANCE_COLUMNS = ("poa_direct", "poa_diffuse")
_WEATHER_COLUMNS = (*_IRRADIANCE_COLUMNS, "temp_air", "wind_speed", "longwave")
_GEOMETRY_COLUMNS = ("aoi", "solar_zenith", "solar_azimuth", "tracker_angle", "lit_share")

PUMP_START_POWER = 100.0  # W/m² of available heat, at which any controller starts its pump.
DEFAULT_OPERATING_TEMP = 50.0  # °C, for a plant that never ran.
_IDLE_FLOW_FRACTION = 0.1  # Of the typical flow.
_MIN_HEAT = 20.0  # W/m², above a meter's noise.
_MIN_FOCUS = 0.5
_MAX_KICK_DURATION = 5 * 60.0  # s. A pump kick only brings fluid to the sensor.
_HALF_WINDOW_DAYS = 7  # Of the moving window that defines typical operation.
_MIN_DUTY_FRACTION = 0.25  # Of an hour's sunny time in the window, for the hour to be scheduled.
_BIN_DURATION = 600.0  # s, short relative to the collector's time constant.
_PRIOR_HEAT = 100 * HOUR  # J/m². It shrinks the utilization towards 1 when data are few.
_LOG_HEAT_BANDWIDTH = 0.5  # Of the Gaussian kernel on the log of daily available heat.


@dataclass(frozen=True)
class HeatBalance:
    """The steady-state heat balance of a clean, focused collector at each row.

    Gains are in W/m², and NaN where weather is missing. `loss` maps the fluid's temperature excess
    over the air to W/m². `capacity` is in J/m²K, and `drift` is the fit's factor on the optical
    gain. `shade_map_loss` is the fitted shading loss beyond that of rows and horizon.
    """

    unshaded_gain: Array
    shaded_gain: Array
    longwave_gain: Values
    loss: Callable[[Array], Array]
    capacity: float
    drift: Values = 1.0
    shade_map_loss: Values = 0.0


def _extract_weather(log: Log) -> Readings:
    """Return the weather and solar angles, with zero irradiance at night."""
    table = log.table[[name for name in (*_WEATHER_COLUMNS, *_GEOMETRY_COLUMNS) if log.has(name)]]
    weather = Readings.from_table(table, log.rig)
    is_night = weather["solar_zenith"] >= 90
    overrides = {name: np.where(is_night, 0.0, weather[name]) for name in _IRRADIANCE_COLUMNS}
    overrides["aoi"] = np.where(is_night, 90.0, weather["aoi"])
    if "tracker_angle" in weather:
        overrides["tracker_angle"] = np.where(is_night, 0.0, weather["tracker_angle"])
    return weather.with_columns(**overrides)


def _build_certificate_balance(weather: Readings, certificate: Certificate) -> HeatBalance:
    """Return the certificate's heat balance, shaded only by the rig's rows and horizon."""
    collector = weather.rig.collector
    angles: tuple[Array, ...] = ()
    if certificate.iam_transversal:
        solar_angles = weather["solar_zenith"], weather["solar_azimuth"]
        angles = collector.compute_tube_angles(*solar_angles, weather.columns.get("tracker_angle"))
    kb = certificate.compute_beam_iam(weather["aoi"], *angles)
    wind = weather.columns.get("wind_speed", TEST_WIND)
    longwave = weather.columns.get("longwave")
    if longwave is None:
        longwave = compute_clear_sky_longwave(weather["temp_air"], collector.tilt or 0)

    def compute_optical_gain(irradiance: Readings) -> Array:
        return certificate.compute_gain(
            kb, irradiance["poa_direct"], irradiance["poa_diffuse"], wind=wind
        )

    longwave_balance = compute_net_longwave(longwave, weather["temp_air"])
    return HeatBalance(
        unshaded_gain=compute_optical_gain(weather),
        shaded_gain=compute_optical_gain(apply_shading(weather)),
        longwave_gain=certificate.compute_gain(
            0.0, 0.0, 0.0, wind=wind, net_longwave=longwave_balance
        ),
        loss=lambda temp_excess: certificate.compute_loss(temp_excess, wind=wind),
        capacity=certificate.a5,
    )


def _build_fit_balance(weather: Readings, fit_result: Fit) -> HeatBalance:
    """Return the heat balance of a dynamic or quasi-dynamic fit, with its shade map."""
    parameters = fit_result.values
    weather = add_iam_columns(weather, Options.from_fit(fit_result))
    unshaded_fraction = compute_tracker_unshaded_fraction(weather, parameters)
    zeros = np.zeros(len(weather))

    def compute_total_gain(irradiance: Readings) -> Array:
        column_vectors = {name: values[:, None] for name, values in irradiance.columns.items()}
        return compute_zero_loss_gain(column_vectors, parameters)[:, 0]

    def compute_shaded_gain(shade: ShadeMap | None) -> Array:
        incident = apply_shade_map(weather, shade)
        beam = incident["poa_direct"][:, None] * unshaded_fraction
        return compute_total_gain(incident.with_columns(poa_direct=beam[:, 0]))

    def compute_heat_loss(temp_excess: Array) -> Array:
        nonlinear_coefficient = (
            parameters["a2"] * abs(temp_excess) + parameters.get("a8", 0) * abs(temp_excess) ** 3
        )
        return (
            compute_linear_loss_coefficient(weather.columns, parameters) + nonlinear_coefficient
        ) * temp_excess

    longwave_gain: Values = 0.0
    if "a4" in parameters:
        longwave_gain = compute_total_gain(
            weather.with_columns(poa_direct=zeros, poa_diffuse=zeros)
        )
    shaded_gain = compute_shaded_gain(fit_result.shade)
    return HeatBalance(
        unshaded_gain=compute_total_gain(weather) - longwave_gain,
        shaded_gain=shaded_gain - longwave_gain,
        longwave_gain=longwave_gain,
        loss=compute_heat_loss,
        capacity=parameters["a5"] + parameters.get("casing", 0),
        drift=interpolate_saved_drift(weather.seconds, fit_result.drift),
        shade_map_loss=compute_shaded_gain(None) - shaded_gain if fit_result.shade else 0.0,
    )


@dataclass(frozen=True)
class Baseline:
    """A log with the heat balance of its `collector`: the fit's, or else the certificate's."""

    log: Log
    collector: HeatBalance
    certificate: HeatBalance | None

    @classmethod
    def from_log(cls, log: Log, fit_result: Fit | None, purpose: str) -> Baseline:
        log.require(purpose, "heat", "temp_in", "temp_out", "temp_air", "poa_direct", "poa_diffuse")
        weather, configured = _extract_weather(log), log.rig.collector.unambiguous_certificate
        certificate = _build_certificate_balance(weather, configured) if configured else None
        collector = _build_fit_balance(weather, fit_result) if fit_result else certificate
        if collector is None:
            if log.rig.collector.certificate:
                log.rig.collector.certificate.require_unambiguous(log.rig.collector.kind)
            raise NotEnoughData(
                f"{purpose} needs to know what the collector can give. State its `certificate` in "
                "the rig, or log enough sunny hours with flow for a fit."
            )
        return cls(log, collector, certificate)

    def get_column(self, name: str) -> Array:
        return self.log.table[name].to_numpy(float)

    @cached_property
    def durations(self) -> Array:
        return compute_sample_durations(self.log.seconds)

    @cached_property
    def heat(self) -> Array:
        """The measured heat in W/m². It is 0 at zero flow, even with a sensor out of range."""
        heat = self.get_column("heat")
        if self.log.has("mass_flow"):
            return np.where(np.isnan(heat) & (self.get_column("mass_flow") == 0), 0.0, heat)
        return heat

    @cached_property
    def temp_mean(self) -> Array:
        return (self.get_column("temp_in") + self.get_column("temp_out")) / 2

    @cached_property
    def focus(self) -> Array:
        if not self.log.has("focus"):
            return np.ones(len(self.heat))
        return np.where(self.collector.unshaded_gain > _MIN_HEAT, self.get_column("focus"), 1.0)

    @cached_property
    def is_pumping(self) -> Array:
        """Mask of the rows with flow, or with heat where the flow is small or not logged."""
        delivers = abs(self.heat) > _MIN_HEAT
        if not self.log.has("mass_flow"):
            return delivers
        area = self.log.rig.collector.area
        return delivers | is_pump_on(self.log.table, area, min_fraction=_IDLE_FLOW_FRACTION)

    @cached_property
    def is_valid(self) -> Array:
        """Mask of the rows that are complete and not excluded."""
        total = self.heat + self.focus + np.where(self.is_pumping, self.temp_mean, 0)
        for heat_balance in filter(None, (self.collector, self.certificate)):
            total = (
                total
                + heat_balance.shaded_gain
                + heat_balance.longwave_gain
                + heat_balance.loss(self.get_column("temp_air"))
            )
        return ~np.isnan(total) & ~is_excluded(self.log.table)

    @cached_property
    def is_operating(self) -> Array:
        """Mask of the valid rows with flow, and with any mirrors in focus."""
        return self.is_valid & self.is_pumping & (self.focus >= _MIN_FOCUS)

    @cached_property
    def is_sustained(self) -> Array:
        """Mask of the operating rows without pump kicks, unless most runs are that short."""
        run_index = np.cumsum(~self.is_pumping)
        sustained = self.is_operating & (
            np.bincount(run_index, self.durations * self.is_pumping)[run_index] > _MAX_KICK_DURATION
        )
        return sustained if sustained.sum() > self.is_operating.sum() / 2 else self.is_operating

    @cached_property
    def day_index(self) -> Array:
        """Each row's solar day, counted from the first."""
        return self._hour_index // 24

    @cached_property
    def _hour_index(self) -> Array:
        solar_time = self.log.seconds + self.log.rig.site.longitude / 15 * HOUR
        return ((solar_time - solar_time[0] // DAY * DAY) // HOUR).astype(int)

    def _integrate_by_hour(self, values: Array, mask: Array) -> pd.DataFrame:
        """Integrate the masked values over time, into a table of days by hours."""
        amounts = np.where(mask, values * self.durations, 0)
        sums = np.bincount(self._hour_index, amounts, minlength=24 * (self.day_index[-1] + 1))
        return pd.DataFrame(sums.reshape(-1, 24))

    def _integrate_over_window(
        self, values: Array, mask: Array, half_window_days: int = _HALF_WINDOW_DAYS
    ) -> pd.DataFrame:
        """Return the moving sum of `_integrate_by_hour` over a centered window of days."""
        return (
            self._integrate_by_hour(values, mask)
            .rolling(2 * half_window_days + 1, 1, center=True)
            .sum()
        )

    def _broadcast_to_rows(self, by_hour: pd.DataFrame) -> Array:
        return by_hour.to_numpy().ravel()[self._hour_index]

    @cached_property
    def typical_temp_excess(self) -> Array:
        """The typical fluid temperature at that hour on nearby days, minus the air's, in K."""
        mask = self.is_operating & (self.heat > _MIN_HEAT)
        weight = self._integrate_over_window(self.heat, mask)
        typical_temp = self._integrate_over_window(self.heat * self.temp_mean, mask) / weight.where(
            weight > 1
        )
        for axis in ("columns", "index"):
            typical_temp = typical_temp.interpolate(axis=axis, limit_direction="both")
        return self._broadcast_to_rows(
            typical_temp.fillna(DEFAULT_OPERATING_TEMP)
        ) - self.get_column("temp_air")

    @cached_property
    def loss_coefficient(self) -> Array:
        """The heat loss coefficient at the typical temperature, in W/m²K."""
        temp_excess = np.maximum(self.typical_temp_excess, 1)
        return np.maximum(self.collector.loss(temp_excess) / temp_excess, 1e-3)

    def simulate_heat(self, gain: Array) -> Array:
        """Return the heat in W/m² from optical `gain` at the typical temperature, after warm-up."""
        collector, temp_excess = self.collector, self.typical_temp_excess
        _, bin_index = np.unique(self.log.seconds // _BIN_DURATION, return_inverse=True)
        valid_durations = np.where(self.is_valid, self.durations, 0)
        bin_durations = np.bincount(bin_index, valid_durations)

        def average_by_bin(values: Array) -> Array:
            return np.bincount(
                bin_index, np.where(self.is_valid, values, 0) * valid_durations
            ) / bin_durations.clip(1e-9)

        heat = _subtract_warm_up(
            net_gain=average_by_bin(gain + collector.longwave_gain - collector.loss(temp_excess)),
            decay_rate=average_by_bin(self.loss_coefficient) / max(collector.capacity, 1),
            initial_deficit=average_by_bin(collector.capacity * temp_excess.clip(0)),
            durations=bin_durations,
            is_restart=np.bincount(bin_index, is_after_gap(self.log.seconds)) > 0,
        )
        return np.where(self.is_valid & (gain > 0), heat[bin_index], 0.0)

    @cached_property
    def available_heat(self) -> Array:
        """The heat in W/m² that the collector could deliver, with its shade and soiling."""
        return self.simulate_heat(self.collector.shaded_gain * self.collector.drift)

    @cached_property
    def is_scheduled(self) -> Array:
        """Mask of the hours of day in which the plant runs on nearby sunny operating days."""
        sunny = self.available_heat > PUMP_START_POWER
        ran_that_day = np.bincount(self.day_index, sunny & self.is_operating)[self.day_index] > 0
        sunny_time = self._integrate_over_window(sunny, ran_that_day, 2 * _HALF_WINDOW_DAYS)
        operating_time = self._integrate_over_window(
            sunny, self.is_operating, 2 * _HALF_WINDOW_DAYS
        )
        # Distinguishing a schedule from an outage requires several days of data.
        return self._broadcast_to_rows(
            (sunny_time < 3 * HOUR) | (operating_time >= _MIN_DUTY_FRACTION * sunny_time)
        )

    def estimate_utilization(self, stopped: Array) -> Array:
        """Estimate delivered over available heat for outage days, by kernel regression.

        The kernel weights outage-free days by proximity in time and in available heat, because pipe
        and start-up losses are relatively larger on overcast days.
        """
        available = (
            self._integrate_by_hour(self.available_heat, self.is_scheduled)
            .sum(axis="columns")
            .to_numpy()
        )
        delivered = self._integrate_by_hour(self.heat, self.is_valid).sum(axis="columns").to_numpy()
        no_outage = np.bincount(self.day_index, stopped) == 0
        days, log_heat = np.arange(len(available)), np.log(available + _PRIOR_HEAT)
        utilization = np.ones(len(days))
        for day in days[~no_outage]:
            proximity = 1 / (1 + ((days - day) / _HALF_WINDOW_DAYS) ** 2)
            weights = (
                no_outage
                * proximity
                * np.exp(-(((log_heat - log_heat[day]) / _LOG_HEAT_BANDWIDTH) ** 2))
            )
            utilization[day] = (weights @ delivered + _PRIOR_HEAT) / (
                weights @ available + _PRIOR_HEAT
            )
        return utilization.clip(0)[self.day_index]


def _subtract_warm_up(
    net_gain: Array, decay_rate: Array, initial_deficit: Array, durations: Array, is_restart: Array
) -> Array:
    """Return each bin's heat in W/m², after `net_gain` has made up the stored-heat deficit.

    `initial_deficit` is the deficit in J/m² at air temperature, which applies where `is_restart`.
    `decay_rate` is the inverse of the collector's time constant, in 1/s.
    """
    decay_rate = decay_rate.clip(1e-9)
    decay = np.exp(-decay_rate * durations)
    stored_gain = net_gain * (1 - decay) / decay_rate
    delivered, deficit = [], 0.0
    for bin_decay, bin_gain, bin_deficit, restarts in zip(
        decay.tolist(),
        stored_gain.tolist(),
        initial_deficit.tolist(),
        is_restart.tolist(),
        strict=True,
    ):
        deficit = (bin_deficit if restarts else deficit) * bin_decay - bin_gain
        delivered.append(max(-deficit, 0.0))
        deficit = max(deficit, 0.0)
    return net_gain.clip(0) * np.array(delivered) / stored_gain.clip(1e-9)
