"""The `sweep` command, and the argument parsing of the commands that size a system."""

import math
from collections import Counter
from collections.abc import Iterable
from itertools import product
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import collectorlab as lab
from collectorlab.cli.output import AsJson, format_table, print_result
from collectorlab.errors import InputError
from collectorlab.io.files import check_outputs, write_csv_table

SystemFile = Annotated[Path, Argument(metavar="SYSTEM", help="The system file.")]
WeatherFile = Annotated[
    Path | None, Option(help="A weather file. Default: the system's `weather`, or Greensboro.")
]
_HEATER_COLUMNS = ("heat_collected", "solar_fraction", "heat_backup", "investment", "lcoh", "npv")
_PLANT_COLUMNS = ("heat_collected", "electricity", "solar_fraction", "investment", "lcoe", "npv")


def split_assignments(arguments: Iterable[str], syntax: str) -> dict[str, str]:
    """Return the text after each `KEY=`, by key. An error quotes the expected `syntax`."""
    assignments = {}
    for argument in arguments:
        key, _, text = (part.strip() for part in argument.partition("="))
        if not (key and text):
            raise InputError(f"{argument!r} is not {syntax}. Write it without spaces.")
        if key in assignments:
            raise InputError(f"{key} is given twice. Give it once, as {syntax}.")
        assignments[key] = text
    return assignments


def parse_number(key: str, text: str) -> float:
    """Return `text` as a finite number, or raise an `InputError` that names `key`."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{key}: {text!r} is not a number. Write it as in 0.75, with no unit.")
    return value


def _parse_values(key: str, text: str) -> list[float]:
    values = [parse_number(key, item) for item in text.split(",")]
    value, count = Counter(values).most_common(1)[0]
    if count > 1:
        raise InputError(f"{key}: {value:g} is given twice. Commas separate the values.")
    return values


def sweep_system(
    system: SystemFile,
    assignments: Annotated[
        list[str],
        Argument(metavar="KEY=V1,V2...", help="A numeric key's values, as tank.volume=200,300."),
    ],
    weather: WeatherFile = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Write each design's totals as CSV.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Simulate a year for each combination of values, up to 100,000 designs."""
    import pandas as pd

    from collectorlab.simulation.batch import (
        BatchSimulator,
        check_batch_size,
        check_keys,
        is_integer_key,
    )

    texts, loaded_system = split_assignments(assignments, "KEY=V1,V2"), lab.load_system(system)
    check_keys(loaded_system, texts)
    grid = {key: _parse_values(key, text) for key, text in texts.items()}
    check_batch_size(math.prod(map(len, grid.values())))
    simulator = BatchSimulator(loaded_system, weather)
    check_outputs(output)
    designs = pd.DataFrame(product(*grid.values()), columns=list(grid))
    results = simulator.simulate(designs)
    designs = designs.astype({key: int for key in grid if is_integer_key(loaded_system, key)})
    if results["error"].astype(bool).all():
        raise InputError(f"No design of the sweep is feasible. The first: {results['error'][0]}")
    if output:
        write_csv_table(designs.join(results), output)
    metrics = results.drop(columns="error").to_dict("records")
    runs = [
        {"parameters": parameters, "metrics": {} if error else totals, "error": error or None}
        for parameters, totals, error in zip(
            designs.to_dict("records"), metrics, results["error"], strict=True
        )
    ]
    names = _PLANT_COLUMNS if loaded_system.cycle else _HEATER_COLUMNS
    table = designs.join(results.filter([*names, "error"]))
    weather_name = simulator.weather.name
    print_result(
        as_json,
        {"runs": runs, "weather": weather_name, "warnings": simulator.warnings},
        [
            f"{loaded_system.name}, simulated in {weather_name}",
            *format_table([list(table), *table.to_numpy().tolist()]),
        ],
    )
