"""Rule-based fault detection from a solar controller's absorber, tank and pump signals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from collectorlab.logs.derived import is_excluded_by_rig
from collectorlab.logs.log import Log
from collectorlab.logs.time_axis import compute_sample_durations, is_after_gap, to_unix_time
from collectorlab.logs.validity import nullify_invalid
from collectorlab.physics.common import DAY, HOUR, Array
from collectorlab.physics.solar_position import compute_solar_date

TANK_SENSORS = ("temp_tank_bottom", "temp_tank_middle", "temp_tank_top")
TEMPERATURE_SENSORS = ("temp_absorber", *TANK_SENSORS)
DARK_ELEVATION = -6.0  # Degrees of the sun's elevation: the end of civil twilight.


def is_controller_log(log: Log) -> bool:
    """Return whether the log has an absorber sensor, or a pump signal and a tank sensor."""
    names = set(log.table)
    return "temp_absorber" in names or ("pump" in names and bool(names & set(TANK_SENSORS)))


def build_controller_samples(log: Log) -> pd.DataFrame:
    """Return the table that the detectors read, with NaN for signals that are not logged.

    `tank` is the lowest sensor, which a controller compares with the absorber, and `top` is the
    warmest. `on` and `off` are both false where the pump state is unknown. `hours` is the sample's
    duration. `night` is the date of the preceding evening.
    """
    log = replace(log, table=nullify_invalid(log.table)).select(~is_excluded_by_rig(log.table))
    table = log.table.reindex(columns=[*TEMPERATURE_SENSORS, "temp_air", "pump"]).astype(float)
    lowest = next(filter(log.has, TANK_SENSORS), TANK_SENSORS[0])
    columns = {
        "absorber": table["temp_absorber"],
        "tank": table[lowest],
        "top": table[list(TANK_SENSORS)].max(axis="columns"),
        "air": table["temp_air"],
        "warmest_air": _estimate_max_night_air_temp(log.days, log.rig.site.latitude),
        "on": table["pump"] > 0,
        "off": table["pump"] == 0,
        "hours": compute_sample_durations(log.seconds) / HOUR,
        "after_gap": is_after_gap(log.seconds),
        "elevation": 90 - log.table["solar_zenith"],
        "day": log.days,
        "night": compute_solar_date(log.seconds - DAY / 2, log.rig.site.longitude),
    }
    return pd.DataFrame(columns, index=table.index)


def _estimate_max_night_air_temp(days: pd.DatetimeIndex, latitude: float) -> Array:
    """Estimate an upper bound on night air temperature in °C, from the noon zenith 30 days ago.

    It gives a desert city 34 °C in July, and central Europe 29 °C in July and 15 °C in January.
    """
    declination = 23.45 * np.sin(2 * np.pi * (days.day_of_year.to_numpy() - 30 - 81) / 365)
    return 37 - 0.3 * abs(latitude - declination)


def _label_runs(samples: pd.DataFrame, values: pd.Series) -> pd.Series:
    """Label each run of equal consecutive values. A gap starts a new run."""
    return (values.ne(values.shift()) | samples["after_gap"]).cumsum()


def _compute_run_hours(samples: pd.DataFrame, mask: pd.Series) -> pd.Series:
    """Return the duration in hours of each sample's run, or 0 where `mask` is false."""
    return samples["hours"].groupby(_label_runs(samples, mask)).transform("sum") * mask


def _compute_hours_since(mask: pd.Series) -> pd.Series:
    """Return the hours since `mask` was last true, or since the start of the log."""
    seconds = to_unix_time(mask.index)
    latest = np.maximum.accumulate(np.where(mask, seconds, seconds[0]))
    return pd.Series((seconds - latest) / HOUR, mask.index)


def _compute_warming_rate(temperature: pd.Series) -> pd.Series:
    """Return the central difference over one hour in K/h, which smooths sensor quantization."""
    seconds, values = to_unix_time(temperature.index), temperature.to_numpy()
    after, before = (
        np.interp(seconds + direction * HOUR / 2, seconds, values) for direction in (1, -1)
    )
    return pd.Series(after - before, temperature.index)


Verdict = Literal["fault", "on purpose", "cannot tell"]
FAULT: Verdict = "fault"
ON_PURPOSE: Verdict = "on purpose"
CANNOT_TELL: Verdict = "cannot tell"
_MAX_EPISODE_GAP = pd.Timedelta(days=4)  # Overcast days hide a fault without ending it.


@dataclass(frozen=True)
class Symptom:
    """All events of one `kind` and likely `cause`.

    `days` has the `start` and `end` in UTC and the `hours` of each day or night. `column` names the
    sensor, for a sensor fault.
    """

    kind: str
    cause: str
    verdict: Verdict
    days: pd.DataFrame
    column: str | None = None

    @property
    def hours(self) -> float:
        return float(self.days["hours"].sum())

    @property
    def example(self) -> pd.Series:
        """The day with the largest `strength` or, without that column, the most `hours`."""
        return self.days.iloc[int(self.days.get("strength", self.days["hours"]).argmax())]

    def split_episodes(self) -> list[pd.DataFrame]:
        """Split `days` at gaps longer than `_MAX_EPISODE_GAP`."""
        is_new_episode = self.days.index.to_series().diff() > _MAX_EPISODE_GAP
        return [days for _, days in self.days.groupby(is_new_episode.cumsum())]

    def as_dicts(self) -> Iterator[dict[str, Any]]:
        for days in self.split_episodes():
            yield {
                "kind": self.kind,
                "cause": self.cause,
                "verdict": self.verdict,
                "column": self.column,
                "start": days["start"].min().isoformat(),
                "end": days["end"].max().isoformat(),
                "days": [f"{day:%Y-%m-%d}" for day in days.index],
                "hours": float(days["hours"].sum()),
            }


def _summarize_days(samples: pd.DataFrame, mask: pd.Series, by: str = "day") -> pd.DataFrame:
    """Return the `start`, `end` and `hours` of the masked samples, by day or by night."""
    selected = samples.loc[mask, [by, "hours"]].rename_axis("time").reset_index()
    return selected.groupby(by).agg(
        start=("time", "min"), end=("time", "max"), hours=("hours", "sum")
    )


def _group_by_cause(
    kind: str, days: pd.DataFrame, causes: list[str], verdicts: dict[str, Verdict]
) -> list[Symptom]:
    """Return a symptom for each key of `verdicts` that occurs in `causes`."""
    return [
        Symptom(kind, cause, verdict, days[[day_cause == cause for day_cause in causes]])
        for cause, verdict in verdicts.items()
        if cause in causes
    ]


_MIN_SWITCH_ON_DIFFERENCE = 2.0  # K above the tank. No controller starts to charge at less.
_MAX_KICK_HOURS, _MIN_KICK_PAUSE_HOURS = (
    2.5 / 60,
    9.5 / 60,
)  # Hours. A kick lasts up to two minutes, every ten or more.
# Kicks are a setting, so even coarse sampling shows them on many days.
_MIN_KICK_DAY_FRACTION = 0.4


def mask_pump_starts(samples: pd.DataFrame) -> pd.Series:
    """Mask each run's first sample."""
    state = samples["on"].astype(float).where(samples["on"] | samples["off"]).ffill()
    return samples["on"] & (state.shift() == 0)


def _compute_start_difference(samples: pd.DataFrame) -> pd.Series:
    """Return the absorber-to-tank temperature difference in K at the start of each run."""
    temp_difference = (samples["absorber"] - samples["tank"]).rolling(2, min_periods=1).max()
    return temp_difference.groupby(_label_runs(samples, samples["on"])).transform("first")


def _mask_pump_kicks(samples: pd.DataFrame) -> pd.Series:
    """Mask the brief runs below the switch-on difference, which bring fluid to the sensor."""
    step = samples["hours"].median()
    brief = samples["on"] & (
        _compute_run_hours(samples, samples["on"]) <= max(1.5 * step, _MAX_KICK_HOURS)
    )
    brief &= _compute_start_difference(samples) < _MIN_SWITCH_ON_DIFFERENCE
    if step > _MAX_KICK_HOURS:
        return brief & (brief.groupby(samples["day"]).any().mean() >= _MIN_KICK_DAY_FRACTION)
    pause = (
        _compute_run_hours(samples, samples["off"])
        .shift()
        .groupby(_label_runs(samples, samples["on"]))
    )
    return brief & (pause.transform("first") >= _MIN_KICK_PAUSE_HOURS - _MAX_KICK_HOURS / 2)


def _mask_air_heated(samples: pd.DataFrame) -> pd.Series:
    """Mask the samples in which ambient air alone may keep the absorber above a cold tank."""
    above = samples["absorber"] - samples["tank"] > _MIN_SWITCH_ON_DIFFERENCE / 2
    return above & (
        samples["absorber"]
        <= (samples["air"] + _MIN_SWITCH_ON_DIFFERENCE).fillna(samples["warmest_air"])
    )


_MAX_SHORT_RUN_HOURS = 0.25  # Hours.
# °C. Beyond either, a controller pulses the pump for protection.
_COLLECTOR_COOLING_TEMP, _FROST_PULSE_TEMP = 100.0, 6.0
# Starts per day. A fault-free pump cycles at low irradiance, but rarely without sun.
_MAX_SUNNY_STARTS, _MAX_SUNLESS_STARTS, _MAX_KICK_STARTS, _MIN_START_THRESHOLD = 30, 10, 5, 3
# Divided by the sampling interval, these cap the thresholds for coarse logs.
_SUNNY_START_HOURS, _SUNLESS_START_HOURS = 2.5, 0.33
_UNUSUAL_START_RATIO = 3.0  # Relative to the upper quartile of this pump's daily starts.
_MIN_CYCLING_DAYS = 3  # Fewer count only at twice the threshold.


def detect_short_cycling(samples: pd.DataFrame) -> list[Symptom]:
    """Detect the days with many short runs and, separately, those with tube collector kicks."""
    kick, step = _mask_pump_kicks(samples), samples["hours"].median()
    short = _mask_short_runs(samples) & ~kick
    sunless = (samples["elevation"] < 0) | (
        _compute_start_difference(samples) < _MIN_SWITCH_ON_DIFFERENCE
    )
    threshold = max(min(_MAX_SUNLESS_STARTS, _SUNLESS_START_HOURS / step), _MIN_START_THRESHOLD)
    sunless_days = _select_cycling_days(_count_daily_starts(samples, short & sunless), threshold)
    start_counts = _count_daily_starts(samples, short)
    sunny_days = _select_cycling_days(
        start_counts,
        min(_MAX_SUNNY_STARTS, max(_SUNNY_START_HOURS / step, 2 * _MIN_START_THRESHOLD)),
    )
    sunny_days = sunny_days.drop(sunless_days.index, errors="ignore")
    typical_starts = (
        start_counts["starts"]
        .reindex(samples["day"][samples["on"]].unique(), fill_value=0)
        .quantile(0.75)
    )
    unusual = sunny_days["starts"] >= _UNUSUAL_START_RATIO * typical_starts
    kick_days = _select_cycling_days(
        _count_daily_starts(samples, kick & (samples["elevation"] > 0)), _MAX_KICK_STARTS
    )
    symptoms = [
        Symptom("cycling", "without sun", FAULT, sunless_days),
        Symptom("cycling", "unusual", FAULT, sunny_days[unusual]),
        Symptom("cycling", "weak sun", CANNOT_TELL, sunny_days[~unusual]),
        Symptom("cycling", "tube kick", ON_PURPOSE, kick_days),
    ]
    return [symptom for symptom in symptoms if len(symptom.days)]


def _mask_short_runs(samples: pd.DataFrame) -> pd.Series:
    brief = _compute_run_hours(samples, samples["on"]) <= (2.5 * samples["hours"]).clip(
        lower=_MAX_SHORT_RUN_HOURS
    )
    window = samples["absorber"].rolling(2, min_periods=1)
    protecting = (window.max() > _COLLECTOR_COOLING_TEMP) | (window.min() <= _FROST_PULSE_TEMP)
    return samples["on"] & brief & ~protecting & ~_mask_air_heated(samples)


def _count_daily_starts(samples: pd.DataFrame, runs: pd.Series) -> pd.DataFrame:
    counts = (mask_pump_starts(samples) & runs).groupby(samples["day"]).sum()
    days = _summarize_days(samples, runs)
    return days.assign(starts=counts.reindex(days.index))


def _select_cycling_days(days: pd.DataFrame, threshold: float) -> pd.DataFrame:
    over = days[days["starts"] >= threshold]
    repeated = over["starts"].rolling("15D", center=True).count() >= _MIN_CYCLING_DAYS
    return over if (repeated | (over["starts"] >= 2 * threshold)).any() else over[:0]


_MIN_NIGHT_PUMP_HOURS = 0.5  # Less may be the end of a daytime run, or an anti-seize run.
_FROST_PROTECTION_TEMP = (
    10.0  # °C. Frost protection starts near 4 °C, and stops a few kelvin higher.
)
_MAX_THAW_HOURS = 1.0  # Tank water thaws a collector in less.
_RECOOLING_TOP_TEMP, _RECOOLING_TANK_TEMP = (
    70.0,
    50.0,
)  # °C. Cooling starts from a tank near its limit.
_UNCOOLED_NIGHT_COUNT = 3  # Nights with a hotter tank and no pumping rule out a recooling setting.
_CONTINUOUS_DUTY = 0.97  # Of the time from noon to noon.
_SWITCH_OFF_DIFFERENCE = 2.0  # K above the tank, at which a controller keeps the pump on.
_NIGHT_PUMP_VERDICTS = {
    "never off": FAULT,
    "warm sensor": FAULT,
    "cold collector": FAULT,
    "unknown": CANNOT_TELL,
    "tank cooling": ON_PURPOSE,
    "mild air": ON_PURPOSE,
    "frost protection": ON_PURPOSE,
}


def detect_night_pumping(samples: pd.DataFrame) -> list[Symptom]:
    """Detect night pumping, and classify its cause from the absorber and tank temperatures."""
    samples = samples.assign(
        dark=samples["on"] & (samples["elevation"] < DARK_ELEVATION),
        run=_compute_run_hours(samples, samples["on"]),
        start=mask_pump_starts(samples),
        before=samples["absorber"].rolling(2, min_periods=1).min(),
        hot=_mask_recooling_temperature(samples),
        kick=_mask_pump_kicks(samples),
        mild=_mask_air_heated(samples),
    )
    nights = _summarize_days(samples, samples["dark"], "night")
    nights = nights[nights["hours"] >= _MIN_NIGHT_PUMP_HOURS]
    by_night = samples.groupby("night")
    causes = [_classify_night_pumping(by_night.get_group(night)) for night in nights.index]
    return _group_by_cause("pump in the dark", nights, causes, _NIGHT_PUMP_VERDICTS)


def _classify_night_pumping(night: pd.DataFrame) -> str:
    running = night[night["dark"]]
    started_cold = running["before"][running["start"]].median() <= _FROST_PROTECTION_TEMP
    if running["mild"].mean() > 0.5:
        return "mild air"
    temp_difference = (running["absorber"] - running["tank"]).median()
    if night["on"].mean() >= _CONTINUOUS_DUTY and not temp_difference > _SWITCH_OFF_DIFFERENCE:
        return "never off"
    if running["absorber"].median() <= _FROST_PROTECTION_TEMP or (
        started_cold and running["run"].median() < _MAX_THAW_HOURS
    ):
        return "frost protection"
    if running.loc[~running["kick"], "hours"].sum() < _MIN_NIGHT_PUMP_HOURS:
        return "kicks"
    if temp_difference > _SWITCH_OFF_DIFFERENCE:
        return "warm sensor"
    if running["hot"].iloc[0]:
        return "tank cooling"
    maybe_hot = (
        running["tank"].iloc[0] >= _RECOOLING_TANK_TEMP
        or running["top"].iloc[0] >= _RECOOLING_TOP_TEMP
    )
    return "unknown" if maybe_hot or pd.isna(temp_difference) else "cold collector"


def _mask_recooling_temperature(samples: pd.DataFrame) -> pd.Series:
    """Mask the tank temperatures at which the controller consistently starts night recooling."""
    tank = samples["tank"].rolling("30min").max()
    dark = samples["elevation"] < DARK_ELEVATION
    nights = samples[dark].groupby("night").agg(pumped=("on", "any"), tank=("tank", "max"))
    uncooled_peaks = nights["tank"][~nights["pumped"]].nlargest(_UNCOOLED_NIGHT_COUNT)
    return (tank >= _RECOOLING_TANK_TEMP) & ~(tank < uncooled_peaks.min() - _SWITCH_OFF_DIFFERENCE)


_HOURS_AFTER_SUNSET, _HOURS_AFTER_PUMPING = 4.0, 3.0  # The time in which a collector cools down.
_MIN_ABSORBER_SLOPE = -1.5  # K/h. An absorber that falls faster is still cooling down.
_MIN_EXCESS_OVER_AIR = 8.0  # K. Under the night sky a collector is colder than the air.
_MIN_EXCESS_OVER_BASELINE, _MAX_AIR_TOLERANCE = 12.0, 5.0  # K.
_MIN_DRAIN_RATE = 0.06  # 1/h, of the tank's excess over the absorber. Standby loss gives 0.01.
# K/h, beyond sensor quantization; K above the colder nights.
_MAX_TANK_SLOPE, _MIN_DRAIN_EXCESS = -0.25, 2.0
# A warm front can mimic one or two nights.
_THERMOSIPHON_WINDOW, _MIN_THERMOSIPHON_NIGHTS = "15D", 3


def detect_thermosiphon(samples: pd.DataFrame) -> list[Symptom]:
    """Detect reverse thermosiphon flow past a check valve: a warm absorber on pump-off nights."""
    is_settled = _compute_hours_since(~(samples["elevation"] <= 0)) >= _HOURS_AFTER_SUNSET
    is_settled &= (_compute_hours_since(~samples["off"]) >= _HOURS_AFTER_PUMPING) & (
        samples["elevation"] < -3
    )
    is_settled &= samples["absorber"].notna()
    settled = samples.assign(
        slope=_compute_warming_rate(samples["absorber"]),
        tank_slope=_compute_warming_rate(samples["tank"]),
    )[is_settled]
    if settled.empty:
        return []
    nights = settled.groupby("night").median(numeric_only=True)
    temp_absorber = nights["absorber"]
    nights["above_others"] = temp_absorber - temp_absorber.rolling("61D", center=True).quantile(
        0.25
    )
    warm = (
        _mask_warm_absorber(nights) & (nights["slope"] > _MIN_ABSORBER_SLOPE)
    ) | _mask_draining_tank(nights)
    warm &= ~(temp_absorber > nights["top"] + 2)  # Only a warmer tank can be the source.
    warm &= warm.rolling(_THERMOSIPHON_WINDOW, center=True).sum() >= _MIN_THERMOSIPHON_NIGHTS
    days = _summarize_days(samples, is_settled, "night").assign(strength=nights["above_others"])[
        warm
    ]
    return [Symptom("gravity circulation", "check valve", FAULT, days)] if len(days) else []


def _mask_warm_absorber(nights: pd.DataFrame) -> pd.Series:
    excess_over_max_air = nights["absorber"] - nights["warmest_air"]
    is_outlier = (nights["above_others"] >= _MIN_EXCESS_OVER_BASELINE) & (
        excess_over_max_air > -_MAX_AIR_TOLERANCE
    )
    exceeds_air = nights["absorber"] - nights["air"] >= _MIN_EXCESS_OVER_AIR
    return exceeds_air | (nights["air"].isna() & ((excess_over_max_air > 0) | is_outlier))


def _mask_draining_tank(nights: pd.DataFrame) -> pd.Series:
    """Mask the nights of strong circulation: a fast-cooling tank and a mildly warm absorber."""
    rate = -nights["tank_slope"] / (nights["tank"] - nights["absorber"]).clip(lower=2)
    fast = (rate >= _MIN_DRAIN_RATE) & (nights["tank_slope"] <= _MAX_TANK_SLOPE)
    return (
        fast
        & (nights["above_others"] >= _MIN_DRAIN_EXCESS)
        & ~(nights["absorber"] < nights["air"] + _MIN_DRAIN_EXCESS)
    )


HIGH_TANK_TEMP = 85.0  # °C. Some owners set so high a limit, and collector cooling may pass it.
OVERHEATED_TANK_TEMP = 90.0  # °C. Controllers cut out for safety at 90 to 95.
_MIN_OVERHEATING_HOURS = 0.25  # Hours. A shorter reading is a spike.
_OVERHEATING_VERDICTS = {"solar charge": FAULT, "other heat": FAULT, "high limit": CANNOT_TELL}


def detect_tank_overheating(samples: pd.DataFrame) -> list[Symptom]:
    """Detect the days above `HIGH_TANK_TEMP`, and classify the heat source."""
    hot = _compute_run_hours(samples, samples["top"] > HIGH_TANK_TEMP) > _MIN_OVERHEATING_HOURS
    days = _summarize_days(samples, hot)
    peaks = samples["top"][hot].groupby(samples["day"][hot]).max()
    # The tank stays hot into the next day, so pumping within 24 hours counts.
    pumped = (_compute_hours_since(~samples["off"]) < 24)[hot].groupby(samples["day"][hot]).any()
    causes = [
        "high limit" if peak <= OVERHEATED_TANK_TEMP else "solar charge" if solar else "other heat"
        for peak, solar in zip(peaks, pumped, strict=True)
    ]
    return _group_by_cause("overheated tank", days, causes, _OVERHEATING_VERDICTS)


_MIN_TANK_LIMIT = 45.0  # °C. Tank limits are rarely set lower.
_CHARGED_TOP_TEMP, _CHARGED_BOTTOM_TEMP = 70.0, 50.0  # °C. A full tank's bottom lags its top.
_NO_FLOW_DIFFERENCE = 40.0  # K. Even a low-flow loop keeps the absorber nearer to the tank.
_SETTLING_HOURS = 0.4  # Hours. A flow cools a stagnant absorber in less.
_MIN_CHARGING_RATE = 1.0  # K/h. With flow, such irradiance warms a tank several times faster.
_MAX_START_TEMP = 75.0  # °C, above any minimum collector temperature setting.
_MIN_IDLE_HOURS = 1.0  # Hours.


def detect_no_flow(samples: pd.DataFrame) -> list[Symptom]:
    """Detect the days with the pump on, the absorber far above the tank, and no tank warming."""
    large_difference = (
        samples["on"]
        & (samples["absorber"] - samples["tank"] > _NO_FLOW_DIFFERENCE)
        & (samples["elevation"] > 0)
    )
    sustained = _compute_run_hours(samples, large_difference) >= _SETTLING_HOURS
    days = _summarize_days(samples, sustained)
    rises = pd.DataFrame(
        {name: _compute_warming_rate(samples[name])[sustained] for name in ("tank", "top")}
    )
    rise = rises.groupby(samples["day"][sustained]).median().max(axis="columns")
    causes = [
        "" if not daily_rise < _MIN_CHARGING_RATE else "full tank" if full else "air or dead pump"
        for daily_rise, full in zip(
            rise, _mask_charged_tank(samples, large_difference)[days["start"]], strict=True
        )
    ]
    return _group_by_cause(
        "no flow", days, causes, {"air or dead pump": FAULT, "full tank": CANNOT_TELL}
    )


def _mask_charged_tank(samples: pd.DataFrame, large_difference: pd.Series) -> pd.Series:
    """Mask the rest of a day once the pump has charged the tank. A valve may then divert it."""
    charging = (
        samples["on"]
        & ~large_difference
        & (_compute_warming_rate(samples["tank"]) >= _MIN_CHARGING_RATE)
    )
    charged = (samples["hours"] * charging).groupby(samples["day"]).cumsum() >= _SETTLING_HOURS
    peaks = samples[["tank", "top"]].groupby(samples["day"]).cummax()
    return charged & ((peaks["tank"] >= _CHARGED_BOTTOM_TEMP) | (peaks["top"] >= _CHARGED_TOP_TEMP))


def detect_idle_pump(samples: pd.DataFrame, explained: pd.Series) -> list[Symptom]:
    """Detect a hot absorber and a cool tank with the pump off, outside `explained` days."""
    cool = samples["tank"].groupby(samples["day"]).cummax() < _MIN_TANK_LIMIT
    hot = (samples["absorber"] > _MAX_START_TEMP) & (
        samples["absorber"] - samples["top"] > _NO_FLOW_DIFFERENCE / 2
    )
    waiting = samples["off"] & cool & hot & (samples["elevation"] > 0) & ~explained
    days = _summarize_days(samples, _compute_run_hours(samples, waiting) >= _MIN_IDLE_HOURS)
    return [Symptom("idle pump", "not switched on", FAULT, days)] if len(days) else []


# °C. Values outside are a controller's codes for an open, shorted or absent sensor.
_ABSORBER_RANGE, _TANK_RANGE = (-55.0, 350.0), (-5.0, 130.0)
_MIN_SENSOR_FAULT_HOURS = 0.5  # Per day. Less may be a few corrupt lines.
_MIN_STUCK_HOURS = 24.0  # Hours.
_MIN_REFERENCE_CHANGE = 10.0  # K. On an overcast day a working sensor may also be constant.
_MIN_SPIKE, _MIN_DAILY_SPIKES = 15.0, 6  # K in both directions; count per day.


def detect_broken_sensors(log: Log) -> list[Symptom]:
    """Return a symptom for each temperature sensor and failure mode."""
    samples, symptoms = build_controller_samples(log), []
    for name, cause, mask in _iter_sensor_faults(log, samples):
        days = _summarize_days(samples, mask)
        if len(days := days[days["hours"] >= _MIN_SENSOR_FAULT_HOURS]):
            symptoms.append(Symptom("broken sensor", cause, FAULT, days, name))
    return symptoms


def drop_faulty_readings(log: Log) -> Log:
    """Return the log with the readings of broken temperature sensors set to NaN."""
    samples, table = build_controller_samples(log), log.table.copy()
    for name, _, mask in _iter_sensor_faults(log, samples):
        table.loc[samples.index[mask], name] = float("nan")
    return replace(log, table=table)


def _iter_sensor_faults(log: Log, samples: pd.DataFrame) -> Iterator[tuple[str, str, pd.Series]]:
    temperatures = log.table.filter(TEMPERATURE_SENSORS).loc[samples.index]
    for name in temperatures.columns:
        has_fault_code = any(fault.column == name for fault in log.report.sensor_faults)
        for cause, mask in _iter_fault_masks(samples, temperatures, name, has_fault_code):
            yield name, cause, mask


def _iter_fault_masks(
    samples: pd.DataFrame, temperatures: pd.DataFrame, name: str, has_fault_code: bool
) -> Iterator[tuple[str, pd.Series]]:
    is_absorber = name == "temp_absorber"
    in_range = temperatures[name].between(*(_ABSORBER_RANGE if is_absorber else _TANK_RANGE))
    values, others = temperatures[name].where(in_range), temperatures.drop(columns=name)
    logged = others.notna().any(axis="columns") | samples["on"] | samples["off"]
    empty = temperatures[name].isna() & logged
    if not has_fault_code:  # Short runs of empty cells come from the logger or the reader.
        empty = _compute_run_hours(samples, empty) >= _MIN_STUCK_HOURS
    yield "no reading", empty | (~in_range & temperatures[name].notna())
    yield "stuck", _mask_stuck(samples, values, others, is_absorber)
    yield "erratic", _mask_erratic(samples, values, is_absorber)


def _mask_stuck(
    samples: pd.DataFrame, values: pd.Series, others: pd.DataFrame, is_absorber: bool
) -> pd.Series:
    """Mask a reading that is constant for a day while other signals change."""
    run_labels = _label_runs(samples, values)
    hours = samples["hours"].groupby(run_labels).transform("sum")
    if is_absorber:  # Under snow it rests near 0 °C. Otherwise day and night always move it.
        ranges = others.groupby(run_labels).transform("max") - others.groupby(run_labels).transform(
            "min"
        )
        is_certain = (hours >= 2 * _MIN_STUCK_HOURS) | (
            ranges.max(axis="columns") >= _MIN_REFERENCE_CHANGE
        )
        return (hours >= _MIN_STUCK_HOURS) & is_certain & (values.abs() > 2)
    pumped = (samples["hours"] * samples["on"]).groupby(run_labels).transform("sum")
    # A thermostat may hold a coarse sensor steady, but not through hours of solar charge.
    hotter = (
        (samples["absorber"] > values + _MIN_REFERENCE_CHANGE).groupby(run_labels).transform("any")
    )
    return (hours >= _MIN_STUCK_HOURS) & (pumped >= 4) & hotter


def _mask_erratic(samples: pd.DataFrame, values: pd.Series, is_absorber: bool) -> pd.Series:
    """Mask the days of many spikes. By day, or with the pump on, an absorber's may be real."""
    backward_difference, forward_difference = values.diff(), values.diff(-1)
    spikes = (
        (backward_difference * forward_difference > 0)
        & (backward_difference.abs() > _MIN_SPIKE)
        & (forward_difference.abs() > _MIN_SPIKE)
    )
    if is_absorber:
        pumped = samples["on"].rolling(3, center=True, min_periods=1).max() > 0
        spikes &= (samples["elevation"] < 0) & ~pumped
    return spikes.groupby(samples["day"]).transform("sum") >= _MIN_DAILY_SPIKES


STAGNATION_TEMP = 120.0  # °C. Glycol ages fast above it.
_FULL_TANK_TEMP = 55.0  # °C. Limits are set from 60 up, and the bottom lags the top.
_LIMIT_TOLERANCE, _MIN_LIMIT_STOPS = (
    1.0,
    4,
)  # K and days: so many stops at one temperature show a limit.
_MIN_CHARGING_HOURS = 0.5  # Hours of pumping.
_STAGNATION_VERDICTS = {
    "no flow": FAULT,
    "cool tank": FAULT,
    "unknown": CANNOT_TELL,
    "full tank": ON_PURPOSE,
}


def detect_stagnation(samples: pd.DataFrame, without_flow: pd.Series) -> list[Symptom]:
    """Detect stagnation days, and classify each by the tank and pump state at its onset."""
    days = _summarize_days(samples, samples["absorber"] > STAGNATION_TEMP)
    history = samples[["tank", "top"]].groupby(samples["day"]).cummax()
    history["pumped"] = (samples["hours"] * samples["on"]).groupby(samples["day"]).cumsum()
    history["no_flow"] = without_flow
    onsets = history.loc[days["start"]]
    stops = onsets[(onsets["pumped"] >= _MIN_CHARGING_HOURS) & ~onsets["no_flow"]]
    causes = [_classify_stagnation(onset, stops) for _, onset in onsets.iterrows()]
    return _group_by_cause("stagnation", days, causes, _STAGNATION_VERDICTS)


def _classify_stagnation(onset: pd.Series, stops: pd.DataFrame) -> str:
    if onset["no_flow"]:
        return "no flow"
    at_limit = any(
        onset[name] >= _MIN_TANK_LIMIT
        and (abs(stops[name] - onset[name]) <= _LIMIT_TOLERANCE).sum() >= _MIN_LIMIT_STOPS
        for name in ("tank", "top")
    )
    # A backup heater may hold the top hot, so the top counts only after the pump has charged it.
    charged = onset["pumped"] >= _MIN_CHARGING_HOURS and (
        at_limit or onset["top"] >= _CHARGED_TOP_TEMP
    )
    if onset["tank"] >= _FULL_TANK_TEMP or charged:
        return "full tank"
    return "cool tank" if onset["tank"] < _MIN_TANK_LIMIT else "unknown"
