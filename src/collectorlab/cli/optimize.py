"""The command that optimizes a system's keys."""

from typing import Annotated

from typer import Argument, Option

import collectorlab as lab
from collectorlab.cli.output import AsJson, Output, format_table, print_result
from collectorlab.cli.sizing import SystemFile, WeatherFile, parse_number, split_assignments
from collectorlab.errors import InputError
from collectorlab.io.files import check_outputs, register_inputs


def _parse_range(key: str, text: str) -> tuple[float, float]:
    if len(limits := text.split(":")) != 2:
        raise InputError(f"{key}={text} is not KEY=LOW:HIGH, as in tank.volume=100:1000.")
    return parse_number(key, limits[0]), parse_number(key, limits[1])


def optimize_system(
    system: SystemFile,
    ranges: Annotated[
        list[str], Argument(metavar="KEY=LOW:HIGH...", help="Such as tank.volume=100:1000.")
    ],
    minimize: Annotated[str | None, Option(help="The total to minimize. Default: lcoh.")] = None,
    maximize: Annotated[str | None, Option(help="The total to maximize instead.")] = None,
    require: Annotated[
        list[str] | None, Option(help='A constraint, as "solar_fraction>=0.5". Repeatable.')
    ] = None,
    weather: WeatherFile = None,
    max_evaluations: Annotated[
        int | None, Option(help="The limit on simulated designs. Default: 300 for each key.")
    ] = None,
    seed: Annotated[int, Option(help="Seeds the search.")] = 0,
    output: Output = None,
    as_json: AsJson = False,
) -> None:
    """Find the values of a system's keys that optimize an annual total."""
    texts = split_assignments(ranges, "KEY=LOW:HIGH")
    bounds = {key: _parse_range(key, text) for key, text in texts.items()}
    loaded_system = lab.load_system(system)
    register_inputs(*filter(None, [weather]))
    check_outputs(output)
    optimum = lab.optimize_system(
        loaded_system,
        bounds,
        minimize=minimize,
        maximize=maximize,
        require=require or (),
        weather=weather,
        seed=seed,
        max_evaluations=max_evaluations,
    )
    if output:
        optimum.save(output)
    result = {
        "parameters": optimum.parameters,
        "metrics": optimum.metrics,
        "at_bound": optimum.at_bound,
        "evaluation_count": len(optimum.evaluations),
        "warnings": optimum.warnings,
    }
    title = f"{loaded_system.name}: the best of {len(optimum.evaluations)} simulated designs"
    print_result(as_json, result, [title, *format_table(optimum.list_summary_rows())])
