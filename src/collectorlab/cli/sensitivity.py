"""The command that propagates a system's uncertainty."""

from typing import Annotated

from typer import Option

import collectorlab as lab
from collectorlab.cli.output import (
    AsJson,
    PlotPath,
    check_plot_suffix,
    format_table,
    print_result,
    save_plot,
)
from collectorlab.cli.sizing import SystemFile, WeatherFile


def analyze_sensitivity(
    system: SystemFile,
    metric: Annotated[str, Option(help="A total of the year, such as solar_fraction.")] = "lcoh",
    samples: Annotated[int, Option(help="Base samples, rounded up to a power of two.")] = 256,
    weather: WeatherFile = None,
    seed: Annotated[int, Option(help="Seeds the samples.")] = 0,
    indices: Annotated[bool, Option(help="Estimate Sobol' indices, which takes more runs.")] = True,
    plot: PlotPath = None,
    as_json: AsJson = False,
) -> None:
    """Find a total's percentiles, and the inputs that cause its uncertainty."""
    check_plot_suffix(plot)
    result = lab.analyze_sensitivity(system, metric, samples, weather, seed, indices=indices)
    lines = [f"{result.label}, simulated with {result.sample_count:,} base samples"]
    lines += format_table(result.list_summary_rows())
    if indices:
        header = ["Sobol' index", "First order", "95 % from", "to", "Total", "95 % from", "to"]
        ranked = result.indices.sort_values("total", ascending=False).round(3)
        lines += ["", *format_table([header, *ranked.itertuples()])]
    content = {
        "metric": metric,
        "samples": result.sample_count,
        "baseline": result.baseline[metric],
        "percentiles": {str(level): value for level, value in result.percentiles.items()},
        "indices": result.indices.to_dict("index"),
        "warnings": result.warnings,
    }
    print_result(as_json, content, lines)
    if plot:  # After the result, which an error in the plot must not discard.
        save_plot(lab.plot_sensitivity(result), plot)
