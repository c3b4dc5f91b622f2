"""The summary page, controller section and tank section of a home system's report."""

import math
from collections.abc import Callable, Iterable, Iterator

import pandas as pd

from collectorlab.diagnostics.assessment import Assessment
from collectorlab.diagnostics.controller import MIN_CLOCK_ERROR_HOURS, ControllerOperation
from collectorlab.diagnostics.symptoms import CANNOT_TELL, FAULT, ON_PURPOSE, Symptom
from collectorlab.diagnostics.tank import (
    REFERENCE_NIGHT_HOURS,
    REFERENCE_TANK_TEMP,
    CoolingFit,
    HeatEstimate,
    TankResults,
    compute_overnight_drop,
    compute_tank_heat_coverage,
)
from collectorlab.formatting import format_count, format_number, join_phrases
from collectorlab.physics.common import HOUR
from collectorlab.plotting.plant import (
    plot_controller_carpets,
    plot_controller_day,
    plot_tank_cooling,
)
from collectorlab.rendering.document import Block, Chart, Heading, ItemList, KeyFigures, Paragraph
from collectorlab.reports.findings import Finding, Priority, select_messages
from collectorlab.reports.formatting import (
    build_omission_note,
    build_remarks,
    format_coverage,
    format_date,
    get_local_time_zone,
    list_logged_days,
    to_local_times,
)
from collectorlab.reports.symptoms import (
    describe_absent_symptoms,
    describe_clock_offset,
    describe_symptom,
    get_explanation,
    get_period_noun,
)

# K a night. An insulated tank of 150 L or more, with pipes, loses under 5.
_MAX_NIGHT_COOLING = 7.0
_VERDICT_LABELS = {FAULT: "A fault.", CANNOT_TELL: "Cannot be told.", ON_PURPOSE: "Normal."}
_MAX_DATE_RANGES = 40
_MIN_CLOCK_OFFSET = 0.75  # Hours. Weather and thermal mass shift the absorber's warming by less.
_MAX_LIST_ITEMS = 4  # For each heading; limited by the page's height.
_HEADLINES = {
    Priority.INVALID: "The readings are in doubt.",
    Priority.FAULT: "The solar system needs attention.",
    Priority.PAST_FAULT: "The solar system had a fault, which has not shown lately.",
    Priority.SUSPECT: "No fault shows in the solar system, but its clock is wrong.",
}


def report_solar_heat_estimate(assessment: Assessment) -> Iterator[Finding]:
    """Yield the solar heat estimated from the tank, unless the heat is measured."""
    if assessment.tank is None or assessment.heat is not None:
        return
    if heat := assessment.tank.heat:
        yield Finding(Priority.NORMAL, _describe_solar_heat(assessment, heat))
    elif assessment.tank.volume is None:
        message = "The tank's volume would give an estimate of the solar heat."
        yield Finding(
            Priority.HINT, message, "Add it to the rig file in litres, as in “tank: {volume: 300}”."
        )


def report_tank_loss(assessment: Assessment) -> Iterator[Finding]:
    if assessment.tank is None or (cooling := assessment.tank.cooling) is None:
        return
    yield Finding(Priority.NORMAL, _describe_tank_loss(assessment.tank, cooling))
    drop = compute_overnight_drop(cooling.rate, cooling.temp_room)
    if cooling.sensor == "temp_tank_top" and drop > _MAX_NIGHT_COOLING:
        advice = (
            "Look for bare pipes, a hot-water circulation pump that runs at night, and a check "
            "valve that lets warm water rise to the roof."
        )
        yield Finding(Priority.HINT, "The tank cools fast at night.", advice)


def build_tank_section(assessment: Assessment) -> list[Block]:
    """Return the tank's heat loss with its cooling chart, and the range of the solar heat."""
    if (tank := assessment.tank) is None:
        return []
    return [*_build_tank_loss_blocks(tank), _build_solar_heat_block(assessment, tank)]


def _describe_tank_loss(tank: TankResults, cooling: CoolingFit) -> str:
    drop, min_drop, max_drop = (
        format_number(compute_overnight_drop(rate, cooling.temp_room), 1)
        for rate in (cooling.rate, cooling.low, cooling.high)
    )
    text = (
        f"At {REFERENCE_TANK_TEMP:g} °C the tank cools by about {drop} K in a night of "
        f"{REFERENCE_NIGHT_HOURS:g} hours"
    )
    if (loss_coefficient := tank.to_loss_coefficient(cooling.rate)) is not None:
        text += f", which is a loss of {format_number(loss_coefficient, 1)}\u00a0W/K"
    if cooling.sensor == "temp_tank_top":
        return f"{text}."
    return f"{text}. With no sensor at its top this is rough: it may be {min_drop} to {max_drop} K."


def _describe_solar_heat(assessment: Assessment, heat: HeatEstimate) -> str:
    low = _format_rounded_bound(heat.low, math.floor)
    high = _format_rounded_bound(heat.high, math.ceil)
    days = format_coverage(compute_tank_heat_coverage(assessment.true_log))
    return (
        f"The sun gave the tank an estimated {low} to {high}\u00a0kWh {days}. That rests on "
        "the tank's warming, and is no measurement."
    )


def _format_rounded_bound(value: float, round_outward: Callable[[float], int]) -> str:
    resolution = 10 ** max(math.floor(math.log10(max(value, 1))) - 1, 0)
    return format_number(round_outward(value / resolution) * resolution)


def _build_tank_loss_blocks(tank: TankResults) -> list[Block]:
    if (cooling := tank.cooling) is None:
        return [build_omission_note(tank.missing["loss"], "The loss is not assessed.")]
    time_constant, low, high = (
        format_number(1 / rate / HOUR) for rate in (cooling.rate, cooling.high, cooling.low)
    )
    nights = format_count(len(cooling.nights), "quiet night")
    text = (
        f"{_describe_tank_loss(tank, cooling)} Its time constant is {time_constant} hours, within "
        f"a range of {low} to {high}. This comes from {nights}, with the room, which is not "
        f"logged, taken as about {format_number(cooling.temp_room)} °C. The loss includes the "
        "pipes and whatever else takes heat every night, so it is often above the figure on the "
        "tank's label."
    )
    caption = (
        f"How fast the tank's {cooling.sensor.removeprefix('temp_tank_')} cooled on each night "
        "with no pump, draw or heater. The line is the tank's loss, and the band its range."
    )
    return [Paragraph(text, lead="The loss."), Chart(plot_tank_cooling(cooling), caption)]


def _build_solar_heat_block(assessment: Assessment, tank: TankResults) -> Block:
    if tank.heat is None:
        return build_omission_note(
            tank.missing["heat_estimate"], "The solar heat is not estimated."
        )
    text = (
        f"{_describe_solar_heat(assessment, tank.heat)} The lower end is the heat that stayed in "
        f"the {tank.volume:,g} L while the pump ran. The upper end allows for hot water that was "
        "drawn meanwhile, which is not logged. Both assume that the collector heats this tank "
        "alone, and gaps in the log count as no heat."
    )
    return Paragraph(text, lead="The solar heat.")


def build_controller_section(assessment: Assessment) -> list[Block]:
    """Return the carpet plots, the symptoms with faults first, and the clock check."""
    if (operation := assessment.operation) is None:
        return []
    time_zone = get_local_time_zone(assessment.log)
    times = pd.DatetimeIndex(operation.samples.index).tz_convert(time_zone)
    rows = operation.samples.set_axis(times.tz_localize(None))
    caption = (
        f"The whole log, with a column for each day, in local time ({time_zone}). The green "
        "lines are sunrise and sunset, and grey is missing. In a sound system the absorber is warm "
        "and the pump runs only between the lines."
    )
    blocks: list[Block] = [Chart(plot_controller_carpets(rows), caption)]
    order = list(_VERDICT_LABELS)
    for symptom in sorted(operation.signs, key=lambda symptom: order.index(symptom.verdict)):
        blocks += _build_symptom_blocks(assessment, rows, symptom)
    blocks.append(Heading("The controller's clock", level=2))
    return [*blocks, *_build_controller_clock_blocks(assessment, operation)]


def _build_symptom_blocks(
    assessment: Assessment, rows: pd.DataFrame, symptom: Symptom
) -> Iterator[Block]:
    explanation = get_explanation(symptom)
    yield Heading(explanation.title, level=2)
    text = f"{describe_symptom(symptom)} {explanation.cause} {explanation.advice}"
    yield Paragraph(text.strip(), lead=_VERDICT_LABELS[symptom.verdict])
    hours = format_number(symptom.hours, 1 if symptom.hours < 10 else 0)
    lead = "Nights, by their evenings:" if get_period_noun(symptom) == "night" else "Days:"
    dates, codes = _format_date_ranges(symptom), _describe_fault_codes(assessment, symptom)
    yield Paragraph(f"{dates}. It showed for {hours} hours in all.{codes}", lead=lead)
    # For a sensor fault, plot the onset.
    example = symptom.days.iloc[0] if symptom.column else symptom.example
    times = to_local_times(assessment.log, example["start"], example["end"])
    start, end = (time.tz_localize(None) for time in times)
    centre = start if symptom.column else start + (end - start) / 2
    half_width = pd.Timedelta(hours=13)
    window = rows[(rows.index >= centre - half_width) & (rows.index <= centre + half_width)]
    caption = f"{explanation.title}: the example of {format_date(pd.Timestamp(str(example.name)))}."
    yield Chart(plot_controller_day(window, start, min(end, centre + half_width)), caption)


def _format_date_ranges(symptom: Symptom) -> str:
    """List the symptom's days, with consecutive days merged into ranges."""
    days = symptom.days.index.to_series()
    ranges = days.groupby((days.diff().dt.days != 1).cumsum()).agg(["min", "max"])
    month_format = "%b" if days.dt.year.nunique() == 1 else "%b %Y"
    texts = []
    for start, end in ranges.itertuples(index=False):
        start_text = (
            f"{start.day}" if start.month == end.month else f"{start.day} {start:{month_format}}"
        )
        texts.append(f"{start_text}–" * (start != end) + f"{end.day}\u00a0{end:{month_format}}")
    if len(texts) > _MAX_DATE_RANGES:
        texts[_MAX_DATE_RANGES - 1 :] = [f"{len(texts) - _MAX_DATE_RANGES + 1} later periods"]
    return join_phrases(texts)


def _describe_fault_codes(assessment: Assessment, symptom: Symptom) -> str:
    faults = assessment.log.report.sensor_faults if symptom.cause == "no reading" else []
    codes = {fault.code for fault in faults if fault.column == symptom.column}
    texts = [f"{code:g}" for code in sorted(code for code in codes if not isinstance(code, str))]
    texts += sorted(f"“{code}”" for code in codes if isinstance(code, str))
    return (
        f" The controller logged {join_phrases(texts[:3])} in place of a reading." if texts else ""
    )


def _build_controller_clock_blocks(
    assessment: Assessment, operation: ControllerOperation
) -> Iterator[Block]:
    if isinstance(clock := operation.clock, str):
        yield build_omission_note(clock)
        return
    text = f"The clock was compared with the sun on {format_count(len(clock.days), 'sunny day')}."
    if clock.ahead:
        text += (
            f" {describe_clock_offset(clock)} The sun shows only the hour, so dates may be off too."
        )
    elif abs(clock.residual_offset) >= _MIN_CLOCK_OFFSET:
        direction = "late" if clock.residual_offset > 0 else "early"
        text += (
            f" The collector warms about an hour {direction}. Below {MIN_CLOCK_ERROR_HOURS:g} "
            "hours, the log cannot tell a wrong clock from shade or from a roof that faces another "
            "way than stated, so the times are left as they are."
        )
    elif not clock.jumps:
        text += " It agrees, and no jump was found."
    yield Paragraph(text)
    for jump in clock.jumps:
        date = format_date(*to_local_times(assessment.log, jump.start))
        yield Paragraph(jump.note, lead=f"Around {date}.")
    if clock.ahead or clock.jumps:
        yield Paragraph("The counts, dates and figures above use the corrected times.")


def build_home_summary_page(
    assessment: Assessment,
    operation: ControllerOperation,
    findings: list[Finding],
    heat_blocks: Iterable[Block],
) -> list[Block]:
    """Return the verdict and key figures, then the faults, hints and normal findings."""
    urgent = [finding for finding in findings if finding.priority < Priority.NORMAL]
    headline = _HEADLINES.get(urgent[0].priority) if urgent else None
    verdict = " ".join(
        [*_describe_pump_operation(assessment, operation), *describe_absent_symptoms(operation)]
    )
    blocks: list[Block] = [
        Heading("The verdict"),
        Paragraph(verdict, lead=headline or _select_no_fault_headline(operation)),
        KeyFigures(_format_key_figures(operation.counts)),
        *heat_blocks,
        *_build_finding_list("What to look at first", urgent, numbered=True),
    ]
    for title, priority in {"Worth a look": Priority.HINT, "Good to know": Priority.NORMAL}.items():
        selected = [finding for finding in findings if finding.priority == priority]
        blocks += _build_finding_list(title, selected)
    caveats = select_messages(findings, Priority.CAVEAT)
    blocks += build_remarks("Bear in mind:", caveats[:_MAX_LIST_ITEMS])
    if credit := assessment.log.rig.credit:
        blocks.append(Paragraph(credit, lead="Data:"))
    return blocks


def _select_no_fault_headline(operation: ControllerOperation) -> str:
    if not operation.counts["pump_hours"]:
        return "No fault shows, but the log does not show the pump at work."
    if any(symptom.verdict == CANNOT_TELL for symptom in operation.signs):
        return "No sure fault shows, but the log leaves something open."
    return "No fault shows in the solar system."


def _describe_pump_operation(
    assessment: Assessment, operation: ControllerOperation
) -> Iterator[str]:
    counts, days = operation.counts, list_logged_days(operation.log)
    periods = {name: format_coverage(coverage) for name, coverage in operation.periods.items()}
    if (hours := counts["pump_hours"]) is not None:
        yield (
            f"The pump ran for {format_count(hours, 'hour')}, "
            f"{format_number(counts['night_pump_hours'] or 0)} of them in the dark, "
            f"{periods['pump_hours']}."
        )
    for name, sensor in {"absorber_peak": "collector", "tank_peak": "tank"}.items():
        if counts[name] is not None and periods[name] != periods["pump_hours"]:
            yield f"The {sensor}'s temperature is logged {periods[name]}."
    if missing_day_count := (days[-1] - days[0]).days + 1 - len(days):
        yield f"The log has no daytime readings on {format_count(missing_day_count, 'day')}."
    if assessment.heat is None:
        yield "Nothing in the log measures the heat."


def _format_key_figures(counts: dict[str, float | None]) -> dict[str, str]:
    formats = {
        "starts": ("Starts of the pump", ""),
        "stagnation_days": ("Days of stagnation", ""),
        "absorber_peak": ("Hottest collector", "\u00a0°C"),
        "tank_peak": ("Hottest tank", "\u00a0°C"),
    }
    return {
        label: format_number(value) + unit
        for name, (label, unit) in formats.items()
        if (value := counts[name]) is not None
    }


def _build_finding_list(title: str, findings: list[Finding], numbered: bool = False) -> list[Block]:
    items = [
        f"{finding.message} {finding.advice}".strip() for finding in findings[:_MAX_LIST_ITEMS]
    ]
    if omitted_count := len(findings) - len(items):
        items[-1] += f" The next pages have {format_count(omitted_count, 'more finding')}."
    return [Heading(title), ItemList(items, numbered)] if items else []
