"""Findings for the summary page: faults, losses, array differences and data caveats."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum

import pandas as pd

from collectorlab.diagnostics.arrays import ArrayComparison, ArrayResult, MeterDiscrepancy
from collectorlab.diagnostics.assessment import Assessment
from collectorlab.diagnostics.change_points import Change
from collectorlab.diagnostics.evidence import (
    Requirement,
    UnmetRequirement,
    check_heat_meter,
    find_unmet_requirement,
    is_logged,
)
from collectorlab.errors import Diagnostic
from collectorlab.formatting import format_count, format_percent
from collectorlab.logs.quality_report import DEAD_METER, Suspect
from collectorlab.reports.formatting import (
    format_date,
    format_kwh,
    format_period,
    format_period_phrase,
    get_local_period,
    to_local_times,
)

# An outage ends with the last sunshine, up to a day before the log does.
_ACTIVE_TOLERANCE = pd.Timedelta(days=2)
_MAX_PLAUSIBLE_RATIO = 1.1  # As in the power check: a higher ratio indicates a measurement error.
_LARGE_LOSS_FRACTION = 0.1  # Of the expected heat; equals the power check's margin.
_MIN_LOSS_FRACTION = 0.03
_MAX_IDLE_POWER = 5.0  # Mean W/m² of a plant that is not running.
_LOSS_ADVICE = {
    "shade": "The map under “The collector” shows where in the sky to look for its cause.",
    "defocus": "Check the trackers, and why the control turns the mirrors away.",
    "soiling": "Look at the collectors' glass and at the pyranometer, and clean them.",
    "shortfall": "Check the flow meter, the fluid and the stated area, then the collectors.",
    "unexplained": "Check the sensors, and the heat that the plant loses with the pump off.",
}
LOSS_DESCRIPTIONS = {
    "shade": "Shade",
    "stops": "Stops in the sun",
    "defocus": "Mirrors out of focus",
    "soiling": "Soiling or slow drift",
    "shortfall": "A steady shortfall against the certificate",
    "unexplained": "A remainder that nothing explains",
}
_MAX_ARRAY_DEFICIT = 0.25  # A larger typical deficit against the other arrays is reported.
_METER_TOLERANCE = 0.06  # Covers two working meters and the pipe losses between them.
_AREA_TOLERANCE = 0.02  # Relative difference below which two areas are equal.
_ARRAY_ADVICE = {
    "heat": "Check that array's valves, pump and vents, and then its meter.",
    "rise": "Check that array's valve, vents and outlet sensor. Without its own flow meter, more "
    "flow and less heat look alike.",
}
_CLEARED_ARRAY_ADVICE = "Find out what happened to that array then, since it may happen again."
_SUSPECT_HEAT_TOLERANCE = 0.02  # Of the total heat; about the uncertainty of a good meter.
_MAX_SUSPECT_KINDS = 3
_MAX_WARNINGS = 3
_SUSPECT_PERIOD_CODES = ("suspect_period", "suspect_hours")
_FIT_PROBLEM_TEXTS = {
    "impossible": (
        "The fit gives the collector impossible constants, so a reading or the rig file may be "
        "wrong.",
        "Check the stated area, the flow's unit and the pyranometer.",
    ),
    "erratic": (
        "The fit is poor: on {days} heat is suddenly missing that the days around deliver.",
        "Look for heat that escapes between the two temperature sensors, as through a cooler or "
        "a bypass, and for a sensor that fails at times.",
    ),
    "poor": (
        "The fit is poor: the heat does not follow the sunlight and the temperatures as a "
        "collector's should.",
        "Check the sensors, and look for heat that escapes between them.",
    ),
}


class Priority(IntEnum):
    """The rank of a finding on the summary page. Lower values come first."""

    INVALID = 0  # Invalid data or fit, which affects every other result.
    FAULT = 1  # Still active at the end of the log.
    PAST_FAULT = 2
    SUSPECT = 3  # The data, and so the verdict, may be wrong.
    LARGE_LOSS = 4
    NORMAL = 5
    HINT = 6  # Worth checking, but not part of the verdict.
    CAVEAT = 7  # A limitation that a later section details.


@dataclass(frozen=True)
class Finding:
    """A `message` for the summary page, with `advice` only if the owner can act on it."""

    priority: Priority
    message: str
    advice: str = ""


@dataclass(frozen=True)
class FindingRule:
    """A function `get_findings` that runs only if its `requirements` are met.

    `subject` completes "This log cannot show …". If it is empty, the rule is skipped silently.
    """

    subject: str
    requirements: Sequence[Requirement]
    get_findings: Callable[[Assessment], Iterable[Finding]] = lambda assessment: ()


def select_messages(findings: Iterable[Finding], priority: Priority) -> list[str]:
    return [finding.message for finding in findings if finding.priority == priority]


def evaluate_rules(
    assessment: Assessment, rules: Iterable[FindingRule]
) -> tuple[list[Finding], dict[UnmetRequirement, list[str]]]:
    """Return the findings sorted by priority, and the skipped subjects by unmet requirement."""
    findings: list[Finding] = []
    skipped_subjects: dict[UnmetRequirement, list[str]] = {}
    for rule in rules:
        if (unmet := find_unmet_requirement(assessment, rule.requirements)) is None:
            findings += rule.get_findings(assessment)
        elif rule.subject:
            skipped_subjects.setdefault(unmet, []).append(rule.subject)
    return sorted(findings, key=lambda finding: finding.priority), skipped_subjects


def select_changes(assessment: Assessment, kind: str) -> list[Change]:
    return [change for change in assessment.changes if change.kind == kind]


def is_change_active(assessment: Assessment, change: Change) -> bool:
    """Return whether `change` is still in effect at the end of the log."""
    end = assessment.true_log.table.index[-1]
    if change.kind == "stopped":
        later_samples = assessment.true_log.table.loc[change.end :]
        mean_power = later_samples["heat"].clip(lower=0).mean() if "heat" in later_samples else 0
        return bool(end - change.end <= _ACTIVE_TOLERANCE and not mean_power > _MAX_IDLE_POWER)
    return bool(end - change.end <= _ACTIVE_TOLERANCE)


def report_outages(assessment: Assessment) -> Iterator[Finding]:
    if not (outages := select_changes(assessment, "stopped")):
        yield Finding(Priority.NORMAL, "The log shows no stops.")
        return
    # Without a logged flow, an outage cannot be distinguished from a failed heat meter.
    is_flow_logged = is_logged(assessment.log, "flow", "mass_flow")
    subject = "The plant" if is_flow_logged else "The plant or its heat meter"
    if is_change_active(assessment, outages[-1]):
        last_outage = outages.pop()
        start, _ = get_local_period(assessment.log, last_outage)
        yield Finding(
            Priority.FAULT,
            f"{subject} stopped on {format_date(start)} and had not started again when the log "
            f"ends, having missed {format_kwh(last_outage.size)}.",
            f"Check the pump, its control and the {'flow' if is_flow_logged else 'heat'} meter.",
        )
    if outages:
        largest = max(outages, key=lambda outage: outage.size)
        frequency = "once" if len(outages) == 1 else f"{len(outages)} times"
        total = sum(outage.size for outage in outages)
        name = "stop" if len(outages) == 1 else f"costliest stop ({format_kwh(largest.size)})"
        period = format_period(*get_local_period(assessment.log, largest))
        prefix = "Snow, a" if largest.may_be_snow else "A"
        yield Finding(
            Priority.PAST_FAULT,
            f"{subject} stood still in the sun {frequency}, and missed {format_kwh(total)}.",
            f"Find the reason for the {name} of {period}. {prefix} full tank or planned work looks "
            "the same as a failed pump.",
        )


def report_output_drops(assessment: Assessment) -> Iterator[Finding]:
    for step in sorted(select_changes(assessment, "output"), key=lambda step: step.size):
        if step.size < 0:
            is_active = is_change_active(assessment, step)
            start, end = format_date(step.start), format_date(step.end)
            duration = "and no later step undid that" if is_active else f"until {end}"
            yield Finding(
                Priority.FAULT if is_active else Priority.PAST_FAULT,
                f"The output fell by {format_percent(-step.size)} around {start}, {duration}.",
                "Ask what was done then. Check the flow meter and the sensors before the "
                "collectors, since a meter that reads low looks the same.",
            )


def report_output_stability(assessment: Assessment) -> Iterator[Finding]:
    steps = select_changes(assessment, "output")
    if not steps and not (assessment.arrays and assessment.arrays.failures):
        yield Finding(Priority.NORMAL, "The output made no sudden change.")
    for step in steps:
        if step.size > 0:
            yield Finding(
                Priority.HINT,
                f"The output rose by {format_percent(step.size)} around {format_date(step.start)}.",
                "If there was no cleaning, heavy rain or repair then, check the sensors.",
            )


def report_nonpositive_heat(assessment: Assessment) -> Iterator[Finding]:
    totals = assessment.totals
    if totals and totals.estimated is not None and totals.valid + totals.estimated <= 0:
        yield Finding(
            Priority.FAULT,
            "On balance the plant delivered no heat.",
            "Check the meter, the pump, and that inlet and outlet are not swapped.",
        )


def report_power_check(assessment: Assessment) -> Iterator[Finding]:
    if (check := assessment.check) is None:
        return
    summary = f"In full sun the field gives {format_percent(check.ratio)} of its certified power"
    if check.verdict == "fails":
        yield Finding(
            Priority.FAULT, f"{summary}, and fails the ISO 24194 check.", _LOSS_ADVICE["shortfall"]
        )
    elif check.ratio < check.safety_factor:
        message = f"{summary}, though the log cannot carry a verdict."
        yield Finding(Priority.SUSPECT, message, _LOSS_ADVICE["shortfall"])
    elif check.ratio > _MAX_PLAUSIBLE_RATIO:
        advice = "Check the stated area, the flow's unit, the fluid and the pyranometer."
        yield Finding(Priority.SUSPECT, f"{summary}, which is too much to trust.", advice)
    elif check.verdict == "passes":
        threshold = format_percent(check.safety_factor)
        yield Finding(
            Priority.NORMAL,
            f"{summary}, and passes the ISO 24194 check, which asks for {threshold}.",
        )


def report_clock_jumps(assessment: Assessment) -> Iterator[Finding]:
    if jumps := select_changes(assessment, "clock"):
        frequency = "on" if len(jumps) == 1 else f"{len(jumps)} times, first on"
        date = format_date(*to_local_times(assessment.log, jumps[0].start))
        yield Finding(
            Priority.HINT,
            f"The logger's clock jumped {frequency} {date}.",
            "Check the clock, and the time zone in the rig. This report allows for the jumps.",
        )


def report_losses(assessment: Assessment) -> Iterator[Finding]:
    account = assessment.account
    if account is None or account.expected <= 0:
        return
    # Row shading is unavoidable, and trackers have it even if the rig lists no rows.
    avoidable = 0.0 if assessment.log.rig.collector.tracking else account.mapped_shade
    losses = account.losses | {"shade": avoidable}
    labels = LOSS_DESCRIPTIONS | {"shade": "Shade that no stated row or horizon explains"}
    for name, loss in sorted(losses.items(), key=lambda item: -item[1]):
        fraction = loss / account.expected
        # An unreliable fit leaves all losses unexplained, and has its own finding.
        if name in _LOSS_ADVICE and fraction >= _MIN_LOSS_FRACTION and not assessment.misfit:
            yield Finding(
                Priority.LARGE_LOSS if fraction >= _LARGE_LOSS_FRACTION else Priority.HINT,
                f"{labels[name]} took {format_percent(fraction)} of the expected heat.",
                _LOSS_ADVICE[name],
            )


def report_arrays(assessment: Assessment) -> Iterator[Finding]:
    if (arrays := assessment.arrays) is None:
        return
    for change in sorted(arrays.changes, key=lambda change: -abs(change.size)):
        yield _report_array_change(assessment, arrays, change)
    for result in arrays.results.values():
        yield from _report_array(result, arrays)
    if (gap := arrays.gap) and abs(gap.share) > _METER_TOLERANCE and not _has_unlisted_arrays(gap):
        message = describe_meter_discrepancy(gap)
        yield Finding(Priority.SUSPECT, message, explain_meter_discrepancy(gap))
    heats = [result.heat for result in arrays.results.values() if result.heat is not None]
    if assessment.heat is None and len(heats) == len(arrays.results):
        yield Finding(Priority.NORMAL, f"The arrays' heat adds up to {format_kwh(sum(heats))}.")


def _report_array_change(
    assessment: Assessment, arrays: ArrayComparison, change: Change
) -> Finding:
    basis = str(arrays.results[str(change.array)].basis)

    def is_loss(size: float) -> bool:
        return arrays.is_failure(change.array, size) or (basis == "heat" and size < 0)

    is_active = _is_array_change_active(assessment, change)
    remaining = change.size if is_active else change.remaining or 0.0
    cleared_priority = Priority.PAST_FAULT if is_loss(change.size) else Priority.HINT
    priority = Priority.FAULT if is_loss(remaining) else cleared_priority
    advice = _ARRAY_ADVICE[basis] if remaining else _CLEARED_ARRAY_ADVICE
    return Finding(priority, describe_array_change(assessment, change), advice)


def _report_array(result: ArrayResult, arrays: ArrayComparison) -> Iterator[Finding]:
    name, level = f"“{result.name}”", result.against_others
    has_failed = any(change.array == result.name for change in arrays.failures)
    if level is not None and level <= -_MAX_ARRAY_DEFICIT and not has_failed:
        yield Finding(
            Priority.FAULT if result.basis == "heat" else Priority.HINT,
            f"On a typical day {_describe_relative_output(arrays, result, 1 + level)}.",
            _ARRAY_ADVICE[str(result.basis)],
        )
    if result.suspect:
        first_period = result.suspect[0]
        yield Finding(
            Priority.HINT,
            f"A sensor of {name} stood still, first on {format_date(first_period.start)}.",
            "Check it. The arrays are compared without those readings.",
        )
    if result.missing and len(arrays.results) > 1:
        yield Finding(Priority.CAVEAT, f"The array {name} could not be compared with the others.")
    for summary in dict.fromkeys(item.summary or item.message for item in result.diagnostics):
        yield Finding(Priority.CAVEAT, f"{name}: {summary}")


def _is_array_change_active(assessment: Assessment, change: Change) -> bool:
    return bool(change.end >= assessment.true_log.table.index[-1])


def _format_change_period(assessment: Assessment, change: Change) -> str:
    if _is_array_change_active(assessment, change):
        return f"from {format_date(change.start)} to the end of the log"
    return format_period_phrase(change.start, change.end - pd.Timedelta(days=1))


def describe_array_change(assessment: Assessment, change: Change) -> str:
    """Describe `change` in a sentence. A failure is given as the remaining fraction of output."""
    assert assessment.arrays is not None
    result = assessment.arrays.results[str(change.array)]
    if change.low is None and result.daily is not None:
        dates = pd.DatetimeIndex(result.daily.index).tz_localize("UTC")
        days = result.daily[(dates >= change.start) & (dates < change.end)]
        fraction = 1 + (days["share"] * days["weight"]).sum() / days["weight"].sum()
        comparison = _describe_relative_output(assessment.arrays, result, fraction)
        return f"{comparison} {_format_change_period(assessment, change)}."
    quantity = "heat" if result.basis == "heat" else "temperature rise"
    return (
        f"The {quantity} of “{result.name}” {'fell' if change.size < 0 else 'grew'} by "
        f"{format_percent(abs(change.size))} against the other arrays around "
        f"{format_date(change.start)}. {_describe_recovery(assessment, change)}"
    )


def _describe_recovery(assessment: Assessment, change: Change) -> str:
    """Describe whether a step persists, or how much of it was recovered and when."""
    if change.remaining is None:
        if not _is_array_change_active(assessment, change):
            return f"That was undone around {format_date(change.end)}, at least in part."
        return "The log cannot show whether that lasts, since the season or other changes hide it."
    remaining, end_text = format_percent(abs(change.remaining)), "at the end of the log"
    if change.judged_until is not None:
        end_text = f"on {format_date(change.judged_until)}, the last day that can be compared"
    direction = "drop" if change.size < 0 else "gain"
    if _is_array_change_active(assessment, change):
        if change.remaining == change.size:
            return f"The {direction} still held {end_text}."
        return f"The {direction} has shrunk, but was still {remaining} {end_text}."
    verb = "regained" if change.size < 0 else "lost again"
    recovery = f"{verb} by about {format_date(change.end)}"
    if change.remaining:
        return f"Most of that was {recovery}. A {direction} of {remaining} remained {end_text}."
    return f"All of that was {recovery}."


def _describe_relative_output(arrays: ArrayComparison, result: ArrayResult, fraction: float) -> str:
    others = [name for name in arrays.results if name != result.name]
    reference = f"“{others[0]}”" if len(others) == 1 else "the other arrays"
    percentage = format_percent(fraction if fraction > 0.01 else 0)
    if result.basis == "heat":
        return f"“{result.name}” gave, per m², {percentage} of the heat of {reference}"
    return f"“{result.name}” showed {percentage} of the temperature rise of {reference}"


def describe_meter_discrepancy(discrepancy: MeterDiscrepancy) -> str:
    return (
        f"The arrays' meters add up to {format_kwh(discrepancy.arrays)}, and the plant's meter "
        f"gives {format_kwh(discrepancy.plant)} for the same time. The sum is "
        f"{format_kwh(abs(discrepancy.gap))} ({format_percent(abs(discrepancy.share), 1)}) "
        f"{'more' if discrepancy.gap > 0 else 'less'}."
    )


def _has_unlisted_arrays(discrepancy: MeterDiscrepancy) -> bool:
    return (
        discrepancy.area_share < 1 - _AREA_TOLERANCE
        and abs((1 + discrepancy.share) / discrepancy.area_share - 1) <= 2 * _METER_TOLERANCE
    )


def explain_meter_discrepancy(discrepancy: MeterDiscrepancy) -> str:
    """Return the likely cause of the discrepancy between the array and plant meters."""
    heat_error, flow_error = discrepancy.share, discrepancy.flow_share
    if _has_unlisted_arrays(discrepancy):
        coverage = format_percent(discrepancy.area_share)
        return f"The arrays cover only {coverage} of the plant's area."
    if abs(heat_error) <= _METER_TOLERANCE:
        return "The meters' errors and the pipes between them can account for that."
    if flow_error is not None and abs(heat_error - flow_error) < abs(heat_error) / 2:
        return (
            f"The flows differ likewise, by {format_percent(flow_error, 1, '+')}, so check the "
            "flow meters, and look for a bypass or a loop that the rig does not list."
        )
    instruments = "meters" if flow_error is None else "thermometers"
    if discrepancy.gap > 0:
        return f"Look for heat lost in the pipes between the meters, and check the {instruments}."
    return f"Pipes cannot add heat, so check the {instruments}, and that the rig lists every array."


def report_fit_quality(assessment: Assessment) -> Iterator[Finding]:
    if assessment.misfit:
        message, advice = _FIT_PROBLEM_TEXTS[assessment.misfit.kind]
        days = format_count(assessment.misfit.days, "day")
        yield Finding(Priority.INVALID, message.format(days=days), advice)


def report_dead_meter(assessment: Assessment) -> Iterator[Finding]:
    if check_heat_meter(assessment):
        yield Finding(
            Priority.INVALID,
            "The heat meter counted nothing, although the other readings show the plant at work.",
            "Check the meter, its battery and its link to the logger.",
        )


def report_suspect_periods(assessment: Assessment) -> Iterator[Finding]:
    """Yield a finding for each of the kinds of suspect period that affect the most heat."""
    periods_by_kind: dict[str, list[Suspect]] = {}
    for suspect in assessment.log.report.suspect:
        if not (suspect.kind == DEAD_METER and check_heat_meter(assessment)):
            periods_by_kind.setdefault(suspect.kind, []).append(suspect)
    groups = sorted(periods_by_kind.values(), key=lambda group: -_sum_suspect_heat(group))
    tolerance = _SUSPECT_HEAT_TOLERANCE * abs(assessment.heat or 0)
    is_significant = sum(map(_sum_suspect_heat, groups)) > tolerance
    for index, group in enumerate(groups[:_MAX_SUSPECT_KINDS]):
        if is_significant and not index:
            advice = "Check those sensors. “Suspect periods” gives the times."
            yield Finding(Priority.INVALID, _describe_suspect_periods(assessment, group), advice)
        else:
            yield Finding(Priority.CAVEAT, _describe_suspect_periods(assessment, group))
    if others := [suspect for group in groups[_MAX_SUSPECT_KINDS:] for suspect in group]:
        count_text = format_count(len(others), "more suspect period")
        heat_text = format_kwh(_sum_suspect_heat(others))
        yield Finding(Priority.CAVEAT, f"The log has {count_text}, with {heat_text} in doubt.")


def _sum_suspect_heat(periods: list[Suspect]) -> float:
    return sum(abs(suspect.heat) for suspect in periods)


def _describe_suspect_periods(assessment: Assessment, group: list[Suspect]) -> str:
    times = min(suspect.start for suspect in group), max(suspect.end for suspect in group)
    period_text = format_period_phrase(*to_local_times(assessment.log, *times))
    if len(group) > 1:
        period_text = f"in {len(group)} periods {period_text}"
    heat = _sum_suspect_heat(group)
    heat_text = f", with {format_kwh(heat)} in doubt" if heat >= 0.05 else ""
    cause = max(group, key=lambda suspect: abs(suspect.heat)).cause
    return f"The readings are suspect {period_text}{heat_text}: {cause}."


def report_log_warnings(assessment: Assessment) -> Iterator[Finding]:
    log = assessment.log
    if log.rig.simulated:
        yield Finding(Priority.CAVEAT, "This log is simulated.")
    summaries = _list_summaries(log.report.diagnostics)
    yield from (Finding(Priority.CAVEAT, summary) for summary in summaries[:_MAX_WARNINGS])
    if others := summaries[_MAX_WARNINGS:]:
        count = format_count(len(others), "more warning")
        yield Finding(Priority.CAVEAT, f"Reading the log gave {count}.")
    if summaries:
        count = format_count(len(summaries), "warning")
        advice = "“The plant and its data” says what to check, and every figure here rests on it."
        yield Finding(Priority.HINT, f"Reading the log gave {count}.", advice)


def report_fit_warnings(assessment: Assessment) -> Iterator[Finding]:
    diagnostics = assessment.fitted.diagnostics if assessment.fitted else []
    if any(diagnostic.severity == "warning" for diagnostic in diagnostics):
        message = "Some of the collector's fitted constants are unusual, or only loosely fixed."
        yield Finding(Priority.CAVEAT, message)


def report_power_check_warnings(assessment: Assessment) -> Iterator[Finding]:
    summaries = _list_summaries(assessment.check.diagnostics if assessment.check else [])
    for summary in summaries[:_MAX_WARNINGS]:
        yield Finding(Priority.CAVEAT, f"Power check: {summary}")


def report_loss_caveats(assessment: Assessment) -> Iterator[Finding]:
    for summary in _list_summaries(assessment.account.diagnostics if assessment.account else []):
        yield Finding(Priority.CAVEAT, summary)


def _list_summaries(diagnostics: Iterable[Diagnostic]) -> list[str]:
    """Return the distinct summaries, except those that `report_suspect_periods` covers."""
    selected = (item for item in diagnostics if item.code not in _SUSPECT_PERIOD_CODES)
    return list(dict.fromkeys(item.summary or item.message for item in selected))
