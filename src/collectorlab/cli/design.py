"""The commands that simulate a design, and those that fit and apply an expander model."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

import collectorlab as lab
from collectorlab.cli.output import (
    AsJson,
    Output,
    PlotPath,
    check_plot_suffix,
    format_table,
    print_result,
    save_plot,
)
from collectorlab.errors import InputError
from collectorlab.io.files import write_csv_table, write_time_series

_DEFAULT_TIME_STEP = 300


def solve_cycle(
    fluid: Annotated[str, Option(help="A CoolProp fluid, such as Isobutane or R245fa.")],
    evaporation: Annotated[float, Option(help="°C")],
    condensation: Annotated[float, Option(help="°C")],
    expander: Annotated[float, Option(help="Isentropic efficiency, as a fraction.")],
    pump: Annotated[float, Option(help="Isentropic efficiency, as a fraction.")],
    superheat: Annotated[float, Option(help="K")] = 0,
    recuperator: Annotated[float, Option(help="Effectiveness, as a fraction.")] = 0,
    pinch: Annotated[float, Option(help="K between the fluid and its source and sink.")] = 0,
    max_pressure_ratio: Annotated[float, Option(help="The expander's limit.")] = float("inf"),
    generator: Annotated[float, Option(help="Electric efficiency.")] = 1,
    motor: Annotated[float, Option(help="Electric efficiency of the pump's motor.")] = 1,
    as_json: AsJson = False,
    subcooling: Annotated[float, Option(help="K below the condensation, at the pump.")] = 0,
    evaporator_drop: Annotated[float, Option(help="Pressure drop, as a fraction.")] = 0,
    condenser_drop: Annotated[float, Option(help="Pressure drop, as a fraction.")] = 0,
) -> None:
    """Solve one organic Rankine cycle."""
    solution = lab.solve_cycle(
        fluid,
        evaporation,
        condensation,
        expander,
        pump,
        superheat=superheat,
        recuperator=recuperator,
        pinch=pinch,
        max_pressure_ratio=max_pressure_ratio,
        generator=generator,
        motor=motor,
        subcooling=subcooling,
        evaporator_drop=evaporator_drop,
        condenser_drop=condenser_drop,
    )
    rows = [
        ["Efficiency", 100 * solution.efficiency, "%"],
        ["High pressure", solution.pressure_high, "bar"],
        ["Low pressure", solution.pressure_low, "bar"],
        ["Pressure ratio", solution.pressure_ratio, ""],
        ["Gross work", (solution.work + solution.pump_work) / 1000, "kJ/kg"],
        ["Net work", solution.work / 1000, "kJ/kg"],
        ["Heat in", solution.heat_in / 1000, "kJ/kg"],
        ["Source of at least", solution.temp_source, "°C"],
        ["Sink of at most", solution.temp_sink, "°C"],
    ]
    print_result(as_json, solution.as_dict(), format_table(rows))


def _parse_number_or_path(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


def simulate_system(
    system: Annotated[Path, Argument(metavar="SYSTEM", help="The system file.")],
    weather: Annotated[
        Path | None,
        Option(
            help="TMY2/3, EPW, PVGIS, NSRDB, SAM, SolarAnywhere or CAMS. Default: the system's "
            "`weather`, or else Greensboro."
        ),
    ] = None,
    step: Annotated[float, Option(help="The longest time step, in s.")] = _DEFAULT_TIME_STEP,
    output: Annotated[Path | None, Option("--output", "-o", help="Write each hour as CSV.")] = None,
    as_json: AsJson = False,
    utc_offset: Annotated[
        float | None, Option(help="The site's standard time, in hours ahead of UTC.")
    ] = None,
    temp_air: Annotated[
        str | None, Option(help="A weather file for the air temperature, or a constant in °C.")
    ] = None,
    log: Annotated[
        Path | None, Option(metavar="DIR", help="Write a simulated log.csv and rig.yaml instead.")
    ] = None,
    start: Annotated[str | None, Option(help="The log's first day. Default: 06-01.")] = None,
    days: Annotated[int | None, Option(help="The log's length. Default: 21.")] = None,
    seed: Annotated[int | None, Option(help="Seeds the sensor errors. Default: 0.")] = None,
    errors: Annotated[
        Path | None, Option(help="A YAML file of the log's sensor errors, by sensor.")
    ] = None,
    once_through: Annotated[
        bool, Option("--once-through", help="Feed the log's collector from the mains.")
    ] = False,
    temp_in: Annotated[
        str | None, Option(help="Log a collector test: each day's inlet in °C, as 20,40,60,80.")
    ] = None,
    accuracy: Annotated[
        Path | None, Option(help="A YAML file of a rig's accuracy keys, for the log's biases.")
    ] = None,
) -> None:
    """Simulate a system over a year of weather, or the log of some of its days."""
    if log is None and (once_through or {start, days, seed, errors} != {None}):
        raise InputError("--start, --days, --seed, --errors and --once-through need --log DIR.")
    if log is None and (temp_in or accuracy):
        raise InputError("--temp-in and --accuracy need --log DIR.")
    if log and (output or step != _DEFAULT_TIME_STEP):
        raise InputError("--output and --step apply to an annual simulation. Omit them with --log.")
    air_source = None if temp_air is None else _parse_number_or_path(temp_air)
    loaded_system = lab.load_system(system)
    weather = weather or loaded_system.weather_path
    loaded_weather = lab.read_weather(weather, utc_offset=utc_offset, temp_air=air_source)
    if log:
        log_options = {
            "start": start,
            "days": days,
            "seed": seed or 0,
            "once_through": once_through,
            "temp_in": None if temp_in is None else temp_in.split(","),
        }
        files = {"errors": errors, "accuracy": accuracy}
        _write_simulated_log(loaded_system, loaded_weather, log, files, as_json, **log_options)
        return
    year = lab.simulate(loaded_system, loaded_weather, step)
    if output:
        write_time_series(year.hours.set_axis(loaded_weather.utc_index), output)
    rows = year.list_summary_rows()
    area = {"area": year.area, "reference_area": year.reference_area}
    result = year.totals | area | {"weather": loaded_weather.name, "warnings": year.warnings}
    print_result(
        as_json,
        result,
        [f"{loaded_system.name}, simulated in {loaded_weather.name}", *format_table(rows)],
    )


def _write_simulated_log(
    system: lab.System,
    weather: lab.Weather,
    output_directory: Path,
    option_files: dict[str, Path | None],
    as_json: bool,
    **log_options: Any,
) -> None:
    from collectorlab.io.yaml import read_yaml

    log_options |= {name: read_yaml(path)[0] for name, path in option_files.items() if path}
    log = lab.simulate_log(system, weather, folder=output_directory, **log_options)
    files = {"log": str(output_directory / "log.csv"), "rig": str(output_directory / "rig.yaml")}
    row_count = len(log.table)
    result = files | {"simulated": True, "rows": row_count, "warnings": log.report.warnings}
    print_result(
        as_json,
        result,
        [f"Wrote {row_count:,} simulated minutes to {files['log']}, and {files['rig']}."],
    )


def predict_trough(
    trough: Annotated[Path, Argument(metavar="TROUGH", help="The trough file.")],
    points: Annotated[Path, Argument(metavar="POINTS", help="A table of operating points.")],
    output: Output = None,
    as_json: AsJson = False,
) -> None:
    """Predict a trough's outlet temperature and efficiency at each operating point."""
    prediction = lab.predict_trough(trough, points)
    if output:
        write_csv_table(prediction, output)
    columns = ["dni", "flow_l_min", "temp_in", "temp_out", "efficiency_percent"]
    warnings = [f"line {line}: {text}." for line, text in prediction["warning"].items() if text]
    result = {"points": prediction.to_dict("records"), "warnings": warnings}
    print_result(as_json, result, format_table([columns, *prediction[columns].to_numpy()]))


expander_commands = Typer(
    help="Fit an expander to measured points, and predict.", rich_markup_mode=None
)
PointsFile = Annotated[
    Path,
    Argument(
        metavar="POINTS",
        help="A table with pressure_in, pressure_out (bar, absolute), temp_in (°C), speed (rpm).",
    ),
]


@expander_commands.command("fit")
def fit_expander(
    points: PointsFile,
    fluid: Annotated[str, Option(help="A CoolProp fluid, such as R245fa, Water or Air.")],
    name: Annotated[str, Option(help="The machine's name. Default: that of POINTS.")] = "",
    credit: Annotated[str, Option(help="Who measured the points.")] = "",
    output: Output = None,
    plot: PlotPath = None,
    as_json: AsJson = False,
) -> None:
    """Fit a machine to points that also have mass_flow (kg/s) and power (W)."""
    from collectorlab.schemas.fit import tabulate_estimates

    check_plot_suffix(plot)
    machine = lab.fit_expander(points, fluid, name=name, credit=credit)
    if output:
        lab.save_machine(machine, output)
    if plot:
        save_plot(lab.plot_expander(machine, points), plot)
    lines = [machine.summary(), *format_table(tabulate_estimates(machine.parameters))]
    if any(estimate.held for estimate in machine.parameters.values()):
        lines.append("A parameter that the points cannot identify is held near its default.")
    if errors := machine.errors_by_speed:
        lines.append(
            f"At the lowest or highest speed, left out whole: {errors.mass_flow_percent:.2f} % in "
            f"flow and {errors.power_percent:.2f} % in power."
        )
    print_result(as_json, machine.model_dump(mode="json"), lines)


@expander_commands.command("predict")
def predict_expander(
    machine: Annotated[Path, Argument(metavar="MACHINE", help="The machine file.")],
    points: PointsFile,
    output: Output = None,
    as_json: AsJson = False,
) -> None:
    """Predict the mass flow and the power at each point."""
    prediction = lab.predict_expander(machine, points)
    if output:
        write_csv_table(prediction, output)
    columns = [
        "pressure_in",
        "pressure_out",
        "temp_in",
        "speed",
        "mass_flow",
        "power",
        "efficiency",
    ]
    rows = [
        [*values, "outside" if outside else ""]
        for values, outside in zip(
            prediction[columns].to_numpy(), prediction["outside"], strict=True
        )
    ]
    result = {"points": prediction.to_dict("records"), "warnings": prediction.attrs["warnings"]}
    print_result(as_json, result, format_table([[*columns, ""], *rows]))
