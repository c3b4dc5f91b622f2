"""The plant report: run the analyses, assemble the sections, and write the file."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from collectorlab.diagnostics.arrays import compare_arrays
from collectorlab.diagnostics.assessment import Assessment
from collectorlab.diagnostics.change_points import Change
from collectorlab.diagnostics.clock import (
    correct_clock_jumps,
    detect_clock_jumps,
    list_measured_irradiances,
)
from collectorlab.diagnostics.controller import assess_controller
from collectorlab.diagnostics.evidence import (
    LOSS_CAUSE_REQUIREMENTS,
    Requirement,
    check_flow_measured,
    check_heat_meter,
    check_reference_quality,
    explain_unmet_requirement,
    find_unmet_requirement,
)
from collectorlab.diagnostics.fit_quality import diagnose_fit, fit_and_score
from collectorlab.diagnostics.losses import decompose_losses
from collectorlab.diagnostics.outages import detect_outages
from collectorlab.diagnostics.output_steps import detect_output_steps
from collectorlab.diagnostics.power_check import power_check
from collectorlab.diagnostics.symptoms import is_controller_log
from collectorlab.diagnostics.tank import assess_tank
from collectorlab.diagnostics.totals import HeatTotals
from collectorlab.errors import InputError, NotEnoughData
from collectorlab.logs.log import Log
from collectorlab.logs.reader import read_log
from collectorlab.models.fitting import predict
from collectorlab.rendering.document import Block, Document, Heading, PageBreak
from collectorlab.rendering.html import write_html
from collectorlab.rendering.pdf import write_pdf
from collectorlab.reports.data_quality import build_data_section
from collectorlab.reports.formatting import format_period, list_logged_days
from collectorlab.reports.home import build_controller_section, build_tank_section
from collectorlab.reports.performance import (
    build_arrays_section,
    build_changes_section,
    build_collector_section,
    build_losses_section,
    build_power_check_section,
    build_yield_section,
)
from collectorlab.reports.summary import build_summary_page
from collectorlab.schemas.rig import Rig
from collectorlab.simulation.collector_field import compute_annual_yields
from collectorlab.weather.year import Weather, read_weather

SECTIONS = {
    "The plant and its data": build_data_section,
    "The collector": build_collector_section,
    "The ISO 24194 power check": build_power_check_section,
    "Where the heat went": build_losses_section,
    "What changed, and when": build_changes_section,
    "What the controller's log shows": build_controller_section,
    "The tank": build_tank_section,
    "The arrays side by side": build_arrays_section,
    "A year's yield": build_yield_section,
}
# These need heat and irradiance, which a home controller does not log.
_PLANT_ONLY_SECTIONS = (
    build_collector_section,
    build_power_check_section,
    build_losses_section,
    build_changes_section,
)
_WRITERS = {".html": write_html, ".htm": write_html, ".pdf": write_pdf}


@contextmanager
def _try_analysis(assessment: Assessment, name: str, progress_message: str = "") -> Iterator[None]:
    """Run one analysis. Record an `InputError` in `assessment.missing[name]` and continue."""
    if progress_message:
        logging.getLogger(__name__).info(progress_message)
    try:
        yield
    except InputError as error:
        assessment.missing[name] = str(error)


def _enforce_requirements(assessment: Assessment, subject: str, *requirements: Requirement) -> None:
    if unmet := find_unmet_requirement(assessment, requirements):
        raise NotEnoughData(explain_unmet_requirement(subject, unmet))


def assess_plant(log: Log, weather: Weather | None = None) -> Assessment:
    """Run every analysis that `log` supports: fit, power check, losses and change points."""
    assessment = Assessment(log=log, true_log=log, weather=weather)
    with _try_analysis(assessment, "heat"):
        _enforce_requirements(assessment, "the heat", check_heat_meter)
        log.require("The heat delivered", "heat")
        totals = HeatTotals.from_log(log)
        if totals.coverage is None:
            raise NotEnoughData("This log cannot show the heat, because no sample of it is valid.")
        assessment.totals, assessment.heat = totals, totals.valid
    with _try_analysis(assessment, "clock", "Comparing the clock with the sun"):
        assessment.changes += detect_clock_jumps(log)
        if assessment.changes:
            assessment.true_log = correct_clock_jumps(log, assessment.changes)
    if log.rig.arrays:
        with _try_analysis(assessment, "arrays", "Comparing the arrays"):
            assessment.arrays = compare_arrays(log, assessment.changes)
    if is_controller_log(log):
        _assess_controller(assessment)
    _fit_and_detect_steps(assessment)
    with _try_analysis(assessment, "check", "Checking the power"):
        _enforce_requirements(assessment, "the power", check_heat_meter)
        assessment.check = power_check(assessment.true_log)
    _assess_losses(assessment)
    assessment.tank = assess_tank(assessment.true_log)
    with _try_analysis(assessment, "yields"):
        if weather is None:
            raise NotEnoughData(
                "A year's yield needs a typical year of weather. Name its file with --weather."
            )
        assessment.yields = compute_annual_yields(log.rig, assessment.fitted, weather)
    assessment.changes.sort(key=lambda change: change.start)
    return assessment


def _assess_controller(assessment: Assessment) -> None:
    """Analyse a controller's log. Without irradiance, the absorber gives the clock offset."""
    assessment.operation = operation = assess_controller(assessment.true_log)
    if list_measured_irradiances(assessment.log):
        return
    if isinstance(operation.clock, str):
        assessment.missing["clock"] = operation.clock
    else:
        del assessment.missing["clock"]
        assessment.changes += operation.clock.jumps
    assessment.true_log = operation.log


def _fit_and_detect_steps(assessment: Assessment) -> None:
    log = assessment.true_log
    with _try_analysis(assessment, "fit"):
        _enforce_requirements(assessment, "the collector's constants", check_heat_meter)
        assessment.fitted, test_score = fit_and_score(log)
        if isinstance(test_score, str):
            assessment.missing["unseen"] = test_score
        else:
            assessment.unseen = test_score
    with _try_analysis(assessment, "steps", "Looking for steps and stops"):
        if (fitted := assessment.fitted) is None:
            reason = assessment.missing["fit"]
            raise NotEnoughData(f"Dating a step in the output needs a fitted model. {reason}")
        prediction = predict(log, fitted.changed(drift=[]))
        assessment.misfit = diagnose_fit(log, fitted, prediction)
        assessment.steps = detect_output_steps(log, fitted, prediction)
        assessment.changes += assessment.steps.changes


def _assess_losses(assessment: Assessment) -> None:
    """Detect outages, and attribute the losses to the causes whose requirements are met."""
    log = assessment.true_log
    # A certificate is a better reference model than an unreliable fit.
    fitted = None if assessment.misfit and log.rig.collector.certificate else assessment.fitted
    outages: list[Change] = []
    with _try_analysis(assessment, "stops"):
        _enforce_requirements(assessment, "stops", check_heat_meter, check_flow_measured)
        outages = detect_outages(log, fitted)
        assessment.changes += outages
    for cause, (subject, requirements) in LOSS_CAUSE_REQUIREMENTS.items():
        if unmet := find_unmet_requirement(assessment, requirements):
            assessment.missing.setdefault(cause, explain_unmet_requirement(subject, unmet))
    with _try_analysis(assessment, "losses", "Adding up the losses"):
        _enforce_requirements(assessment, "where the heat went", check_heat_meter)
        if assessment.misfit:
            _enforce_requirements(assessment, "the heat to expect", check_reference_quality)
        excluded_causes = assessment.missing.keys() & LOSS_CAUSE_REQUIREMENTS
        assessment.account = decompose_losses(log, fitted, outages, excluded_causes)


def _select_sections(
    assessment: Assessment,
) -> list[tuple[str, Callable[[Assessment], list[Block]]]]:
    """Return the titles and builders. A home report omits empty sections and ends with the data."""
    if not assessment.is_home:
        return list(SECTIONS.items())
    excluded = _PLANT_ONLY_SECTIONS + (() if assessment.yields else (build_yield_section,))
    included = [section for section in SECTIONS.items() if section[1] not in excluded]
    return sorted(included, key=lambda section: section[1] is build_data_section)


def build_plant_document(assessment: Assessment) -> Document:
    """Return the report: a summary page, then each non-empty section under its heading."""
    blocks: list[Block] = [*build_summary_page(assessment), PageBreak()]
    for title, build_section in _select_sections(assessment):
        if section := build_section(assessment):
            blocks += [Heading(title), *section]
    days = list_logged_days(assessment.log)
    subtitle = f"Solar heat report, {format_period(days[0], days[-1])}"
    return Document(title=assessment.log.rig.name, subtitle=subtitle, blocks=blocks)


def get_report_writer(path: str | Path) -> Callable[[Document, str | Path], None]:
    """Return the HTML or PDF writer for the suffix of `path`."""
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"{path}: the report's file name must end in .html or .pdf.")
    return _WRITERS[suffix]


def plant_report(
    log: Log | Rig | str | Path,
    output: str | Path | None = None,
    weather: Weather | str | Path | None = None,
) -> Assessment:
    """Assess a plant's yield, losses and change points, and write its report.

    Parameters
    ----------
    log
        A log, a rig, or the path of a rig file.
    output
        The file to write, ending in `.html` or `.pdf`. Without it, nothing is written.
    weather
        A typical year of the site, or its file. It adds the collector's annual yield in kWh/m².

    Returns
    -------
    Assessment
        The results of every analysis that the log supports.
    """
    write = get_report_writer(output) if output else None
    if weather is not None and not isinstance(weather, Weather):
        weather = read_weather(weather)
    assessment = assess_plant(log if isinstance(log, Log) else read_log(log), weather)
    if write and output:
        logging.getLogger(__name__).info("Drawing and writing the report")
        write(build_plant_document(assessment), output)
    return assessment
