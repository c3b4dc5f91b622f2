"""The report's summary page. To add a finding, add a rule to `FINDING_RULES`."""

from collections.abc import Iterator

from collectorlab.diagnostics.assessment import Assessment
from collectorlab.diagnostics.evidence import (
    FIT_REQUIREMENTS,
    HEAT_REQUIREMENTS,
    LOSS_CAUSE_REQUIREMENTS,
    LOSS_REQUIREMENTS,
    OUTAGE_REQUIREMENTS,
    POWER_REQUIREMENTS,
    STEP_REQUIREMENTS,
    UnmetRequirement,
    check_fit_quality,
    check_flow_measured,
    check_heat_meter,
    check_valid_hours,
    find_unmet_requirement,
    is_flow_from_pump_signal,
)
from collectorlab.diagnostics.losses import LossBreakdown
from collectorlab.formatting import format_number, format_percent, join_phrases
from collectorlab.rendering.document import Block, Heading, ItemList, KeyFigures, Paragraph
from collectorlab.reports.findings import (
    LOSS_DESCRIPTIONS,
    Finding,
    FindingRule,
    Priority,
    evaluate_rules,
    report_arrays,
    report_clock_jumps,
    report_dead_meter,
    report_fit_quality,
    report_fit_warnings,
    report_log_warnings,
    report_loss_caveats,
    report_losses,
    report_nonpositive_heat,
    report_outages,
    report_output_drops,
    report_output_stability,
    report_power_check,
    report_power_check_warnings,
    report_suspect_periods,
    select_messages,
)
from collectorlab.reports.formatting import (
    build_remarks,
    describe_invalid_heat,
    format_coverage,
    format_kwh,
)
from collectorlab.reports.home import (
    build_home_summary_page,
    report_solar_heat_estimate,
    report_tank_loss,
)
from collectorlab.reports.symptoms import report_clock_offset, report_symptoms

FINDING_RULES = [
    FindingRule("", (), report_dead_meter),
    FindingRule("", (), report_suspect_periods),
    FindingRule("", (), report_fit_quality),
    FindingRule("", (), report_log_warnings),
    FindingRule("", FIT_REQUIREMENTS, report_fit_warnings),
    FindingRule("", (*POWER_REQUIREMENTS, check_valid_hours), report_power_check_warnings),
    FindingRule("", LOSS_REQUIREMENTS, report_loss_caveats),
    FindingRule("the heat delivered", HEAT_REQUIREMENTS),
    FindingRule("the power check's outcome", (*POWER_REQUIREMENTS, check_valid_hours)),
    FindingRule("", POWER_REQUIREMENTS, report_power_check),
    FindingRule("stops", OUTAGE_REQUIREMENTS, report_outages),
    # A large drop itself causes a poor fit, so this rule does not require a good fit.
    FindingRule("", STEP_REQUIREMENTS, report_output_drops),
    FindingRule(
        "the output's steadiness", (*STEP_REQUIREMENTS, check_fit_quality), report_output_stability
    ),
    FindingRule("", (*HEAT_REQUIREMENTS, check_flow_measured), report_nonpositive_heat),
    FindingRule("", (), report_symptoms),
    FindingRule("", (), report_clock_offset),
    FindingRule("", (), report_arrays),
    FindingRule("", (), report_clock_jumps),
    FindingRule("", (), report_solar_heat_estimate),
    FindingRule("", (), report_tank_loss),
    FindingRule("the heat to expect", LOSS_REQUIREMENTS, report_losses),
    *(FindingRule(*rule) for cause, rule in LOSS_CAUSE_REQUIREMENTS.items() if cause != "stops"),
]
_MAX_VERDICT_FINDINGS = 4  # Limited by the page's height.
_MAX_CAVEATS = 7
_MIN_ESTIMATE_FRACTION = 0.01  # Of the valid heat, for the estimate to be a key figure.
_MAX_ADVICE_ITEMS = 3
_HEADLINES = {
    Priority.INVALID: "The figures are in doubt.",
    Priority.FAULT: "The plant needs attention.",
    Priority.PAST_FAULT: "The plant did not work as it should all of the time.",
    Priority.SUSPECT: "The figures are in doubt.",
    Priority.LARGE_LOSS: "The plant loses much of the heat that it could give.",
}
_GAIN_DESCRIPTIONS = {
    "shortfall": "A steady gain over the certificate",
    "unexplained": "A gain that nothing explains",
}


def build_summary_page(assessment: Assessment) -> list[Block]:
    """Return the verdict, its caveats, the heat and its losses, and the ranked advice."""
    findings, skipped_subjects = evaluate_rules(assessment, FINDING_RULES)
    if assessment.operation and assessment.is_home:
        return build_home_summary_page(
            assessment, assessment.operation, findings, _build_heat_blocks(assessment)
        )
    problems = [finding.message for finding in findings if finding.priority < Priority.NORMAL]
    verdict = problems[:_MAX_VERDICT_FINDINGS] + select_messages(findings, Priority.NORMAL)
    blocks: list[Block] = [
        Heading("The verdict"),
        Paragraph(" ".join(verdict), lead=_select_headline(assessment, findings)),
    ]
    caveats = select_messages(findings, Priority.CAVEAT)
    if len(caveats) > _MAX_CAVEATS:
        caveats[_MAX_CAVEATS - 1 :] = ["The later pages have further caveats."]
    blocks += build_remarks("Bear in mind:", caveats)
    if skipped_subjects:
        reasons = _explain_skipped_subjects(skipped_subjects)
        blocks.append(Paragraph(" ".join(reasons), lead="Left open:"))
    blocks += _build_heat_blocks(assessment)
    blocks += [Heading("What to look at first"), _build_advice_list(findings, [*skipped_subjects])]
    if credit := assessment.log.rig.credit:
        blocks.append(Paragraph(credit, lead="Data:"))
    return blocks


def _explain_skipped_subjects(skipped_subjects: dict[UnmetRequirement, list[str]]) -> Iterator[str]:
    for index, (unmet, subjects) in enumerate(skipped_subjects.items()):
        prefix = "Nor can it show" if index else "This log cannot show"
        yield f"{prefix} {join_phrases(subjects, 'or')}, because {unmet.reason}."


def _select_headline(assessment: Assessment, findings: list[Finding]) -> str:
    priorities = {finding.priority for finding in findings} & _HEADLINES.keys()
    check = None if find_unmet_requirement(assessment, POWER_REQUIREMENTS) else assessment.check
    passes = check is not None and check.verdict == "passes"
    if check_heat_meter(assessment):
        return "The heat meter is dead."
    if {Priority.INVALID, Priority.FAULT} <= priorities:
        return "The figures are in doubt, and the plant or its sensors need attention."
    if passes and min(priorities, default=None) == Priority.PAST_FAULT:
        return "The collectors perform, but the plant had faults in the past."
    if priorities:
        return _HEADLINES[min(priorities)]
    if not passes:
        return "This log cannot show whether the plant gives what it should."
    if assessment.missing.keys() & {"stops", "steps", "losses"}:
        return "The plant passes the power check, but the log is not enough to rule out faults."
    return "The plant works as it should."


def _build_heat_blocks(assessment: Assessment) -> Iterator[Block]:
    if assessment.heat is None or (totals := assessment.totals) is None:
        return
    account = None if find_unmet_requirement(assessment, LOSS_REQUIREMENTS) else assessment.account
    decimals = 1 if max(abs(assessment.heat), account.expected if account else 0) < 100 else 0
    heat = format_kwh(assessment.heat, decimals)
    label, verb = "Heat delivered", "The plant delivered"
    if check_flow_measured(assessment) or is_flow_from_pump_signal(assessment.log):
        label, verb = "Heat at the stated flow", "At the stated flow, the temperatures give"
    figures = {
        label: heat,
        "Per m² of collector": format_kwh(assessment.heat / assessment.log.rig.collector.area),
    }
    if totals.estimated and abs(totals.estimated) >= _MIN_ESTIMATE_FRACTION * abs(totals.valid):
        figures["Estimated for invalid samples"] = format_kwh(totals.estimated, decimals)
    # Against an in-sample fit, even a faulty plant would score near 100 %.
    if account and account.reference_model == "certificate" and account.expected > 0:
        figures["Of the expected yield"] = format_percent(assessment.heat / account.expected)
    yield KeyFigures(figures)
    text = f"{verb} {heat} {format_coverage(totals.coverage)}."
    text = " ".join([text, *describe_invalid_heat(totals, decimals)])
    if account is None:
        yield Paragraph(text)
        return
    source = (
        "Its certificate" if account.reference_model == "certificate" else "A fit to its own log"
    )
    text += (
        f" {source} predicts {format_kwh(account.expected, decimals)} for the valid samples' "
        "weather and temperatures, if nothing were lost."
    )
    if account.hours_without_data >= 1:
        hours = format_number(account.hours_without_data)
        text += f" Hours without data, {hours} in all, count as no loss."
    yield Paragraph(text)
    yield from _build_loss_list(account, decimals)


def _build_loss_list(account: LossBreakdown, decimals: int) -> Iterator[Block]:
    """List the losses and gains, rounded so that they sum to expected minus measured heat."""
    expected_heat = round(account.expected, decimals)
    total_loss = expected_heat - round(account.heat, decimals)
    losses = {name: round(loss, decimals) for name, loss in account.losses.items()}
    losses["unexplained"] = 0.0
    losses["unexplained"] = round(total_loss - sum(losses.values()), decimals)
    items = []
    for name, loss in sorted(losses.items(), key=lambda item: -item[1]):
        label = LOSS_DESCRIPTIONS[name]
        if loss < 0:
            label = _GAIN_DESCRIPTIONS.get(name, f"{label}, a gain")
        percentage = f" ({format_percent(loss / expected_heat, 1)})" if expected_heat > 0 else ""
        if loss:
            items.append(f"{label}: {format_kwh(loss, decimals)}{percentage}.")
    if items:
        title = "Losses, less gains" if min(losses.values()) < 0 else "Losses"
        yield Heading(f"{title}: {format_kwh(total_loss, decimals)} of the expected yield")
        yield ItemList(items)


def _build_advice_list(
    findings: list[Finding], unmet_requirements: list[UnmetRequirement]
) -> Block:
    items = [f"{finding.message} {finding.advice}" for finding in findings if finding.advice]
    items += dict.fromkeys(unmet.remedy for unmet in unmet_requirements if unmet.remedy)
    if not items:
        return Paragraph("Nothing in this log calls for action.")
    return ItemList(items[:_MAX_ADVICE_ITEMS], numbered=True)
