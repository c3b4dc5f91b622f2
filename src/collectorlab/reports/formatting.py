"""Formatting of energies, local dates and remarks in reports."""

from collections.abc import Iterable
from datetime import timedelta, timezone, tzinfo

import pandas as pd

from collectorlab.diagnostics.change_points import Change
from collectorlab.diagnostics.totals import Coverage, HeatTotals
from collectorlab.formatting import format_count, format_number
from collectorlab.logs.log import Log
from collectorlab.rendering.document import Block, ItemList, Paragraph
from collectorlab.schemas.rig import parse_timezone


def get_local_time_zone(log: Log) -> tzinfo:
    """Return the logger's time zone or, if it is UTC or unset, the longitude's nominal zone."""
    name = log.rig.logs[0].timezone if log.rig.logs else None
    configured = parse_timezone(name) if name else None
    if configured and (configured.utcoffset(None) is None or configured.utcoffset(None)):
        return configured
    return timezone(timedelta(hours=round(log.rig.site.longitude / 15)))


def to_local_times(log: Log, *times: pd.Timestamp) -> list[pd.Timestamp]:
    return [time.tz_convert(get_local_time_zone(log)) for time in times]


def get_local_period(log: Log, change: Change) -> list[pd.Timestamp]:
    """Return a change's local start and end. An output step already has local dates."""
    times = [change.start, change.end]
    return times if change.kind == "output" else to_local_times(log, *times)


def list_logged_days(log: Log) -> pd.DatetimeIndex:
    """Return the days with a daylight sample or, if there are none, the days with any row."""
    readings = log.table.filter(regex="^(heat|temp_in|temp_out|temp_absorber)$")
    is_daylight_sample = readings.notna().any(axis="columns") & (log.table["solar_zenith"] < 90)
    return log.days[is_daylight_sample].unique() if is_daylight_sample.any() else log.days.unique()


def format_kwh(value: float, decimals: int | None = None) -> str:
    """Format an energy, by default with one decimal below 10 kWh and none above."""
    decimals = int(abs(value) < 10) if decimals is None else decimals
    return f"{format_number(value, decimals)}\u00a0kWh"


def format_date(time: pd.Timestamp) -> str:
    return f"{time.day} {time:%B %Y}"


def format_period(start: pd.Timestamp, end: pd.Timestamp) -> str:
    if start.date() == end.date():
        return format_date(start)
    return f"{format_date(start)} to {format_date(end)}"


def format_period_phrase(start: pd.Timestamp, end: pd.Timestamp) -> str:
    """Return "on DATE" or "from DATE to DATE"."""
    return f"{'on' if start.date() == end.date() else 'from'} {format_period(start, end)}"


def format_coverage(coverage: Coverage | None) -> str:
    """Return the days that a total covers, as in "on 4 days from DATE to DATE"."""
    if coverage is None:
        return "from no valid sample"
    days = coverage.days
    count = f"on {format_count(len(days), 'day')} " if len(days) > 1 else ""
    return count + format_period_phrase(days[0], days[-1])


def describe_invalid_heat(totals: HeatTotals, decimals: int) -> list[str]:
    """Return the sentences on the invalid samples' heat, unless it rounds to 0."""
    excess = totals.logged - totals.valid
    if totals.estimated is not None and not round(abs(excess) + abs(totals.estimated), decimals):
        return []
    hours = format_number(totals.invalid_hours, int(totals.invalid_hours < 10))
    text = f"That leaves out {hours} h of invalid samples, "
    if totals.estimated is None:
        text += "and too few are valid to estimate their heat."
    else:
        total = format_kwh(
            round(totals.valid, decimals) + round(totals.estimated, decimals), decimals
        )
        text += f"estimated at {format_kwh(totals.estimated, decimals)}, or {total} in all."
    logged = f"As logged, the samples add up to {format_kwh(totals.logged, decimals)}."
    return [text, logged] if round(excess, decimals) else [text]


def build_remarks(lead: str, texts: Iterable[str]) -> list[Block]:
    """Return the unique `texts` under `lead`, or no blocks if `texts` is empty."""
    unique_texts = list(dict.fromkeys(texts))
    if len(unique_texts) > 1:
        return [Paragraph("", lead=lead), ItemList(unique_texts)]
    return [Paragraph(text, lead=lead) for text in unique_texts]


def build_omission_note(reason: str, lead: str = "Not assessed.") -> Paragraph:
    return Paragraph(reason, lead=lead)
