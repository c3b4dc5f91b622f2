"""The command that evaluates a collector test and writes its data sheet."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import collectorlab as lab
from collectorlab.cli.logs import (
    ArrayName,
    FixedTerms,
    FreeTerms,
    Logs,
    parse_constraints,
    read_inputs,
)
from collectorlab.cli.output import AsJson, format_table, print_result, print_warnings
from collectorlab.errors import InputError
from collectorlab.io.files import check_outputs, register_inputs, write_csv_table

if TYPE_CHECKING:
    from collectorlab.analysis.collector_test import CollectorTest


def write_test_datasheet(
    source: Annotated[
        Path, Argument(metavar="RIG|POINTS", help="A rig file, or a table of steady-state points.")
    ],
    logs: Logs = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="The data sheet, as .html or .pdf.")
    ] = None,
    model: Annotated[
        str | None, Option(help="steady, quasi-dynamic or dynamic. By default, by the data.")
    ] = None,
    weather: Annotated[
        list[Path] | None, Option(help="A weather file for the yields. Repeat it for more sites.")
    ] = None,
    periods: Annotated[Path | None, Option(help="Write every candidate period as CSV.")] = None,
    save_fit: Annotated[Path | None, Option(help="Write the fit as JSON.")] = None,
    fix: FixedTerms = None,
    free: FreeTerms = None,
    area: Annotated[float | None, Option(help="The reference area of POINTS, in m².")] = None,
    kind: Annotated[str | None, Option(help="For POINTS: flat_plate, tubes or unglazed.")] = None,
    fluid: Annotated[str | None, Option(help="For POINTS: such as propylene_glycol:0.4.")] = None,
    as_json: AsJson = False,
    array: ArrayName = None,
) -> None:
    """Evaluate a collector test, and write its data sheet with uncertainties."""
    if output:
        from collectorlab.reports.plant import get_report_writer

        get_report_writer(output)  # Validate the suffix before reading the logs.
    outputs = [path for path in (output, periods, save_fit) if path]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError("-o, --periods and --save-fit must name different files.")
    constraints = parse_constraints(fix, free)
    years = [lab.read_weather(path) for path in weather or ()]
    register_inputs(source, *(weather or ()))
    check_outputs(*outputs)
    log = None
    if source.suffix.lower() in (".yaml", ".yml"):
        log = read_inputs(source, logs, *outputs, array=array)
    elif logs or array:
        raise InputError(f"LOG and --array need a rig file (.yaml), and {source} is not one.")
    try:
        test = lab.characterize_collector(
            log or source,
            model,
            weather=years,
            area=area,
            kind=kind,
            fluid=fluid,
            **constraints,
        )
    except InputError:
        print_warnings(log.report.warnings if log else ())  # They often explain the error.
        raise
    if output:
        lab.write_datasheet(test, output)
    if periods:
        write_csv_table(test.periods, periods)
    if save_fit:
        lab.save_fit(test.fit, save_fit)
    lines = [*_format_summary(test), *(f"Wrote {path}." for path in outputs)]
    print_result(as_json, test.as_dict(), lines)


def _format_summary(test: CollectorTest) -> list[str]:
    from collectorlab.schemas.fit import tabulate_estimates

    power = test.power[test.power["sky"] == "blue"]
    rows = [
        *([f"Power at {row[1]:g} K", *row[2:], "W/m²"] for row in power.to_numpy()),
        *([f"Yield at {row[1]:g} °C", *row[2:], f"kWh/m², {row[0]}"] for row in test.yields.values),
    ]
    largest_sources = test.budget.drop_duplicates("quantity")
    return [
        *(["This log is simulated."] if test.simulated else []),
        test.describe_selection(),
        *format_table(tabulate_estimates(test.parameters)),
        "",
        *format_table([["", "Value", "95 % from", "to", "Unit"], *rows]),
        "",
        *(
            f"{row.quantity}: the largest uncertainty is {row.source}, "
            f"±{row.half_width:.3g} {row.unit}."
            for row in largest_sources.itertuples()
        ),
    ]
