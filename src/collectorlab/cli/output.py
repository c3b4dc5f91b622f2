"""Options, text tables, JSON output and progress messages that the commands share."""

import logging
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from collectorlab.errors import InputError
from collectorlab.io.files import serialize_json

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of a table.")]
Output = Annotated[Path | None, typer.Option("--output", "-o", help="The file to write.")]
PlotPath = Annotated[
    Path | None, typer.Option(help="Draw the plots into this PNG, PDF or SVG file.")
]


def print_result(as_json: bool, result: dict[str, Any], lines: Iterable[str]) -> None:
    """Print a result to standard output, and its `warnings` to standard error."""
    print_warnings(result.get("warnings", []))
    print(serialize_json(result) if as_json else "\n".join(lines) + "\n", end="")


def print_warnings(warnings: Iterable[str]) -> None:
    for text in warnings:
        print(f"Warning: {text}", file=sys.stderr)


def format_table(rows: Sequence[Sequence[Any]]) -> list[str]:
    """Return aligned lines: numbers right-aligned with four digits, text left-aligned."""
    cells = [[_format_cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    numeric = [not isinstance(value, str) for value in rows[-1]]
    return [
        "  ".join(
            cell.rjust(width) if is_right_aligned else cell.ljust(width)
            for cell, width, is_right_aligned in zip(row, widths, numeric, strict=True)
        ).rstrip()
        for row in cells
    ]


def _format_cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def check_plot_suffix(path: Path | None) -> None:
    if path and path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot {path}: the name must end in .png, .pdf or .svg.")


def save_plot(figure: Any, path: Path) -> None:
    from collectorlab.rendering.images import save_figure

    save_figure(figure, path)


class _ProgressHandler(logging.StreamHandler):
    """Print warnings and INFO records. On a terminal, DEBUG records overwrite one line."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            print_warnings([f"{record.getMessage()}."])
        elif record.levelno >= logging.INFO:
            print(f"{record.getMessage()} …", file=sys.stderr)
        elif sys.stderr.isatty():
            print(f"{record.getMessage():<40}\r", end="", file=sys.stderr, flush=True)


@contextmanager
def show_progress() -> Iterator[None]:
    """Show the package's log messages on standard error."""
    logger, handler = logging.getLogger("collectorlab"), _ProgressHandler()
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)
