"""The report's data section: the rig, each quantity's source, coverage and data quality."""

from collections.abc import Iterator

from collectorlab.diagnostics.assessment import Assessment
from collectorlab.diagnostics.metrics import compute_daily_coverage
from collectorlab.formatting import format_count, format_number, format_percent, to_sentence_case
from collectorlab.logs.log import Log
from collectorlab.plotting.plant import plot_coverage
from collectorlab.rendering.document import Block, Chart, Heading, Paragraph, Table
from collectorlab.reports.formatting import build_remarks, get_local_time_zone, to_local_times
from collectorlab.schemas.rig import FluidSpec, Rig

COLLECTOR_KIND_LABELS = {
    "flat_plate": "Flat plates",
    "tubes": "Evacuated tubes",
    "concentrating": "Concentrating",
    "unglazed": "Unglazed",
}
QUANTITY_LABELS = {
    "temp_in": "Inlet temperature",
    "temp_out": "Outlet temperature",
    "temp_air": "Air temperature",
    "flow": "Volume flow",
    "mass_flow": "Mass flow",
    "heat": "Heat",
    "ghi": "Global horizontal irradiance",
    "dni": "Direct normal irradiance",
    "dhi": "Diffuse horizontal irradiance",
    "poa_global": "Global irradiance in the plane",
    "poa_direct": "Beam irradiance in the plane",
    "poa_diffuse": "Diffuse irradiance in the plane",
    "aoi": "Incidence angle",
    "wind_speed": "Wind speed",
    "longwave": "Long-wave irradiance",
    "shaded": "Shade flag",
    "lit_share": "Share of the field in the sun",
    "tracker_angle": "Tracker's angle",
    "focus": "Share in focus",
    "temp_absorber": "Absorber temperature",
    "temp_tank_bottom": "Temperature at the tank's bottom",
    "temp_tank_middle": "Temperature in the tank's middle",
    "temp_tank_top": "Temperature at the tank's top",
    "pump": "Pump signal",
}
_MAX_SUSPECT_ROWS = 40  # About a page.
TableRow = tuple[str, str, str]


def build_data_section(assessment: Assessment) -> list[Block]:
    """Return the rig and quantity tables, the daily coverage, and the quality report."""
    log = assessment.log
    blocks: list[Block] = [
        Table(
            "The plant, as its rig file describes it.",
            ("Item", "Source", "Value"),
            [*_iter_rig_rows(log.rig)],
        ),
        Table(
            "Where each quantity comes from.",
            ("Quantity", "Source", "How"),
            [*_iter_quantity_rows(log)],
        ),
    ]
    if log.rig.credit:
        blocks.append(Paragraph(log.rig.credit, lead="Data:"))
    return [
        *blocks,
        Heading("Coverage", level=2),
        *_build_coverage_blocks(log),
        *_build_suspect_blocks(log),
        Heading("Quality", level=2),
        *_build_quality_blocks(log),
    ]


def _get_provenance(schema: object, key: str) -> str:
    return "stated" if key in getattr(schema, "model_fields_set", ()) else "assumed"


def _iter_rig_rows(rig: Rig) -> Iterator[TableRow]:
    site, collector = rig.site, rig.collector
    north_south, east_west = "N" if site.latitude >= 0 else "S", "E" if site.longitude >= 0 else "W"
    yield (
        "Site",
        "stated",
        f"{abs(site.latitude):.3f}° {north_south}, {abs(site.longitude):.3f}° {east_west}",
    )
    yield "Altitude", _get_provenance(site, "altitude"), f"{format_number(site.altitude)} m"
    yield "Albedo", _get_provenance(site, "albedo"), f"{site.albedo:g}"
    horizon_text = f"Up to {max(site.horizon.values()):g}° high" if site.horizon else "Open"
    yield "Horizon", "stated" if site.horizon else "assumed", horizon_text
    if kind := collector.effective_kind:
        yield "Collector", "stated" if collector.kind else "derived", COLLECTOR_KIND_LABELS[kind]
    yield "Area", "stated", f"{collector.area:,g} m²"
    if axis := collector.tracking:
        yield (
            "Mount",
            "stated",
            f"Tracks on an axis of tilt {axis.axis_tilt:g}° and azimuth {axis.axis_azimuth:g}°",
        )
    elif collector.is_dual_axis:
        yield "Mount", "assumed", "Faces the sun on two axes"
    else:
        yield (
            "Mount",
            "stated",
            f"Tilt {collector.tilt:g}°, azimuth {collector.azimuth:g}° (south is 180°)",
        )
    if rows := collector.rows:
        yield (
            "Rows",
            "stated",
            f"{rows.count}, each {rows.length:g} m across, {rows.pitch:g} m apart",
        )
    if "fluid" not in rig.open_keys:
        yield "Fluid", "stated", describe_fluid(rig.fluid)
    for period in rig.exclude:
        yield "Excluded", "stated", str(period)


def describe_fluid(fluid: FluidSpec | str) -> str:
    if isinstance(fluid, str):
        return fluid
    for name, mass_fraction in (
        ("propylene", fluid.propylene_glycol),
        ("ethylene", fluid.ethylene_glycol),
    ):
        if mass_fraction is not None:
            return f"Water with {format_percent(mass_fraction)} {name} glycol by mass"
    return "By the rig's own density and heat capacity"


def _iter_quantity_rows(log: Log) -> Iterator[TableRow]:
    for source in log.rig.logs:
        for name, column in source.columns.items():
            label, unit = QUANTITY_LABELS.get(name, name), column.unit or ""
            if column.value is not None:
                yield label, "stated", f"A constant {column.value:g} {unit}".strip()
            else:
                yield (
                    label,
                    "logged",
                    f"Column “{column.column}”" + (f", in {unit}" if unit else ""),
                )
    for name, derivation in log.report.derived.items():
        yield QUANTITY_LABELS.get(name, name), "derived", to_sentence_case(derivation)


def _build_coverage_blocks(log: Log) -> list[Block]:
    hours, times = compute_daily_coverage(log), to_local_times(log, *log.table.index[[0, -1]])
    decimals = 1 if len(hours) < 3 else 0
    text = (
        f"The log runs from {times[0]:%Y-%m-%d %H:%M} to {times[-1]:%Y-%m-%d %H:%M} "
        f"({get_local_time_zone(log)}). Its readings are complete for "
        f"{format_number(hours['complete'].sum(), decimals)} hours"
    )
    if "pump_on" in hours:
        text += f", and the pump runs in {format_number(hours['pump_on'].sum(), decimals)} of them"
    text += "."
    # A gap of whole clock days leaves some minutes in the solar day at one of its ends.
    if empty_day_count := (hours["complete"] < 1).sum():
        text += f" On {format_count(empty_day_count, 'day')}, less than an hour is complete."
    if len(hours) == 1:
        return [Paragraph(text)]
    caption = "The hours of data in each day, by local solar time. White is missing."
    return [Paragraph(text), Chart(plot_coverage(hours), caption)]


def _build_suspect_blocks(log: Log) -> list[Block]:
    if not (periods := log.report.suspect):
        return []
    largest = sorted(periods, key=lambda period: -abs(period.heat))[:_MAX_SUSPECT_ROWS]
    rows = [
        (
            *(f"{time:%Y-%m-%d %H:%M}" for time in to_local_times(log, period.start, period.end)),
            to_sentence_case(period.cause),
            to_sentence_case(
                ", ".join(QUANTITY_LABELS.get(name, name).lower() for name in period.columns)
            ),
            format_number(period.heat, 1 if abs(period.heat) < 100 else 0),
        )
        for period in sorted(largest, key=lambda period: period.start)
    ]
    text = (
        f"In {format_count(len(periods), 'period')} the readings cannot be right. No fit, check "
        "or dated step uses them, and a total omits those of its own inputs."
    )
    prefix = "The" if len(rows) == len(periods) else f"The {len(rows)} largest"
    header = ("From", "To", "Likely cause", "Readings", "In doubt (kWh)")
    caption = f"{prefix} suspect periods. Times are local ({get_local_time_zone(log)})."
    table = Table(caption, header, rows, numeric=header[-1:])
    return [Heading("Suspect periods", level=2), Paragraph(text), table]


def _build_quality_blocks(log: Log) -> list[Block]:
    report = log.report
    blocks: list[Block] = [
        Paragraph(report.lines()[0]),
        *build_remarks("Warnings:", report.warnings),
    ]
    has_multiple_logs = len(log.rig.logs) > 1
    rows = [
        (
            format_number(entry.count),
            f"log {entry.log}: {entry.effect}" if has_multiple_logs else entry.effect,
            entry.reason + (f" (first: {entry.first})" if entry.first else ""),
        )
        for entry in report.entries
    ]
    if rows:
        caption = "All that reading dropped, changed or noted."
        blocks.append(Table(caption, ("Count", "Effect", "Reason"), rows, numeric=["Count"]))
    return blocks
