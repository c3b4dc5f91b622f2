"""The commands that write a study, and those that its DVC stages call."""

from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from collectorlab.cli.output import (
    AsJson,
    PlotPath,
    check_plot_suffix,
    format_table,
    print_result,
    print_warnings,
    save_plot,
)
from collectorlab.errors import InputError, get_messages
from collectorlab.io.files import check_outputs

commands = Typer(rich_markup_mode=None)
_MISSING_EXTRA_MESSAGE = "The study needs the `study` extra. See docs/install.md in the manual."


def write_new_study(
    directory: Annotated[Path, Argument(metavar="DIR", help="A new or empty directory.")],
    rig: Annotated[
        Path | None, Option(help="Copy this rig and its logs in, with the chapters that read them.")
    ] = None,
    chapters: Annotated[
        str | None, Option(metavar="A,B", help="Write these chapters and their dependencies.")
    ] = None,
) -> None:
    """Write a study; `dvc repro` there runs it."""
    from collectorlab.study.scaffold import create_study

    names = None if chapters is None else chapters.replace(",", " ").split()
    written = create_study(directory, rig, names)
    print_warnings([] if find_spec("papermill") else [_MISSING_EXTRA_MESSAGE])
    print(f"Wrote {directory}, with the chapters {', '.join(written)}.")
    print("Run `dvc repro` there, and then open reports/report.html.")


@commands.callback()
def _prepare_study() -> None:
    """Edit a study's chapters and parameters, or run a step as dvc.yaml does."""
    if not find_spec("papermill"):
        raise InputError(_MISSING_EXTRA_MESSAGE)
    from collectorlab.study.staging import complete_interrupted_swaps

    with suppress(InputError):  # Outside a study, `--help` works and a command reports the error.
        complete_interrupted_swaps()


@commands.command("add")
def add_study_chapter(
    name: Annotated[str, Argument(metavar="NAME", help="Such as heat_loss.")],
) -> None:
    """Start a chapter: its notebook, its section of params.yaml and its stage."""
    from collectorlab.study.pipeline import add_chapter

    print("\n".join(add_chapter(name)))
    print("Edit the notebook, and run `dvc repro`. Values in params.yaml override the notebook's.")


@commands.command("remove")
def remove_study_chapter(name: Annotated[str, Argument(metavar="NAME")]) -> None:
    """Remove a chapter and its outputs. Its notebook moves to removed/."""
    from collectorlab.study.removal import remove_chapter

    print("\n".join(remove_chapter(name)))


@commands.command("keep")
def keep_cell_parameters(chapter: Annotated[str, Argument(metavar="CHAPTER")]) -> None:
    """Copy the values of a saved notebook's `parameters` cell into params.yaml."""
    from collectorlab.study.parameter_sync import keep_parameters

    print("\n".join(keep_parameters(chapter)))


@commands.command("export")
def export_results(
    chapter: Annotated[str, Argument(metavar="CHAPTER")],
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="Write the files here.")],
    names: Annotated[
        list[str] | None, Argument(metavar="[NAME]...", help="Only these figures and tables.")
    ] = None,
    width: Annotated[str, Option(help="The figures' width, in cm, mm, in or pt.")] = "8.4cm",
    font: Annotated[str, Option(help="serif, sans-serif, monospace or a font's name.")] = "serif",
    font_size: Annotated[float, Option(help="In points.")] = 8,
    format: Annotated[str, Option(help="pdf, svg or png.")] = "pdf",
) -> None:
    """Write a chapter's figures, tables and captions for a document of your own."""
    from collectorlab.study.export import export_chapter

    files = export_chapter(
        chapter, output, names or (), width=width, font=font, font_size=font_size, format=format
    )
    print("\n".join(f"Wrote {file}" for file in files))


@commands.command("params")
def check_parameters() -> None:
    """Check params.yaml, thesis.yaml, and the notebooks' names and `parameters` cells."""
    from collectorlab.io.yaml import read_yaml
    from collectorlab.study.parameters import (
        check_chapters,
        check_dvc_compatibility,
        check_feasibility,
    )
    from collectorlab.study.paths import diagnose_unstaged_notebooks, find_study_root, list_chapters
    from collectorlab.study.pipeline import add_missing_sections
    from collectorlab.study.thesis.sources import load_plan

    print_warnings(get_messages(diagnose_unstaged_notebooks()))
    check_chapters()
    check_dvc_compatibility(file := find_study_root() / "params.yaml")
    add_missing_sections()
    content, text = read_yaml(file)
    check_feasibility(content, list_chapters(), text)
    load_plan()


@commands.command("fetch")
def fetch_example_logs() -> None:
    """Copy the example plants' logs into data/raw."""
    from collectorlab.study.data import fetch_examples

    fetch_examples()


@commands.command("clean")
def clean_logs() -> None:
    """Turn the rig's logs into the clean table."""
    from collectorlab.study.data import write_clean_log
    from collectorlab.study.parameters import read_parameters
    from collectorlab.study.pipeline import add_missing_sections

    rig = read_parameters()["rig"]
    add_missing_sections()
    report = write_clean_log(rig).report
    print("\n".join(report.lines()))
    print_warnings(report.warnings)


@commands.command("run")
def run_notebook(chapter: Annotated[str, Argument(metavar="CHAPTER")]) -> None:
    """Execute one chapter's notebook."""
    from collectorlab.study.paths import diagnose_unstaged_notebooks
    from collectorlab.study.runner import run_chapter

    print_warnings(get_messages(diagnose_unstaged_notebooks()))
    run_chapter(chapter)


@commands.command("report")
def write_thesis(
    first: Annotated[str | None, Option(help="A chapter to put ahead of the others.")] = None,
) -> None:
    """Write reports/report.html, reports/report.pdf and figures/index.csv."""
    from collectorlab.study.paths import diagnose_unstaged_notebooks
    from collectorlab.study.thesis.assembly import write_figure_index, write_report

    print_warnings(get_messages(diagnose_unstaged_notebooks()))
    write_report(first)
    write_figure_index()


@commands.command("accept")
def accept_results() -> None:
    """Store the last run's outputs in notebooks/."""
    from collectorlab.study.runner import accept_outputs

    accept_outputs()


@commands.command("sweep")
def run_sweep(
    chapter: Annotated[str, Argument(metavar="CHAPTER")],
    settings: Annotated[
        list[str], Argument(metavar="KEY=V1,V2...", help="Values as in params.yaml.")
    ],
    as_json: AsJson = False,
    plot: PlotPath = None,
) -> None:
    """Run a chapter for each combination of values, and compare. The study does not change."""
    from collectorlab.study.data import register_study_inputs
    from collectorlab.study.sweep import (
        format_parameters,
        parse_sweep_settings,
        plot_sweep,
        sweep_chapter,
        tabulate_runs,
    )

    check_plot_suffix(plot)
    register_study_inputs()
    check_outputs(plot)
    runs = sweep_chapter(chapter, parse_sweep_settings(settings))
    print_result(as_json, {"chapter": chapter, "runs": runs}, format_table(tabulate_runs(runs)))
    failed = [run for run in runs if run["error"]]
    print_warnings(
        f"The run with {format_parameters(run['parameters'])} failed. {run['error']}"
        for run in failed
    )
    if plot and len(failed) < len(runs):
        save_plot(plot_sweep(chapter, runs), plot)
    if failed:
        raise InputError(f"{len(failed)} of {len(runs)} runs failed.")
