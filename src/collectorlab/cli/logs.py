"""The commands that analyze a collector's logs."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import collectorlab as lab
from collectorlab.cli.output import (
    AsJson,
    Output,
    PlotPath,
    check_plot_suffix,
    format_table,
    print_result,
    print_warnings,
    save_plot,
)
from collectorlab.errors import InputError, NotEnoughData, get_messages
from collectorlab.io.files import (
    check_outputs,
    register_inputs,
    write_text_atomically,
    write_time_series,
)

if TYPE_CHECKING:
    import pandas as pd

    from collectorlab.logs.log import Log
    from collectorlab.schemas.fit import Fit

RigFile = Annotated[Path, Argument(metavar="RIG", help="The rig file.")]
Logs = Annotated[
    list[Path] | None,
    Argument(metavar="[LOG]...", help="Files that replace those of its first log."),
]
ArrayName = Annotated[
    str | None, Option("--array", metavar="NAME", help="Take this one of the rig's arrays.")
]
FixedTerms = Annotated[
    list[str] | None,
    Option("--fix", metavar="NAME=VALUE,...", help="Hold these parameters, as in a6=0."),
]
FreeTerms = Annotated[
    list[str] | None,
    Option("--free", metavar="NAME,...", help="Fit these parameters, even if insignificant."),
]
_ROW_SET_LABELS = {"running": "running rows", "pump_on": "rows with the pump on"}


def read_inputs(
    rig: Path, logs: list[Path] | None, *outputs: Path | None, array: str | None = None
) -> Log:
    from collectorlab.io.archives import find_files

    loaded_rig = lab.load_rig(rig)
    register_inputs(*find_files(logs, Path()) if logs else ())
    check_outputs(*outputs)  # Fail before the analysis, and before any output is written.
    if array is not None:
        loaded_rig.get_array(array)  # Validate the name before reading the logs.
    log = lab.read_log(loaded_rig, *(logs or []))
    return log if array is None else log.array(array)


def _print_log_result(log: Log, as_json: bool, result: dict[str, Any], lines: list[str]) -> None:
    """Print a result that derives from `log`, flagged if the log is simulated."""
    if log.rig.simulated:
        result, lines = result | {"simulated": True}, ["This log is simulated.", *lines]
    print_result(as_json, result, lines)


def _prompt_for_value(question: str, parse: Callable[[str], Any]) -> Any:
    """Ask until `parse` accepts the answer. Return None for an empty answer or end of input."""
    with suppress(EOFError):
        while answer := input(f"{question} [Enter leaves it open]: ").strip():
            try:
                return parse(answer)
            except InputError as error:
                print(error, file=sys.stderr)
    return None


def draft_rig_file(
    log: Annotated[Path, Argument(metavar="LOG", help="A logger's file, zip or directory.")],
    output: Output = None,
    latitude: Annotated[float | None, Option(help="Degrees north.")] = None,
    longitude: Annotated[float | None, Option(help="Degrees east.")] = None,
    area: Annotated[float | None, Option(help="The collector's area in m².")] = None,
    tilt: Annotated[float | None, Option(help="Degrees from horizontal.")] = None,
    azimuth: Annotated[float | None, Option(help="Degrees east of north.")] = None,
    fluid: Annotated[
        str | None,
        Option(help="water, a glycol as in propylene_glycol:0.4, or a CoolProp name."),
    ] = None,
    timezone: Annotated[str | None, Option(help="Such as Europe/Vienna or UTC+01:00.")] = None,
    tank_volume: Annotated[float | None, Option(help="The tank's volume in litres.")] = None,
    encoding: Annotated[str | None, Option(help="The log's code page, such as cp1251.")] = None,
    flow_unit: Annotated[
        str | None, Option(help="Such as L/min, if the log's header states none.")
    ] = None,
) -> None:
    """Draft a rig file for a log. On a terminal, ask for the values that the log cannot show."""
    from collectorlab.logs.inference.draft import draft_rig

    if output and output.exists():
        raise InputError(f"{output} exists, and a draft would replace it. Name another file.")
    site_options = {"latitude": latitude, "longitude": longitude, "area": area, "tilt": tilt}
    other_options = {
        "azimuth": azimuth,
        "fluid": fluid,
        "timezone": timezone,
        "tank_volume": tank_volume,
        "encoding": encoding,
        "flow_unit": flow_unit,
    }
    relative_path = (
        log if output is None or log.is_absolute() else Path(os.path.relpath(log, output.parent))
    )
    prompt = _prompt_for_value if sys.stdin.isatty() and sys.stdout.isatty() else None
    draft = draft_rig(log, relative_path.as_posix(), site_options | other_options, prompt)
    if output:
        write_text_atomically(output, draft)
    print(draft, end="")


def write_clean_table(
    rig: RigFile,
    logs: Logs = None,
    output: Output = None,
    as_json: AsJson = False,
    array: ArrayName = None,
) -> None:
    """Write the clean table (CSV or Parquet), and report the dropped samples by reason."""
    from collectorlab.diagnostics.totals import HeatTotals, serialize_totals
    from collectorlab.reports.formatting import describe_invalid_heat, format_coverage

    log = read_inputs(rig, logs, output, array=array)
    if output:
        write_time_series(log.table, output)
    start, end = (timestamp.isoformat() for timestamp in log.table.index[[0, -1]])
    result = log.report.as_dict() | {"start": start, "end": end, "columns": list(log.table)}
    lines = [*log.report.lines(), f"From {start} to {end}: {', '.join(log.table)}."]
    if log.has("heat"):
        totals = HeatTotals.from_log(log)
        result |= serialize_totals(totals, "net_heat")
        lines.append(f"Net heat: {totals.valid:,.1f} kWh, {format_coverage(totals.coverage)}.")
        lines += describe_invalid_heat(totals, 1)
    _print_log_result(log, as_json, result, lines)


def parse_constraints(fix: list[str] | None, free: list[str] | None) -> dict[str, Any]:
    """Convert the comma-separated `--fix` and `--free` to the arguments `fixed` and `free`."""

    def split_items(options: list[str] | None) -> list[str]:
        return [item.strip() for item in ",".join(options or []).split(",") if item.strip()]

    fixed: dict[str, float] = {}
    for item in split_items(fix):
        name, _, text = map(str.strip, item.partition("="))
        try:
            value = float(text)
        except ValueError:
            raise InputError(
                f"--fix: {item!r} is not NAME=VALUE with a decimal point, as in a2=0.015."
            ) from None
        if name in fixed and fixed[name] != value:
            raise InputError(f"--fix gives {name} two values, {fixed[name]:g} and {value:g}.")
        fixed[name] = value
    return {"fixed": fixed, "free": split_items(free)}


def _format_fixed_shifts(fitted: Fit) -> list[str]:
    """Tabulate how far each parameter that is held by default moves the free ones."""
    from collectorlab.schemas.fit import NORMAL_QUANTILE

    if not fitted.fixed_shifts:
        return []
    header, columns = [""], []
    for name, shifts in fitted.fixed_shifts.items():
        header.append(f"{name} {NORMAL_QUANTILE * fitted.covariance[name][name] ** 0.5:+.4g}")
        columns.append([float(f"{shift:.2g}") for shift in shifts.values()])
    rows = [header, *zip(shifts, *columns, strict=True)]
    return ["Change of each estimate if a held parameter were higher:", *format_table(rows)]


def fit_model(
    rig: RigFile,
    logs: Logs = None,
    model: Annotated[
        str, Option(help="hw1, hw2, av2, lm2, steady, quasi-dynamic or dynamic.")
    ] = "dynamic",
    irradiance: Annotated[str, Option(help="poa_global, or ghi for a regression.")] = "poa_global",
    drift: Annotated[bool, Option("--drift", help="Let η0 drift slowly (dynamic).")] = False,
    wind: Annotated[bool, Option("--wind", help="Let losses grow with wind (dynamic).")] = False,
    shade: Annotated[bool, Option("--shade", help="Learn the site's shade too (dynamic).")] = False,
    kelvin: Annotated[bool, Option("--kelvin", help="Take lm2's log mean in kelvin.")] = False,
    output: Output = None,
    plot: PlotPath = None,
    as_json: AsJson = False,
    array: ArrayName = None,
    fix: FixedTerms = None,
    free: FreeTerms = None,
) -> None:
    """Fit a model on the rows where the collector runs."""
    from collectorlab.schemas.fit import tabulate_fit

    constraints = parse_constraints(fix, free)
    check_plot_suffix(plot)
    log = read_inputs(rig, logs, output, plot, array=array)
    try:
        fitted = lab.fit(
            log,
            model,
            irradiance=irradiance,
            drift=drift,
            wind=wind,
            kelvin=kelvin,
            shade=shade,
            **constraints,
        )
    except InputError:
        print_warnings(log.report.warnings)  # They often explain the error.
        raise
    fitted = fitted.changed(diagnostics=log.report.diagnostics + fitted.diagnostics)
    if plot:
        save_plot(lab.plot_fit(log, fitted), plot)
    if output:
        lab.save_fit(fitted, output)
    header, *rows = tabulate_fit(fitted)
    lines = [
        f"{fitted.model} on {fitted.rows:,} rows of {fitted.rig}: RMSE {fitted.rmse:.1f} W/m²",
        *format_table([[label.lower() for label in header], *rows]),
        *_format_fixed_shifts(fitted),
    ]
    if factors := [point.factor for point in fitted.drift]:
        lines.append(f"η0 drifts between {min(factors):.3f} and {max(factors):.3f} of its mean.")
    if fitted.shade:
        min_transmittance = min(
            (transmittance for *_, transmittance in fitted.shade.knots), default=1
        )
        lines.append(
            f"The learned shade takes up to {1 - min_transmittance:.0%} of the beam; "
            "--plot draws it."
        )
    # The rig's name marks a simulated log.
    print_result(as_json, fitted.model_dump(mode="json"), lines)


def predict_heat(
    rig: RigFile,
    fit: Annotated[Path, Argument(metavar="FIT", help="A saved fit.")],
    logs: Logs = None,
    rows: Annotated[
        str, Option(help="The rows of the JSON's `score`: running, or pump_on (also called all).")
    ] = "running",
    output: Output = None,
    as_json: AsJson = False,
    array: ArrayName = None,
) -> None:
    """Predict outlet temperature and heat from inlet, flow and weather alone."""
    from collectorlab.diagnostics.fit_quality import (
        check_extrapolation,
        describe_extrapolation,
        summarize_extrapolation,
    )
    from collectorlab.diagnostics.metrics import validate_row_selector

    validate_row_selector(rows)
    fitted = lab.load_fit(fit)
    log = read_inputs(rig, logs, output, array=array)
    prediction = lab.predict(log, fitted)
    if output:
        write_time_series(prediction, output)
    predicted_count = int(prediction["heat"].count())
    warm_up_count = int(prediction["warm_up"].sum())
    extrapolation = summarize_extrapolation(log, prediction)
    row_set_scores = _score_row_sets(log, prediction)
    result: dict[str, Any] = {
        "model": fitted.model,
        "rows": len(prediction),
        "predicted": predicted_count,
        "warm_up": warm_up_count,
        "outside": extrapolation,
        "scores": row_set_scores,
        "warnings": log.report.warnings + get_messages(check_extrapolation(extrapolation, fitted)),
    }
    if selected_score := row_set_scores.get("running" if rows == "running" else "pump_on"):
        result["score"] = selected_score
    lines = [
        f"Predicted {predicted_count:,} of {len(prediction):,} rows, "
        f"{warm_up_count:,} of them in warm-up.",
        describe_extrapolation(extrapolation),
        *(_format_score(name, score) for name, score in row_set_scores.items()),
    ]
    if not row_set_scores:
        lines.append("It is not scored: no row where the collector runs has a measured heat.")
    _print_log_result(log, as_json, result, lines)


def _score_row_sets(log: Log, prediction: pd.DataFrame) -> dict[str, dict[str, float]]:
    """Return the score of each row set that has measured heat."""
    row_set_scores = {}
    for rows in _ROW_SET_LABELS:
        with suppress(NotEnoughData):
            row_set_scores[rows] = lab.score(log, prediction, rows=rows)
    return row_set_scores


def _format_score(rows: str, score: dict[str, float]) -> str:
    return (
        f"Against the measured heat of {score['rows']:,} {_ROW_SET_LABELS[rows]}: "
        f"RMSE {score['rmse']:.1f} W/m², bias {score['bias']:+.1f} W/m². They cover "
        f"{100 * score['minutes_share']:.0f} % of the time with the pump on, and "
        f"{100 * score['heat_share']:.0f} % of its heat."
    )


def check_power(
    rig: RigFile,
    logs: Logs = None,
    formula: Annotated[
        int | None,
        Option(help="1: global irradiance. 2: beam and diffuse (default). 3: beam only."),
    ] = None,
    safety_factor: Annotated[float, Option(help="The ratio that passes.")] = 0.9,
    output: Annotated[Path | None, Option("--output", "-o", help="Write each valid hour.")] = None,
    plot: PlotPath = None,
    as_json: AsJson = False,
    array: ArrayName = None,
) -> None:
    """Check a field's power against its certificate, by ISO 24194."""
    check_plot_suffix(plot)
    log = read_inputs(rig, logs, output, plot, array=array)
    print_warnings(log.report.warnings)
    check_result = lab.power_check(log, formula, safety_factor)
    if plot:
        figure = lab.plot_power_check(check_result)
        if log.rig.simulated:
            figure.suptitle(log.rig.name, parse_math=False)
        save_plot(figure, plot)
    if output:
        write_time_series(check_result.table, output)
    rows: list[list[object]] = [
        ["Valid hours", check_result.hours, ""],
        ["Area", check_result.area, f"m² ({check_result.reference_area or 'collector.area'})"],
        ["Measured", check_result.measured, "W/m²"],
        ["Estimated", check_result.estimated, "W/m², before the safety factor"],
        ["Ratio", check_result.ratio, check_result.verdict_label],
    ]
    result = check_result.as_dict()
    _print_log_result(
        log,
        as_json,
        result,
        [f"ISO 24194 formula {check_result.formula}: {log.rig.name}", *format_table(rows)],
    )


def write_plant_report(
    rig: RigFile,
    logs: Logs = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="The report, as .html or .pdf.")
    ] = None,
    weather: Annotated[Path | None, Option(help="A weather file, for a year's yield.")] = None,
    as_json: AsJson = False,
) -> None:
    """Report a plant's yield, its losses by cause, and changes in its performance."""
    from collectorlab.reports.plant import get_report_writer

    if output is None and not as_json:
        raise InputError("Name the report's file, as in -o plant.html or -o plant.pdf.")
    if output:
        get_report_writer(output)  # Validate the suffix before reading the logs.
    loaded_weather = lab.read_weather(weather) if weather else None
    log = read_inputs(rig, logs, output)
    assessment = lab.plant_report(log, output, loaded_weather)
    _print_log_result(log, as_json, assessment.as_dict(), [f"Wrote {output}."])
