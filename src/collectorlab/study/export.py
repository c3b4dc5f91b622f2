"""Export a chapter's figures, tables and captions for another document."""

import logging
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from io import BytesIO
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from collectorlab.errors import InputError
from collectorlab.io.files import check_outputs, replace_atomically
from collectorlab.plotting.layout import parse_export_style
from collectorlab.study.inline_text import strip_markdown
from collectorlab.study.outputs import (
    DisplayItem,
    build_capture_environment,
    get_table_key,
    iter_display_items,
    load_capture,
)
from collectorlab.study.paths import find_study_root
from collectorlab.study.tables import format_markdown_table

_LATEX_ESCAPES = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}",
    "[": "{[}", "*": "{*}",  # At the start of a row, they would be options of the line break.
    "−": "$-$", "′": "$'$", "≤": r"$\le$", "≥": r"$\ge$", "≈": r"$\approx$", "√": r"$\surd$",
    "∞": r"$\infty$", "⁴": "$^4$", "⁻": "$^-$", "ṁ": r"$\dot m$",
    **{chr(ord("₀") + digit): f"$_{digit}$" for digit in range(10)},
}  # fmt: skip
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
_SUBSCRIPTED = re.compile(r"\b([FU])\\_([RL])\b")
_MAX_UNWRAPPED_LENGTH = 30  # Characters in a cell.
_MAX_HEADER_LENGTH = 14
_MAX_COLUMN_WIDTH = 60  # Characters.
_FORMATS = ("pdf", "svg", "png")
_FIRST_ROWS = re.compile(r" ?The first \d+ of [\d,]+ rows\.")
_STUDY_DIRECTORIES = ("figures", "data", "reports", "notebooks")
_MAX_REPORTED_COLLISIONS = 3
_log = logging.getLogger(__name__)


@dataclass
class ExportTable:
    name: str
    caption: str
    headers: list[str]
    numeric: list[bool]
    texts: list[list[str]]  # As the report prints them.
    numbers: list[list[float | None]]  # Unrounded, where a cell holds one.


def _to_finite_float(value: Any) -> float | None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return float(value) if is_number and math.isfinite(value) else None


def build_export_table(name: str, caption: str, rows: pd.DataFrame, digits: int) -> ExportTable:
    """Parse the report's Markdown form of `rows`, so that both have the same headers and digits."""
    headers, alignments, *texts = (
        [strip_markdown(cell) for cell in re.split(r"(?<= )\|(?= )", line[1:-1])]
        for line in format_markdown_table(rows, digits).split("\n")
    )
    numbers = [list(map(_to_finite_float, row)) for row in rows.itertuples(index=False)]
    return ExportTable(
        name, caption, headers, [alignment == "--:" for alignment in alignments], texts, numbers
    )


def _escape_character(character: str) -> str:
    if character in _GREEK:
        name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.title() if character.isupper() else name}$"
    return _LATEX_ESCAPES.get(character, character)


def _escape_latex(text: str) -> str:
    """Escape LaTeX syntax, and replace Unicode symbols with commands."""
    return _SUBSCRIPTED.sub(r"\1\\textsubscript{\2}", "".join(map(_escape_character, text)))


def _format_latex_header(text: str, numeric: bool) -> str:
    """Return a column header, with its unit on a second line if it is long."""
    quantity, _, unit = text.rpartition(" (")
    if not quantity or len(text) <= _MAX_HEADER_LENGTH:
        return _escape_latex(text)
    quantity, unit = _escape_latex(quantity), _escape_latex(unit)
    return rf"\shortstack[{'r' if numeric else 'l'}]{{{quantity}\\({unit}}}"


def _format_column_specifiers(table: ExportTable) -> str:
    """Return the column specifiers. Long text columns wrap, with widths in proportion to length."""
    lengths = [max(map(len, cells)) for cells in zip(table.headers, *table.texts, strict=True)]
    return "".join(
        "r" if numeric
        else "l" if length <= _MAX_UNWRAPPED_LENGTH
        else rf"p{{{max(0.8 * length / sum(lengths), 0.12):.2f}\linewidth}}"
        for numeric, length in zip(table.numeric, lengths, strict=True)
    )  # fmt: skip


def format_latex_table(table: ExportTable) -> str:
    """Return a booktabs `tabular` environment, without a float or caption."""
    lines = [
        rf"\begin{{tabular}}{{{_format_column_specifiers(table)}}}",
        r"\toprule",
        " & ".join(map(_format_latex_header, table.headers, table.numeric, strict=True)) + r" \\",
        r"\midrule",
        *(" & ".join(map(_escape_latex, row)) + r" \\" for row in table.texts),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _write_cell(cell: Any, text: str, number: float | None = None) -> None:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Alignment

    if number is not None:
        decimals = len(text.partition(".")[2])
        cell.value = number
        cell.number_format = "#,##0" + ("." + "0" * decimals if decimals else "")
    elif text:
        cell.value = ILLEGAL_CHARACTERS_RE.sub("", text)
        cell.data_type = "s"  # openpyxl takes a text that starts with = for a formula.
        cell.quotePrefix = text[0] in "=+-@"  # And so would a spreadsheet, once it is edited.
        cell.alignment = Alignment(wrap_text=len(text) > _MAX_COLUMN_WIDTH)


def build_workbook(table: ExportTable) -> bytes:
    """Return an XLSX file with a table sheet and a caption sheet. Text is never a formula."""
    from openpyxl import Workbook  # Needs the `study` extra.
    from openpyxl.styles import Font

    book = Workbook()
    sheet = book.worksheets[0]
    sheet.title, sheet.freeze_panes = "Table", "A2"
    for column, header in enumerate(table.headers):
        _write_cell(header_cell := sheet.cell(1, column + 1), header)
        header_cell.font = Font(bold=True)
        for row, (texts, numbers) in enumerate(zip(table.texts, table.numbers, strict=True)):
            _write_cell(sheet.cell(row + 2, column + 1), texts[column], numbers[column])
        max_length = max(len(row[column]) for row in [table.headers, *table.texts])
        sheet.column_dimensions[header_cell.column_letter].width = (
            min(max_length, _MAX_COLUMN_WIDTH) + 2
        )
    caption = book.create_sheet("Caption")
    caption.column_dimensions["A"].width = _MAX_COLUMN_WIDTH
    _write_cell(caption["A1"], table.caption)
    book.save(buffer := BytesIO())
    return buffer.getvalue()


def export_chapter(
    chapter: str,
    folder: str | Path,
    names: Iterable[str] = (),
    *,
    width: str = "8.4cm",
    font: str = "serif",
    font_size: float = 8,
    format: str = "pdf",
) -> list[Path]:
    """Write a chapter's figures, tables and captions for a document of your own.

    It runs the chapter of the study that the working directory lies in, and changes nothing
    there. It needs the `study` extra.

    Parameters
    ----------
    chapter
        The chapter's name, such as `regression`.
    folder
        The output directory. Files of the same names are replaced.
    names
        The figures and tables to write. Without any, all are written.
    width
        Each figure's width, in `cm`, `mm`, `in` or `pt`. Its height follows from its layout.
    font
        `serif`, `sans-serif`, `monospace`, or the name of an installed font.
    font_size
        The size of the figures' text, in points.
    format
        The figures' format: `pdf`, `svg` or `png`.

    Returns
    -------
    files
        The paths of the files written.
    """
    if not (find_spec("papermill") and find_spec("openpyxl")):
        raise InputError("An export needs the `study` extra. See docs/install.md in the manual.")
    from collectorlab.study.data import register_study_inputs
    from collectorlab.study.runner import execute_chapter

    style, requested_names = parse_export_style(width, font, font_size), _to_name_list(names)
    if format not in _FORMATS:
        raise InputError(f"The format {format!r} is none of {', '.join(_FORMATS)}.")
    _check_output_directory(folder := Path(folder))
    files: dict[str, bytes] = {}
    with TemporaryDirectory() as temporary:
        capture_directory = Path(temporary)
        request = build_capture_environment(capture_directory, style, format, requested_names)
        results = list(
            _iter_named_items(
                iter_display_items(execute_chapter(chapter, {}, capture_directory / "run", request))
            )
        )
        for name, item in _select_items(chapter, results, requested_names):
            if item.role == "table":
                files |= _build_table_files(name, item, capture_directory)
            else:
                files |= _build_figure_files(name, item, capture_directory, format)
    register_study_inputs()
    check_outputs(*(folder / name for name in files))
    for name, content in files.items():
        with replace_atomically(folder / name) as file:
            file.write_bytes(content)
    return [folder / name for name in files]


def _to_name_list(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _check_output_directory(directory: Path) -> None:
    if directory.exists() and not directory.is_dir():
        raise InputError(f"{directory} is a file. Name an output directory.")
    for name in _STUDY_DIRECTORIES:
        if directory.resolve().is_relative_to((find_study_root() / name).resolve()):
            raise InputError(f"{directory} is inside the study's {name}/. Name another directory.")


def _iter_named_items(items: Iterable[DisplayItem]) -> Iterator[tuple[str, DisplayItem]]:
    """Yield (name, item) for each figure and table. Unnamed ones are numbered."""
    stems, counts = {"picture": "displayed", "table": "table"}, Counter[str]()
    for item in items:
        if item.role in stems:
            counts[item.role] += 1
            yield item.name or f"{stems[item.role]}_{counts[item.role]}", item


def _select_items(
    chapter: str, results: list[tuple[str, DisplayItem]], requested_names: list[str]
) -> list[tuple[str, DisplayItem]]:
    if not results:
        raise InputError(f"{chapter} shows no figure or table to export.")
    if unknown := [name for name in requested_names if name not in dict(results)]:
        figure_names, table_names = (
            ", ".join(name for name, item in results if item.role == role) or "none"
            for role in ("picture", "table")
        )
        raise InputError(
            f"{chapter} has no figure or table {', '.join(map(repr, unknown))}. "
            f"Its figures: {figure_names}. Its tables: {table_names}."
        )
    return [
        (name, item) for name, item in results if name in requested_names or not requested_names
    ]


def _build_caption_files(stem: str, caption: str) -> dict[str, bytes]:
    texts = {f"{stem}.txt": caption, f"{stem}.tex": _escape_latex(caption)}
    return {name: f"{text}\n".encode() for name, text in texts.items() if caption}


def _build_figure_files(
    name: str, item: DisplayItem, capture_directory: Path, suffix: str
) -> dict[str, bytes]:
    redrawn = load_capture(capture_directory, item.formats.get("image/png", b""))
    if redrawn is None:
        _log.warning("%s is left out: only a Matplotlib figure can be redrawn", name)
        return {}
    content, collisions = redrawn
    if collisions:
        summary = "; ".join(collisions[:_MAX_REPORTED_COLLISIONS])
        _log.warning("%s needs a larger width or a smaller font size: %s", name, summary)
    caption = strip_markdown(item.caption or "")
    return {f"{name}.{suffix}": content, **_build_caption_files(f"{name}-caption", caption)}


def _build_table_files(name: str, item: DisplayItem, capture_directory: Path) -> dict[str, bytes]:

    rows, digits = load_capture(capture_directory, get_table_key(item.text, item.name))
    caption = _FIRST_ROWS.sub("", strip_markdown(item.text.rpartition("\n\n")[0]))
    table = build_export_table(name, caption, rows, digits)
    return {
        f"{name}-table.tex": format_latex_table(table).encode(),
        f"{name}-table.xlsx": build_workbook(table),
        **_build_caption_files(f"{name}-table-caption", caption),
    }
