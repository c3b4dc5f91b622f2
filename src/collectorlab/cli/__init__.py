"""The command line. Commands import scientific libraries lazily, so `--help` is fast."""

import sys
from typing import Annotated

import typer

from collectorlab import __version__
from collectorlab.cli import datasheet, design, logs, optimize, sensitivity, sizing, study
from collectorlab.cli.output import show_progress
from collectorlab.errors import InputError
from collectorlab.io.files import unregister_inputs

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.command("init")(logs.draft_rig_file)
app.command("read")(logs.write_clean_table)
app.command("fit")(logs.fit_model)
app.command("predict")(logs.predict_heat)
app.command("datasheet")(datasheet.write_test_datasheet)
app.command("check")(logs.check_power)
app.command("report")(logs.write_plant_report)
app.command("cycle")(design.solve_cycle)
app.command("simulate")(design.simulate_system)
app.command("sweep")(sizing.sweep_system)
app.command("optimize")(optimize.optimize_system)
app.command("sensitivity")(sensitivity.analyze_sensitivity)
app.command("trough")(design.predict_trough)
app.command("new")(study.write_new_study)
app.add_typer(design.expander_commands, name="expander", no_args_is_help=True)
app.add_typer(study.commands, name="study", no_args_is_help=True)


@app.callback(invoke_without_command=True)
def _handle_root_options(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Read, fit, check and design solar thermal collectors from field logs."""
    if version:
        print(__version__)
        raise typer.Exit


def main(arguments: list[str] | None = None) -> None:
    """Run a command. An `InputError` prints its message and exits with status 2."""
    for stream in (sys.stdout, sys.stderr):
        # Write ° and ² to a pipe as UTF-8, whatever the system's code page.
        if hasattr(stream, "reconfigure") and not stream.isatty():
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    unregister_inputs()  # Those of an earlier command in this process.
    try:
        with show_progress():
            app(arguments, prog_name="collectorlab")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
