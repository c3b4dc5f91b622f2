"""The report's sections on the fit, power check, losses, changes, arrays and annual yield."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from collectorlab.diagnostics.arrays import ArrayComparison, ArrayResult
from collectorlab.diagnostics.assessment import Assessment
from collectorlab.diagnostics.change_points import Change
from collectorlab.diagnostics.losses import LossBreakdown
from collectorlab.diagnostics.power_check import PowerCheck
from collectorlab.errors import InputError
from collectorlab.formatting import format_count, format_number, format_percent, format_significant
from collectorlab.logs.derived import is_operating
from collectorlab.logs.log import Log
from collectorlab.models.parameters import TRANSVERSAL_IAM_ANGLES
from collectorlab.physics.collector import TEST_WIND
from collectorlab.plotting.charts import resize_to_page
from collectorlab.plotting.collector import (
    REFERENCE_BEAM,
    REFERENCE_DIFFUSE,
    plot_efficiency_curves,
    plot_iam,
    plot_shade,
)
from collectorlab.plotting.plant import (
    LOSS_LABELS,
    plot_arrays,
    plot_check_by_month,
    plot_daily_output,
    plot_loss_waterfall,
    plot_losses_by_month,
)
from collectorlab.rendering.document import Block, Chart, Heading, Paragraph, Table
from collectorlab.reports.findings import (
    describe_array_change,
    describe_meter_discrepancy,
    explain_meter_discrepancy,
    is_change_active,
    report_fit_quality,
    select_changes,
)
from collectorlab.reports.formatting import (
    build_omission_note,
    build_remarks,
    format_date,
    format_kwh,
    format_period,
    get_local_period,
    get_local_time_zone,
    to_local_times,
)
from collectorlab.schemas.collector import Certificate
from collectorlab.schemas.fit import Fit
from collectorlab.simulation.collector_field import convert_fit_to_rating

PARAMETER_LABELS = {
    "eta0b": "Peak efficiency for beam light, η0b",
    "kd": "Modifier for diffuse light, Kd",
    "b0": "Loss at oblique angles, b0",
    "b1": "Its second-order term, b1",
    **{
        name: f"Modifier at {angle}° across the tubes"
        for name, angle in TRANSVERSAL_IAM_ANGLES.items()
    },
    "a1": "Heat loss, a1",
    "a2": "Its rise with temperature, a2",
    "a3": "Its rise with wind, a3",
    "a4": "Response to the sky's radiation, a4",
    "a5": "Heat capacity, a5",
    "a6": "Loss of efficiency in wind, a6",
    "a8": "Radiative loss, a8",
    "casing": "Slow heat capacity, as of the casing",
    "lag": "Delay of the absorber",
    "pipes": "Share of the capacity in pipes",
    "gcr": "Row width over pitch",
}
_PARAMETER_HEADER = ("Constant", "Certificate", "Fit", "95 % interval")
_POWER_CHECK_VERDICTS = {"passes": "The field passes.", "fails": "The field fails."}
_POWER_CHECK_HEADER = ("Month", "Valid hours", "Measured (W/m²)", "Estimated (W/m²)", "Ratio")
_MAX_OUTAGE_ROWS = 20  # About half a page.
_MAX_PANELS = 6  # As many as fit on a page.
_MIN_COMPARISON_DAYS = 7
_ARRAY_METHOD_TEXTS = {
    "heat": "Arrays with a meter of their own are compared by their heat per m².",
    "rise": "An array without a flow meter of its own has no measured heat, and is compared by its "
    "temperature rise. More flow and less heat then look alike, and when one array takes more "
    "flow the others take less.",
}
_YIELD_SOURCE_LABELS = {"certificate": "The certificate", "fitted": "The fit"}
_SITE_TOLERANCE = 1.0  # Degrees of latitude or longitude, about 100 km.


def build_collector_section(assessment: Assessment) -> list[Block]:
    """Return the fitted parameters, the curves, the shade map and the test-set error."""
    log, fitted = assessment.true_log, assessment.fitted
    if fitted is None:
        note = build_omission_note(assessment.missing["fit"], "No model was fitted.")
        return [note, *_build_curve_blocks(log, None)]
    introduction = Paragraph(
        f"A dynamic model with the terms of ISO 9806 was fitted to {fitted.rows:,} rows of the "
        "log. It describes the whole field between the two temperature sensors, with its pipes "
        "and its dirt, while a certificate describes one new collector. The intervals leave out "
        "any steady error of the sensors."
    )
    return [
        introduction,
        *(
            Paragraph(finding.message, lead="The fit is unsound.")
            for finding in report_fit_quality(assessment)
        ),
        _build_parameter_table(fitted, log.rig.collector.unambiguous_certificate),
        *build_remarks("Read the constants with care:", fitted.warnings),
        *_build_curve_blocks(log, fitted),
        *_build_shade_blocks(log, fitted),
        Heading("How well the fit predicts", level=2),
        _describe_test_score(assessment),
    ]


def _build_parameter_table(fitted: Fit, certificate: Certificate | None) -> Table:
    certified_values = certificate.model_dump(exclude_unset=True) if certificate else {}
    order = [name for name in PARAMETER_LABELS if name in fitted.parameters]
    rows = []
    for name in dict.fromkeys([*order, *fitted.parameters]):
        estimate = fitted.parameters[name]
        if estimate.held and estimate.value == 0 and not certified_values.get(name):
            continue  # The term is not in the model.
        label = PARAMETER_LABELS.get(name, name) + (f" ({estimate.unit})" if estimate.unit else "")
        certified = format_significant(certified_values.get(name, math.nan), 4)
        bounds = f"{format_significant(estimate.low)} to {format_significant(estimate.high)}"
        interval = "assumed" if estimate.held else bounds
        rows.append((label, certified, format_significant(estimate.value), interval))
    caption = "The collector's constants."
    if fitted.values.get("casing") and "a5" in certified_values:
        caption += " The fit's two heat capacities together stand for the certificate's a5."
    if any(row[-1] == "assumed" for row in rows):
        caption += " Those that this log cannot determine are assumed."
    return Table(caption, _PARAMETER_HEADER, rows, numeric=_PARAMETER_HEADER[1:])


def _build_curve_blocks(log: Log, fitted: Fit | None) -> list[Block]:
    ratings: dict[str, Certificate] = {}
    blocks: list[Block] = []
    if certificate := log.rig.collector.unambiguous_certificate:
        ratings["Certificate"] = certificate
    if fitted:
        try:
            ratings["Fit"], _ = convert_fit_to_rating(fitted, "The fit")
        except InputError as error:
            blocks.append(build_omission_note(str(error), "The fit's curves are not drawn."))
    if not ratings:
        return blocks
    sources = f"by the {' and the '.join(ratings).lower()}"
    efficiency_caption = (
        f"Efficiency {sources}, in {REFERENCE_BEAM:g} W/m² of beam light head-on, "
        f"{REFERENCE_DIFFUSE:g} W/m² of diffuse light and a wind of {TEST_WIND:g} m/s."
    )
    training_range = _compute_temperature_range(log) if "Fit" in ratings else None
    if training_range:
        efficiency_caption += (
            " The grey band holds 98 % of the running rows. Outside it the fit is a guess."
        )
    blocks.append(Chart(plot_efficiency_curves(ratings, training_range), efficiency_caption))
    if not log.rig.collector.is_dual_axis:
        iam_caption = f"How much oblique beam light counts against light head-on, {sources}."
        if fitted and fitted.angle_tables:
            iam_caption += " The fit takes the certificate's tables as they are."
        elif fitted and "b0" in fitted.parameters and fitted.parameters["b0"].held:
            iam_caption += (
                " This log cannot determine b0, so that part of the fit's curve is assumed."
            )
        blocks.append(Chart(plot_iam(ratings), iam_caption))
    return blocks


def _compute_temperature_range(log: Log) -> tuple[float, float] | None:
    rows = log.table[is_operating(log.table, log.rig.collector.area)]
    excess = ((rows["temp_in"] + rows["temp_out"]) / 2 - rows["temp_air"]).dropna()
    if excess.empty:
        return None
    low, high = np.percentile(excess, [1, 99])
    return float(low), float(high)


def _build_shade_blocks(log: Log, fitted: Fit) -> list[Block]:
    if fitted.shade is None:
        reason = "That takes ten days with the pump on, and seasons to cover the sun's paths."
        return [build_omission_note(reason, "No shade was learned from the log.")]
    figure = plot_shade(log, fitted)
    figure.suptitle("")  # The page shows the plant's name, whose glyphs Matplotlib may lack.
    resize_to_page(figure, height=4.1)
    caption = (
        "The shade that the fit learned, on the sun's paths through the year. Dark cells lose beam "
        "light, beyond what any stated rows and horizon take. White ones have no data."
    )
    return [Chart(figure, caption)]


def _describe_test_score(assessment: Assessment) -> Paragraph:
    if (score := assessment.unseen) is None:
        return build_omission_note(assessment.missing["unseen"])
    text = (
        f"The test is on data that the fit had not seen: {score.which}. These {score.rows:,} rows "
        f"hold {format_percent(score.minutes_share)} of the time with the pump on, and "
        f"{format_percent(score.heat_share)} of the heat. The root-mean-square error of a row is "
        f"{format_number(score.rmse, 1)} W/m², and on average the prediction is "
        f"{format_number(abs(score.bias), 1)} W/m² too {'high' if score.bias > 0 else 'low'}."
    )
    if math.isfinite(score.daily_error):
        text += f" A day's heat is off by {format_percent(score.daily_error, 1)} on average."
    return Paragraph(text)


def build_power_check_section(assessment: Assessment) -> list[Block]:
    """Return the check's verdict, its warnings, and its ratio by hour and by month."""
    if (check := assessment.check) is None:
        return [build_omission_note(assessment.missing["check"])]
    text = (
        "The check compares measured and certified power in the hours that are bright, steady and "
        f"unshaded. In {format_count(check.hours, 'valid hour')} the field gave "
        f"{format_number(check.measured)} W/m², and ISO 24194's formula {check.formula} estimates "
        f"{format_number(check.estimated)} W/m² from the certificate. The ratio is "
        f"{format_number(check.ratio, 3)}. The pass mark is a safety factor of "
        f"{check.safety_factor:g}, which allows for pipe losses and the errors of the sensors."
    )
    months = _aggregate_check_by_month(check)
    hours = check.table.assign(ratio=check.table["measured"] / check.table["estimated"])
    caption = "The power check through time. Months without a valid hour are empty."
    return [
        Paragraph(text, lead=_POWER_CHECK_VERDICTS.get(check.verdict, "There is no verdict.")),
        *build_remarks("Bear in mind:", check.warnings),
        Chart(plot_check_by_month(hours, months, check.safety_factor), caption),
        _build_power_check_table(months),
    ]


def _aggregate_check_by_month(check: PowerCheck) -> pd.DataFrame:
    """Return each month's valid `hours`, mean powers and `ratio`, from its `start` to its `end`."""
    index = pd.DatetimeIndex(check.table.index).tz_localize(None).to_period("M")
    grouped = check.table[["measured", "estimated"]].groupby(index)
    months = grouped.mean()
    periods = pd.PeriodIndex(months.index)
    return months.assign(
        hours=grouped.size(),
        ratio=months["measured"] / months["estimated"],
        start=periods.to_timestamp(),
        end=(periods + 1).to_timestamp(),
    )


def _build_power_check_table(months: pd.DataFrame) -> Table:
    rows = [
        (
            f"{month['start']:%b %Y}",
            format_number(month["hours"]),
            format_number(month["measured"]),
            format_number(month["estimated"]),
            format_number(month["ratio"], 3),
        )
        for _, month in months.iterrows()
    ]
    caption = "The check by month, before the safety factor. A month of few hours says little."
    return Table(caption, _POWER_CHECK_HEADER, rows, numeric=_POWER_CHECK_HEADER[1:])


def build_losses_section(assessment: Assessment) -> list[Block]:
    """Return the loss waterfall and the monthly losses."""
    if (account := assessment.account) is None:
        return [build_omission_note(assessment.missing["losses"])]
    text = (
        f"The {account.reference_model} predicts {format_kwh(account.expected)} for the valid "
        "samples' weather and temperatures, with no shade, dirt or stop. The meter counted "
        f"{format_kwh(account.heat)}."
    )
    if account.hours_without_data >= 1:
        text += (
            f" Hours without data, {format_number(account.hours_without_data)} by day and night, "
            "are counted apart and are no loss."
        )
    waterfall_caption = (
        "From expected to delivered heat. Each bar begins where the one above it ends."
    )
    blocks: list[Block] = [Paragraph(text), Chart(plot_loss_waterfall(account), waterfall_caption)]
    if len(account.by_month) > 1:
        monthly_caption = "Each month's heat, with its losses on top. A gain hangs below the axis."
        blocks.append(Chart(plot_losses_by_month(account), monthly_caption))
    missing_reasons = [
        assessment.missing[cause] for cause in account.losses if cause in assessment.missing
    ]
    return [
        *build_remarks("What is not established counts as unexplained:", missing_reasons),
        *blocks,
        _build_loss_table(account),
        *build_remarks("How to read this account:", account.notes),
    ]


def _build_loss_table(account: LossBreakdown) -> Table:
    columns = {
        "expected": "Expected",
        **{name: LOSS_LABELS[name] for name in account.losses},
        "heat": "Delivered",
        "hours_without_data": "No data (h)",
    }
    decimals = 1 if abs(account.expected) < 100 else 0
    caption = "The account of the valid samples by month, in kWh. A negative loss is a gain."
    if account.by_month["heat_estimated"].round(decimals).any():
        columns["heat_estimated"] = "Estimated"
        caption += " The heat estimated for the invalid samples is not part of it."
    months = account.by_month[list(columns)]
    month_labels = pd.PeriodIndex(months.index).strftime("%b\u00a0%Y")
    values_by_month = dict(zip(month_labels, months.to_numpy(), strict=True))
    if len(values_by_month) > 1:
        values_by_month["Total"] = months.sum().to_numpy()
    rows = [
        [name, *(format_number(value, decimals) for value in values)]
        for name, values in values_by_month.items()
    ]
    return Table(caption, ["Month", *columns.values()], rows, numeric=list(columns.values()))


def build_changes_section(assessment: Assessment) -> list[Block]:
    """Return the output steps, outages and clock jumps, with their dates and sizes."""
    return [
        Heading("Steps in output", level=2),
        *_build_step_blocks(assessment),
        Heading("Stops", level=2),
        *_build_outage_blocks(assessment),
        Heading("The logger's clock", level=2),
        *_build_clock_jump_blocks(assessment),
    ]


def _build_step_blocks(assessment: Assessment) -> list[Block]:
    if assessment.steps is None:
        return [build_omission_note(assessment.missing["steps"])]
    detection_limit = format_percent(assessment.steps.detection_limit, 1)
    method = (
        "Each day's heat is compared with what the fitted collector would give in that day's "
        "weather and at its temperatures, so that a season does not look like a fault. A lasting "
        f"step of about {detection_limit} or more would show in this log."
    )
    if assessment.misfit:
        method += " The fit is unsound, so take any step as rough."
    steps = [_describe_step(assessment, step) for step in select_changes(assessment, "output")]
    caption = (
        "Measured over predicted heat, day by day. A larger dot is a day that weighs more. Days "
        "with too little heat to judge are left out. The level also follows the season and the "
        "fit's own errors, and only a step is marked."
    )
    chart = Chart(plot_daily_output(assessment.steps.daily, assessment.changes), caption)
    return [Paragraph(method if steps else f"{method} None was found."), *steps, chart]


def _describe_step(assessment: Assessment, step: Change) -> Paragraph:
    end_text = "the end of the log" if is_change_active(assessment, step) else format_date(step.end)
    lead = f"{format_percent(step.size, 1, '+')} from {format_date(step.start)} to {end_text}."
    if step.low is None or step.high is None:
        return Paragraph(step.note, lead=lead)
    interval = _format_percent_range(step.low, step.high)
    return Paragraph(f"The 95 % interval is {interval}. {step.note}", lead=lead)


def _format_percent_range(low: float, high: float) -> str:
    return f"{format_percent(low, 1, '+')} to {format_percent(high, 1, '+')}"


def _build_outage_blocks(assessment: Assessment) -> list[Block]:
    if "stops" in assessment.missing:
        return [build_omission_note(assessment.missing["stops"])]
    definition = (
        "A stop is a period of sun without flow. The pump's normal delay each morning is not "
        "counted as one."
    )
    if not (outages := select_changes(assessment, "stopped")):
        return [Paragraph(f"{definition} No stop was found.")]
    total = sum(outage.size for outage in outages)
    largest = sorted(outages, key=lambda outage: -outage.size)[:_MAX_OUTAGE_ROWS]
    selected = sorted(largest, key=lambda outage: outage.start)
    notes = list(dict.fromkeys(outage.note for outage in selected))
    rows = [
        (
            str(notes.index(outage.note) + 1),
            *(f"{time:%Y-%m-%d %H:%M}" for time in get_local_period(assessment.log, outage)),
            format_number(outage.size, 1 if total < 100 else 0),
        )
        for outage in selected
    ]
    caption = (
        "The stops." if len(selected) == len(outages) else f"The {len(selected)} costliest stops."
    )
    caption += f" Times are local ({get_local_time_zone(assessment.log)})."
    header = ("Note", "From", "To", "Missed (kWh)")
    count = format_count(len(outages), "stop")
    return [
        Paragraph(f"{definition} The log has {count}, and {format_kwh(total)} were missed."),
        Table(caption, header, rows, numeric=header[-1:]),
        *(Paragraph(note, lead=f"Note {index}.") for index, note in enumerate(notes, start=1)),
    ]


def _build_clock_jump_blocks(assessment: Assessment) -> list[Block]:
    if "clock" in assessment.missing:
        return [build_omission_note(assessment.missing["clock"])]
    if not (jumps := select_changes(assessment, "clock")):
        return [Paragraph("The clock was compared with the sun, and no jump was found.")]
    blocks: list[Block] = []
    for jump in jumps:
        direction = "ahead" if jump.size > 0 else "back"
        date = format_date(*to_local_times(assessment.log, jump.start))
        lead = f"{format_count(abs(jump.size), 'minute')} {direction}, around {date}."
        blocks.append(Paragraph(jump.note, lead=lead))
    return [
        *blocks,
        Paragraph("The fit, the check and the losses use the times with these jumps undone."),
    ]


def build_arrays_section(assessment: Assessment) -> list[Block]:
    """Return the comparison of the arrays, or no blocks for a rig without arrays."""
    if (arrays := assessment.arrays) is None:
        reason = assessment.missing.get("arrays")
        return [build_omission_note(reason)] if reason else []
    results = list(arrays.results.values())
    blocks: list[Block] = [*_describe_array_method(results), _build_array_table(results)]
    blocks += [
        build_omission_note(result.missing, f"“{result.name}” is not compared.")
        for result in results
        if result.missing
    ]
    blocks += _build_array_change_blocks(assessment, arrays)
    if discrepancy := arrays.gap:
        text = f"{describe_meter_discrepancy(discrepancy)} {explain_meter_discrepancy(discrepancy)}"
        blocks.append(Paragraph(text, lead="The sum against the plant's meter."))
    stuck_periods = []
    for result in results:
        for suspect in result.suspect:
            period = format_period(*to_local_times(assessment.log, suspect.start, suspect.end))
            stuck_periods.append(f"“{result.name}”, {period}: {suspect.cause}.")
    blocks += build_remarks("Left out of the comparison:", stuck_periods)
    warnings = (warning for result in results for warning in result.warnings)
    blocks += build_remarks("Bear in mind:", warnings)
    return [*blocks, *_build_array_charts(results, arrays.changes)]


def _describe_array_method(results: list[ArrayResult]) -> Iterator[Block]:
    bases = {result.basis for result in results}
    if methods := [text for basis, text in _ARRAY_METHOD_TEXTS.items() if basis in bases]:
        introduction = (
            "Each array is held against the others over the same minutes, and for the sunlight on "
            "its own plane, so that the weather cancels."
        )
        yield Paragraph(" ".join([introduction, *methods]))


def _build_array_table(results: list[ArrayResult]) -> Table:
    def format_cells(values: list[float | None], decimals: int) -> list[str]:
        return ["–" if value is None else format_number(value, decimals) for value in values]

    needs_decimals = all(abs(result.heat or 0) < 100 for result in results)
    columns = {
        "Array": [result.name for result in results],
        "Area (m²)": format_cells([result.area for result in results], 1),
        "Heat (kWh)": format_cells([result.heat for result in results], int(needs_decimals)),
        "Estimated for invalid samples (kWh)": format_cells(
            [(result.totals and result.totals.estimated) or None for result in results],
            int(needs_decimals),
        ),
        "Days with heat": format_cells(
            [len(t.coverage.days) if (t := r.totals) and t.coverage else None for r in results], 0
        ),
        "Mean rise (K)": format_cells([result.rise for result in results], 1),
        "Against the others": [
            "–"
            if result.against_others is None
            else f"{format_percent(result.against_others, 1, '+')} {result.basis}"
            for result in results
        ],
        "Days compared": [format_number(result.days) for result in results],
    }
    columns = {
        name: values for name, values in columns.items() if name == "Array" or set(values) != {"–"}
    }
    caption = "The arrays, each against the median of the others on a typical day."
    header = tuple(columns)
    return Table(caption, header, list(zip(*columns.values(), strict=True)), numeric=header[1:])


def _build_array_change_blocks(assessment: Assessment, arrays: ArrayComparison) -> Iterator[Block]:
    day_count = max(result.days for result in arrays.results.values())
    if day_count > 1 and not arrays.changes:
        text = "No array made a sudden change against the others."
        if day_count < _MIN_COMPARISON_DAYS:
            text += " In so few days only a large change would show."
        yield Paragraph(text)
    for change in arrays.changes:
        interval = ""
        if change.low is not None and change.high is not None:
            bounds = _format_percent_range(change.low, change.high)
            interval = f"The step's 95 % interval is {bounds}. "
        yield Paragraph(interval + change.note, lead=describe_array_change(assessment, change))


def _build_array_charts(results: list[ArrayResult], changes: list[Change]) -> Iterator[Block]:
    compared = [result for result in results if result.daily is not None]
    caption = (
        "How much more or less each array gave than the others, day by day. A larger dot is a "
        "sunnier day. Shade and the season move the arrays slowly, and only a sudden change is "
        "marked. The colour behind it says how long it lasted."
    )
    for start in range(0, len(compared), _MAX_PANELS):
        yield Chart(plot_arrays(compared[start : start + _MAX_PANELS], changes), caption)


def build_yield_section(assessment: Assessment) -> list[Block]:
    """Return the annual yields at constant mean temperatures, and the weather year used."""
    yields, weather = assessment.yields, assessment.weather
    if yields is None or weather is None:
        return [build_omission_note(assessment.missing["yields"])]
    yields_by_source = {
        label: yields[source]
        for source, label in _YIELD_SOURCE_LABELS.items()
        if yields.get(source)
    }
    notes = build_remarks("Bear in mind:", yields.get("notes", []))
    if not yields_by_source:
        reason = "A yield needs a certificate in the rig, or a sound fit."
        return [build_omission_note(reason), *notes]
    latitude, longitude = weather.site.latitude, weather.site.longitude
    text = (
        f"The weather is that of {weather.name}, at latitude {format_number(latitude, 2)}° and "
        f"longitude {format_number(longitude, 2)}°. The collector stands there unshaded on the "
        "rig's mount, with Hay and Davies's sky and an albedo of 0.2. Only hours with a gain count."
    )
    site = assessment.log.rig.site
    if max(abs(latitude - site.latitude), abs(longitude - site.longitude)) > _SITE_TOLERANCE:
        text += " That is not the plant's site, so these yields are no forecast for the plant."
    temperatures = list(next(iter(yields_by_source.values())))
    header = ["From", *(f"At {temperature} °C" for temperature in temperatures)]
    rows = [
        [label, *(format_number(values[temperature]) for temperature in temperatures)]
        for label, values in yields_by_source.items()
    ]
    caption = "Yield in kWh/m² a year, at a constant mean temperature of the fluid."
    if yields.get("fitted"):
        caption += " Far from the log's own temperatures, the fit's is uncertain."
    return [Paragraph(text), Table(caption, header, rows, numeric=header[1:]), *notes]
