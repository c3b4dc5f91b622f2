"""The data sheet of a collector test: assemble its sections, and write the file."""

import json
import math
import re
import textwrap
from pathlib import Path
from typing import Any

import pandas as pd

from collectorlab.analysis.collector_test import CollectorTest
from collectorlab.formatting import (
    format_count,
    format_number,
    format_percent,
    format_significant,
    join_phrases,
    to_sentence_case,
)
from collectorlab.models.parameters import KIND_NAMES, TRANSVERSAL_IAM_ANGLES
from collectorlab.models.periods import REASON_LABELS
from collectorlab.physics.collector import SKIES
from collectorlab.plotting import datasheet as figures
from collectorlab.rendering.document import (
    Block,
    Chart,
    Document,
    Element,
    Heading,
    KeyFigures,
    Paragraph,
    RichText,
    Table,
    make_element,
)
from collectorlab.reports.formatting import format_period_phrase
from collectorlab.reports.plant import get_report_writer
from collectorlab.schemas.fit import Estimate

# Each parameter's description and symbol, in the table's order. An underscore starts a subscript.
_PARAMETERS = {
    "eta0b": ("Peak efficiency, beam", "η_0,b"),
    "eta0hem": ("Peak efficiency, hemispherical", "η_0,hem"),
    "kd": ("Diffuse incidence angle modifier", "K_d"),
    "b0": ("Beam modifier, first order", "b_0"),
    "b1": ("Beam modifier, second order", "b_1"),
    **{
        name: (f"Transversal modifier at {angle}°", f"K_T,{angle}")
        for name, angle in TRANSVERSAL_IAM_ANGLES.items()
    },
    "a1": ("Heat loss coefficient", "a_1"),
    "a2": ("Temperature dependence of the loss", "a_2"),
    "a3": ("Wind dependence of the loss", "a_3"),
    "a4": ("Long-wave irradiance dependence", "a_4"),
    "a5": ("Effective heat capacity", "a_5"),
    "a6": ("Wind dependence of the peak efficiency", "a_6"),
    "a8": ("Radiative loss coefficient", "a_8"),
    "casing": ("Heat capacity of the casing", ""),
    "lag": ("Time constant of the absorber", ""),
    "pipes": ("Fraction of the capacity in pipes", ""),
    "gcr": ("Ground coverage ratio", ""),
}
_CRITERIA = {
    "period_minutes": "periods of {:g} min",
    "settling_minutes": "{:g} min of settling",
    "min_coverage": "at least {:.0%} of the samples valid",
    "min_irradiance": "irradiance of at least {:g} W/m²",
    "max_aoi": "incidence angle of at most {:g}°",
    "max_diffuse_fraction": "diffuse fraction of at most {:.0%}",
    "min_wind_speed": "wind of at least {:g} m/s",
    "max_wind_speed": "wind of at most {:g} m/s",
    "max_irradiance_deviation": "irradiance within ±{:g} W/m²",
    "max_flow_deviation": "flow within ±{:.1%}",
    "max_inlet_deviation": "inlet within ±{:g} K",
    "max_air_deviation": "air within ±{:g} K",
    "max_warming_rate": "mean temperature changing by at most {:g} K/h",
}
_MIN_SHIFT_FRACTION = 0.02  # Of the width of the interval. A smaller shift is not reported.
_SOURCE_LINE_WIDTH = 90  # Characters that fit one line of the PDF.


def _typeset(text: str) -> Element:
    """Return `text` with each symbol such as `a_1` in italics with a subscript."""
    children: list[RichText] = []
    for index, part in enumerate(re.split(r"([^\W\d_]_[^\W_]+(?:,\w+)?)", text)):
        base, _, subscript = part.partition("_")
        symbol = [make_element("var", base), make_element("sub", subscript)]
        children += symbol if index % 2 else [part]
    return make_element("", *children)


def _mark_code(text: str) -> list[RichText]:
    """Return the parts of `text`, with each key between backticks as a `code` element."""
    parts = enumerate(re.split(r"`([^`]+)`", text))
    return [make_element("code", part) if index % 2 else part for index, part in parts]


def _get_symbol(name: str) -> str:
    description, symbol = _PARAMETERS.get(name, (name, ""))
    return symbol or description.lower()


def _count_decimals(half_width: float) -> int:
    """Return the number of decimals that gives `half_width` two significant digits."""
    return 1 - math.floor(math.log10(half_width)) if 0 < half_width < math.inf else 3


def _format_estimate(estimate: Estimate, t_ratio: float) -> tuple[str, str, str]:
    """Return the value, the interval and the t-ratio as text."""
    decimals = _count_decimals((estimate.high - estimate.low) / 2)
    value, low, high = (
        format_number(number, decimals) if decimals < 7 else format_significant(number)
        for number in (estimate.value, estimate.low, estimate.high)
    )
    if estimate.held:
        interval = f"{low} to {high}" if estimate.high > estimate.low else "–"
        return format_significant(estimate.value, 4), interval, "fixed"
    return value, f"{low} to {high}", format_number(t_ratio, 1)


def _format_shift(shift: float) -> str:
    return format_number(shift, _count_decimals(abs(shift)), "+")


def _format_intervals(rows: pd.DataFrame) -> pd.Series:
    """Return "value ± half width" for each row, with the larger side of its interval."""
    half_widths = (rows["high"] - rows["value"]).combine(rows["value"] - rows["low"], max)
    return rows["value"].map(format_number) + "\u00a0±\u00a0" + half_widths.map(format_number)


def _pivot_intervals(rows: pd.DataFrame, index: str, column: str) -> pd.DataFrame:
    cells = rows.assign(cell=_format_intervals(rows))
    return cells.pivot_table("cell", index, column, "first", fill_value="–", sort=False)


def _build_summary(test: CollectorTest) -> list[Block]:
    """Return the failed coverage checks, the disclaimer and the key figures."""
    blocks: list[Block] = []
    if failed := [check for check in test.coverage if not check.satisfied]:
        lead = f"The test fails {format_count(len(failed), 'coverage check')}."
        items = (
            make_element(
                "li",
                make_element("strong", f"{_format_check_name(check.name)}."),
                *_mark_code(f" {check.advice}"),
            )
            for check in failed
        )
        title = make_element("p", make_element("strong", lead))
        blocks.append(make_element("div", title, make_element("ul", *items), role="headline"))
    disclaimer = (
        "It uses the collector equation of ISO 9806, and claims no conformity with that standard. "
        "Every interval is at 95 %, and includes the bias that the sensors' accuracy allows."
    )
    if test.simulated:
        disclaimer += " The data is simulated, and describes no real collector."
    key_figures = {"Reference area": f"{format_significant(test.area, 4)} m²"}
    blue_sky = _format_intervals(test.power[test.power["sky"] == "blue"].set_index("temp_excess"))
    steps = [step for step in blue_sky.index if step <= 50 and _is_tested(test, step)]
    for step in steps[:1] + steps[-1:]:
        key_figures[f"Blue-sky power at {step:g}\u00a0K"] = f"{blue_sky[step]} W/m²"
    return [
        *blocks,
        Paragraph(disclaimer, lead="This is no certified test."),
        KeyFigures(key_figures),
    ]


def _get_accepted(test: CollectorTest) -> pd.DataFrame:
    return test.periods[test.periods["accepted"]]


def _is_tested(test: CollectorTest, temp_excess: float) -> bool:
    """Return whether `temp_excess` is within the accepted periods' range, give or take 3 K."""
    tested = _get_accepted(test)["temp_excess"]
    return tested.min() - 3 <= temp_excess <= tested.max() + 3


def _format_check_name(name: str) -> str:
    return to_sentence_case(name.replace("_", " "))


def _build_parameters(test: CollectorTest) -> list[Block]:
    rows, omitted = [], []
    for name in sorted(test.parameters, key=[*_PARAMETERS, *test.parameters].index):
        estimate = test.parameters[name]
        if estimate.held and estimate.value == 0:
            omitted.append(_get_symbol(name))
            continue
        description, symbol = _PARAMETERS.get(name, (name, ""))
        value, interval, t_ratio = _format_estimate(estimate, test.fit.parameters[name].t_ratio)
        rows.append((description, _typeset(symbol), estimate.unit or "–", value, interval, t_ratio))
    header = ("Parameter", "Symbol", "Unit", "Value", "95 % interval", "t-ratio")
    caption = (
        "On the reference area and the mean fluid temperature. The t-ratio is the value over its "
        "standard error without sensor bias: below 3, the test hardly determines the term. A fixed "
        "term's interval is its assumed range."
    )
    sentences = [f"Fixed at zero: {join_phrases(omitted)}."] if omitted else []
    sentences += filter(None, (_describe_shifts(test, name) for name in test.fit.fixed_shifts))
    notes = [make_element("p", _typeset(" ".join(sentences)))] if sentences else []
    return [Table(caption, header, rows, numeric=header[3:]), *notes]


def _describe_shifts(test: CollectorTest, fixed_name: str) -> str:
    """Describe the two largest shifts that a fixed term causes, relative to each interval."""
    shifts, estimates = test.fit.fixed_shifts[fixed_name], test.parameters
    widths = pd.Series({name: estimates[name].high - estimates[name].low for name in shifts})
    fractions = (pd.Series(shifts, dtype=float).abs() / widths).nlargest(2)
    phrases = [
        f"{_get_symbol(name)} by {_format_shift(shifts[name])} {estimates[name].unit}".rstrip()
        for name in fractions.index[fractions >= _MIN_SHIFT_FRACTION]
    ]
    subject = f"Raising the fixed {_get_symbol(fixed_name)} by its assumed uncertainty"
    return f"{subject} moves {join_phrases(phrases)}." if phrases else ""


def _build_efficiency(test: CollectorTest) -> list[Block]:
    conditions = test.conditions
    caption = (
        f"Steady-state efficiency on {conditions['irradiance']:,g} W/m², at normal incidence, with "
        f"{conditions['poa_direct']:g} W/m² of beam and {conditions['poa_diffuse']:g} W/m² of "
        f"diffuse irradiance and {conditions['wind_speed']:g} m/s of wind. The points are reduced "
        "to these conditions by the fit. Beyond the points, the curve is an extrapolation."
    )
    return [Chart(figures.plot_efficiency_curve(test), caption)]


def _build_iam(test: CollectorTest) -> list[Block]:
    if test.iam.empty:
        return [Paragraph("The steady-state model does not determine it.")]
    table = test.iam.pivot_table("value", "plane", "angle", sort=False).filter(range(10, 90, 10))
    header = ["Angle", *(f"{angle:g}°" for angle in table.columns)]
    rows = [
        [str(plane).replace("all", "modifier").title(), *(f"{value:.2f}" for value in values)]
        for plane, values in table.iterrows()
    ]
    largest_angle = _get_accepted(test).query("poa_direct >= 100")["aoi"].max()
    caption = (
        "The beam's incidence angle modifier. The accepted periods with at least 100 W/m² of beam "
        f"reach an incidence angle of {format_number(largest_angle)}°."
    )
    if test.fit.angle_tables:
        caption = "The modifier is not measured: it is taken from the certificate, as exact."
    elif "b0" in test.parameters and test.parameters["b0"].held:
        caption += " Its first-order term is fixed, not measured."
    return [
        Chart(figures.plot_iam(test), caption),
        Table("The modifier at each angle.", header, rows, numeric=header[1:]),
    ]


def _build_output(test: CollectorTest) -> list[Block]:
    power = _pivot_intervals(test.power, "temp_excess", "sky")
    header = ["Fluid above the air", *(f"{sky.title()} sky" for sky in power.columns)]
    rows = [
        [f"{excess:g} K" + ("" if _is_tested(test, excess) else ", extrapolated"), *cells]
        for excess, *cells in power.itertuples()
    ]
    skies = [f"{direct} and {diffuse} ({sky})" for sky, (direct, diffuse, _) in SKIES.items()]
    caption = (
        f"Steady-state power in W/m² at normal incidence, in {test.conditions['wind_speed']:g} m/s "
        f"of wind. The beam and diffuse irradiance are {', '.join(skies)}, in W/m²."
    )
    if (test.power["value"] < 0).any():
        caption += " A negative power is a net heat loss."
    power_table = Table(caption, header, rows, numeric=header[1:])
    yields = _pivot_intervals(test.yields, "site", "temperature")
    header = ["Site", *(f"{temperature:g}\u00a0°C" for temperature in yields.columns)]
    caption = "Annual yield in kWh/m², at a constant mean fluid temperature."
    return [power_table, Table(caption, header, list(yields.itertuples()), numeric=header[1:])]


def _build_rating_box(title: str, description: str, rating: dict[str, Any]) -> Element:
    """Return `rating` as a YAML flow mapping, which survives a copy that loses indentation."""
    text = json.dumps(rating).replace('"', "").replace(": ", ":\0")  # No line ends after a key.
    lines = textwrap.fill(text, _SOURCE_LINE_WIDTH, subsequent_indent=" " * 4).replace("\0", " ")
    lead = make_element("p", make_element("strong", title), " ", _typeset(description))
    return make_element("div", lead, make_element("pre", lines), role="answer")


def _build_ratings(test: CollectorTest) -> list[Block]:
    inlet = test.inlet_rating
    line = (
        f"F_R(τα) = {inlet['frta']:.3f} and F_R\u2009U_L = {inlet['frul']:.2f} W/m²K, at a water "
        f"flow of {format_significant(inlet['test_flow'])} kg/(s·m²). This is a straight line "
        "through the efficiency curve, in the SRCC's form."
    )
    usage = "Paste either block after “certificate: ” in a rig file or “rating: ” in a system file."
    return [
        make_element("p", usage, role="lead"),
        _build_rating_box("On the mean fluid temperature.", "ISO 9806's form.", test.rating),
        _build_rating_box("On the inlet temperature.", line, inlet),
    ]


def _build_budget(test: CollectorTest) -> list[Block]:
    caption = (
        "Each source's 95 % half width, labelled as a percentage of the quantity. The power is "
        "under the blue sky, and the yield at the first site. The sources add in quadrature, so "
        "improve the largest first."
    )
    sensors = test.accuracy
    accuracies = [
        f"irradiance ±{format_percent(sensors.irradiance, 1)}",
        f"each temperature ±{sensors.temperature:g} K",
        f"flow ±{format_percent(sensors.flow, 1)}",
        f"the fluid's heat capacity ±{format_percent(sensors.heat_capacity, 1)}",
        *([f"wind ±{sensors.wind_speed:g} m/s"] if "wind_speed" in test.fit.sensor_shifts else []),
    ]
    return [
        Chart(figures.plot_uncertainty_budget(test), caption),
        Paragraph(f"{join_phrases(accuracies)}.", lead="Assumed accuracy at 95 %:"),
    ]


def _build_coverage(test: CollectorTest) -> list[Block]:
    def format_quantity(value: float | None, unit: str) -> str:
        if value is None:
            return "not logged"
        return f"{format_significant(value, 4)} {unit}".strip().replace(" °", "°")

    rows = [
        (
            check.description,
            format_quantity(check.required, check.unit),
            format_quantity(check.observed, check.unit),
            "passed" if check.satisfied else make_element("strong", "failed"),
        )
        for check in test.coverage
    ]
    header = ("Check", "Limit", "Observed", "Result")
    return [
        Table("The range of the accepted periods' conditions.", header, rows, numeric=header[1:]),
        Paragraph(test.recommendation.text, lead="Next test day."),
        Chart(figures.plot_test_coverage(test), "The mean conditions of each period."),
    ]


def _build_periods(test: CollectorTest) -> list[Block]:
    thresholds, accepted = test.criteria.model_dump(), test.periods["accepted"]
    caption = f"The {test.preset} criteria"
    if test.periods["start"].isna().all():
        caption, thresholds["period_minutes"] = "Each point is taken to be steady", None
    phrases = [
        template.format(thresholds[name]).replace("%", "\u00a0%")
        for name, template in _CRITERIA.items()
        if thresholds[name]
    ]
    caption += f": {'; '.join(phrases)}." if phrases else "."
    rows = [("Accepted", format_number(accepted.sum()))] + [
        (f"Rejected: {REASON_LABELS[str(reason)].lower()}", format_number(count))
        for reason, count in test.periods.loc[~accepted, "reason"].value_counts().items()
    ]
    return [Table(caption, ("Outcome", "Periods"), rows, numeric=("Periods",))]


def _build_residuals(test: CollectorTest) -> list[Block]:
    rmse = math.sqrt((_get_accepted(test)["residual"] ** 2).mean())
    caption = (
        f"Measured minus fitted power of the accepted periods, with an RMSE of {rmse:.1f} W/m². "
        "A trend indicates a term that the model lacks."
    )
    return [Chart(figures.plot_test_residuals(test), caption)]


def _build_notes(test: CollectorTest) -> list[Block]:
    """Return the diagnostics, except the failed coverage checks, which the summary has."""
    messages = (item.message for item in test.diagnostics if item.code != "coverage_insufficient")
    items = [make_element("li", *_mark_code(message)) for message in dict.fromkeys(messages)]
    return [make_element("ul", *items)] if items else []


_SECTIONS = {
    "Parameters": _build_parameters,
    "Efficiency": _build_efficiency,
    "Incidence angle modifier": _build_iam,
    "Power and annual yield": _build_output,
    "Ratings": _build_ratings,
    "Uncertainty budget": _build_budget,
    "Coverage": _build_coverage,
    "Test periods": _build_periods,
    "Residuals": _build_residuals,
    "Notes": _build_notes,
}


def build_datasheet_document(test: CollectorTest) -> Document:
    """Return the data sheet: the summary, then each section under its heading."""
    blocks = _build_summary(test)
    for title, build_section in _SECTIONS.items():
        if section := build_section(test):
            blocks += [Heading(title), *section]
    kind = KIND_NAMES[test.fit.kind] if test.fit.kind else "a collector"
    model = test.fit.model.replace("steady", "steady-state")
    subtitle = f"Data sheet of {kind}: {'simulated ' if test.simulated else ''}{model} test"
    if len(starts := _get_accepted(test)["start"].dropna()):
        subtitle += f" {format_period_phrase(starts.min(), starts.max())}"
    return Document(title=test.name, subtitle=subtitle, blocks=blocks, compact=True)


def write_datasheet(test: CollectorTest, path: str | Path) -> None:
    """Write the data sheet of a collector test.

    Parameters
    ----------
    test
        The result of `characterize_collector`.
    path
        The file to write, ending in `.html` or `.pdf`.
    """
    get_report_writer(path)(build_datasheet_document(test), path)
