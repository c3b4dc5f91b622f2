"""Interpretation of the pump signal: its standby level, and the days on which it is not logged."""

import pandas as pd

from collectorlab.errors import Diagnostic, InputError
from collectorlab.formatting import format_count
from collectorlab.logs.quality_report import QualityRecorder, Report
from collectorlab.logs.time_axis import to_unix_time
from collectorlab.physics.solar_position import compute_solar_date
from collectorlab.schemas.rig import Rig

_MAX_STANDBY_LEVEL = 0.1  # Of full scale. PWM and 0-10 V solar pumps start at about this input.
_MIN_STANDBY_FRACTION = 0.15  # Of the samples. Ramps and interval means are low less often.


def _infer_full_scale(signal: pd.Series) -> float:
    """Return 1 for a fraction, 100 for a percentage with no `unit`, or else the peak, as in rpm."""
    peak = float(signal.max())
    return 1 if peak <= 1 else 100 if 20 < peak <= 100 else peak


def zero_pump_standby(table: pd.DataFrame, rig: Rig, report: Report) -> None:
    """Set `pump`, and a flow that is scaled from its column, to 0 at the standby level."""
    if "pump" not in table or (signal := table["pump"]).isna().all():
        return
    peak, full_scale = signal.max(), _infer_full_scale(signal)
    is_standby = (signal > 0) & (signal <= _MAX_STANDBY_LEVEL * full_scale)
    is_binary = signal.min() == 0 and peak <= _MAX_STANDBY_LEVEL * full_scale
    if is_binary or is_standby.sum() < _MIN_STANDBY_FRACTION * signal.count():
        return
    level = signal[is_standby].median() / full_scale
    reason = f"pump signal at its standby level, {100 * level:.2g} % of full scale, read as off"
    QualityRecorder(report).add("noted", is_standby.sum(), reason, str(is_standby.idxmax()))
    keys = {name: spec.column for log in rig.logs for name, spec in log.columns.items()}
    for name in ("pump", "flow", "mass_flow"):
        if name in table and keys.get(name) == keys["pump"]:
            table[name] = table[name].mask(is_standby, 0.0)


def reject_inverted_pump_signal(table: pd.DataFrame, rig: Rig) -> None:
    """Raise if `pump` rests near full scale at night and falls by day, as inverted PWM does."""
    specs = [log.columns["pump"] for log in rig.logs if "pump" in log.columns]
    if not specs or specs[0].calibration or "pump" not in table:
        return
    level = (table["pump"] / _infer_full_scale(table["pump"])).dropna()
    zenith = table["solar_zenith"].reindex(level.index)
    night_level = level[zenith > 90].quantile(0.05)
    is_lower_by_day = level[zenith < 90].quantile(0.1) < night_level - 2 * _MAX_STANDBY_LEVEL
    if night_level >= 1 - _MAX_STANDBY_LEVEL and is_lower_by_day:
        raise InputError(
            f"pump (column {specs[0].column!r}) rests at {night_level:.0%} of full scale at night "
            "and falls by day, so it seems to be an inverted signal in standby. For a percentage, "
            "set its `calibration: {linear: {slope: -1, offset: 100}}`, or `slope: 1` and no "
            "offset if the pump does run every night."
        )


def check_pump_coverage(table: pd.DataFrame, rig: Rig) -> list[Diagnostic]:
    """Warn if `pump` has no daytime value on some of the log's days."""
    if "pump" not in table:
        return []
    daytime = table.loc[table["solar_zenith"] < 90, "pump"]
    days = pd.DatetimeIndex(compute_solar_date(to_unix_time(daytime.index), rig.site.longitude))
    day_count, covered_days = days.nunique(), days[daytime.notna()].unique()
    if len(covered_days) in (0, day_count):
        return []
    summary = (
        f"The pump's state is logged on only {len(covered_days)} of "
        f"{format_count(day_count, 'day')}, between {covered_days[0]:%Y-%m-%d} and "
        f"{covered_days[-1]:%Y-%m-%d}. The totals and findings that need it cover those days."
    )
    message = f"{summary} Check how long the logger retains the history of `pump`."
    return [Diagnostic("pump_coverage", message, summary, columns=("pump",))]
