"""Read the thesis's inputs: thesis.yaml, Markdown files, executed notebooks and metrics."""

import ast
import builtins
import csv
import datetime
import json
import logging
import re
from collections.abc import Iterator
from pathlib import PurePath
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from collectorlab.errors import InputError, format_suggestion
from collectorlab.io.yaml import Document, Schema, read_document_text, read_yaml, validate_document
from collectorlab.study.inline_text import (
    INLINE_FUNCTIONS,
    escape_markdown,
    find_expressions,
    format_verdict,
    render_expressions,
)
from collectorlab.study.outputs import DisplayItem, NotebookNode, iter_display_items
from collectorlab.study.parameters import load_extension
from collectorlab.study.paths import find_study_root, get_notebook_name, group_notebooks_by_chapter

_PLAN_FILE = "thesis.yaml"
_DEFAULT_TITLE = "Solar collector study"
Rows = list[dict[str, str]]
VERDICT_HREF = "#verdict"  # A link to this address is set as a mark.


def is_markdown_file(entry: str) -> bool:
    """Return whether an entry is a Markdown file's path. Any other is a notebook's chapter."""
    return entry.lower().endswith(".md")


def get_entry_name(entry: str) -> str:
    """Return the name by which an entry is cited: thesis/introduction.md is `introduction`."""
    return re.sub(r"[^\w-]+", "_", PurePath(entry).stem) if is_markdown_file(entry) else entry


def _validate_markdown_file(entry: str) -> str:
    if entry and not is_markdown_file(entry):
        raise ValueError(f"{entry!r} is not a Markdown file, whose name ends in .md.")
    if entry and not (find_study_root() / entry).is_file():
        raise ValueError(f"there is no file {entry}. Paths are relative to the study's root.")
    return entry


def _validate_entry(entry: str) -> str:
    if is_markdown_file(entry):
        return _validate_markdown_file(entry)
    if entry not in (chapter_notebooks := group_notebooks_by_chapter()):
        raise ValueError(
            f"there is no chapter {entry!r}. Name a notebook without its number and .ipynb, or a "
            f"file that ends in .md. {format_suggestion(entry, chapter_notebooks)}"
        )
    return entry


Entry = Annotated[str, AfterValidator(_validate_entry)]


class Part(Schema):
    part: Annotated[str, Field(min_length=1)]
    chapters: list[Entry]


def _flatten_contents(contents: list[str | Part]) -> list[str]:
    groups = (item.chapters if isinstance(item, Part) else [item] for item in contents)
    return [entry for group in groups for entry in group]


def _remove_entries(contents: list[str | Part], excluded: set[str]) -> list[str | Part]:
    """Return the contents without these entries, and without a part that they leave empty."""
    remaining: list[str | Part] = []
    for item in contents:
        if entries := [entry for entry in _flatten_contents([item]) if entry not in excluded]:
            remaining.append(item.changed(chapters=entries) if isinstance(item, Part) else item)
    return remaining


def _find_notebook_indices(contents: list[str | Part]) -> list[int]:
    return [
        index
        for index, item in enumerate(contents)
        if not all(map(is_markdown_file, _flatten_contents([item])))
    ]


class Plan(Document):
    title: Annotated[str, Field(min_length=1)]
    subtitle: str = ""
    author: str = ""
    institution: str = ""
    date: str = ""
    abstract: Annotated[str, AfterValidator(_validate_markdown_file)] = ""
    contents: list[Entry | Part] = Field(default_factory=list)
    appendices: list[Entry] = Field(default_factory=list)
    omit: list[Entry] = Field(default_factory=list)

    @field_validator("subtitle", "author", "institution", "date", "abstract", mode="before")
    @classmethod
    def _coerce_to_text(cls, value: Any) -> Any:
        """YAML reads 2026-05-01 as a date, and an empty value as None."""
        return "" if value is None else str(value) if isinstance(value, datetime.date) else value

    @field_validator("contents", "appendices", "omit", mode="before")
    @classmethod
    def _coerce_to_list(cls, value: Any) -> Any:
        return [] if value is None else value

    @model_validator(mode="after")
    def _check_unique_entries(self) -> Self:
        owners = {name: f"the notebook of {name}" for name in group_notebooks_by_chapter()}
        entries = list(
            filter(None, [self.abstract, *_flatten_contents(self.contents), *self.appendices])
        )
        for entry in entries:
            if entries.count(entry) > 1:
                raise ValueError(f"{entry} is listed twice. List it once.")
            if (
                is_markdown_file(entry)
                and (other := owners.setdefault(get_entry_name(entry), entry)) != entry
            ):
                raise ValueError(
                    f"{entry} and {other} would both be cited as ch-{get_entry_name(entry)}. "
                    "Rename the file."
                )
        return self

    def order_entries(
        self, chapters: list[str], first: str | None
    ) -> tuple[list[str | Part], list[str]]:
        """Return the ordered contents and appendices for a study with `chapters`.

        An unlisted chapter follows the last listed notebook, so it precedes the conclusions.
        """
        if first and (first not in chapters or first in self.omit):
            raise InputError(
                f"{first!r} cannot come first, since it is not a chapter of this report. "
                f"{format_suggestion(first, [name for name in chapters if name not in self.omit])}"
            )
        contents, entries = (
            list(self.contents),
            [*_flatten_contents(self.contents), *self.appendices],
        )
        indices = _find_notebook_indices(contents) or [0]
        end = indices[-1] + 1
        contents[end:end] = [name for name in chapters if name not in entries]
        drafts = {
            entry for entry in entries if not is_markdown_file(entry) and entry not in chapters
        }
        excluded = {*self.omit, *drafts, first or ""}
        contents = _remove_entries(contents, excluded)
        if first:
            contents.insert(min(_find_notebook_indices(contents), default=1), first)
        return contents, [entry for entry in self.appendices if entry not in excluded]


def load_plan() -> Plan:
    """Return the study's thesis.yaml, or a plan with only a title if the file is absent."""
    path = find_study_root() / _PLAN_FILE
    if not path.exists():
        return Plan(title=_DEFAULT_TITLE)
    content, text = read_yaml(path)
    return validate_document(Plan, content, _PLAN_FILE, text, folder=path.parent)


def read_published_rows(name: str, *columns: str) -> Rows:
    """Read data/raw/published/NAME.csv, or the CSV files of the directory NAME, if present."""
    relative_path = f"data/raw/published/{name}"
    parts = sorted(
        f"{relative_path}/{path.name}" for path in (find_study_root() / relative_path).glob("*.csv")
    )
    return [
        row for file in parts or [f"{relative_path}.csv"] for row in read_csv_rows(file, *columns)
    ]


def read_csv_rows(file: str, *columns: str) -> Rows:
    """Return the rows of one of the study's CSV files, or none if it is absent."""
    if not (find_study_root() / file).is_file():
        return []
    try:
        with (find_study_root() / file).open(encoding="utf-8-sig", newline="") as lines:
            reader = csv.DictReader(lines, restval="")
            rows, header = list(reader), reader.fieldnames or ()
    except UnicodeDecodeError, csv.Error:
        raise InputError(f"{file} is not a CSV file in UTF-8. Save it as one.") from None
    if not set(columns) <= set(header):
        raise InputError(f"{file} needs the columns {', '.join(columns)}, separated by commas.")
    return rows


class _Metrics:
    """A chapter's metrics as attributes. A missing or null metric raises NameError."""

    def __init__(self, chapter: str, file: str) -> None:
        self._chapter, self._file = chapter, file

    def __getattr__(self, name: str) -> Any:
        stored = _read_metrics(self._chapter)
        if name not in stored and not _is_mentioned(name, self._chapter):
            logging.getLogger(__name__).warning(
                "%s quotes %s.%s, which that chapter does not record, so the paragraph is left "
                "out. %s",
                self._file,
                self._chapter,
                name,
                format_suggestion(name, stored) if stored else "It has stored no metrics.",
            )
        if stored.get(name) is None:
            raise NameError(name)
        return stored[name]


def _read_metrics(chapter: str) -> dict[str, Any]:
    file = f"data/processed/{chapter}/metrics.json"
    try:
        return dict(json.loads((find_study_root() / file).read_bytes()))
    except FileNotFoundError:
        return {}
    except ValueError, TypeError:
        raise InputError(
            f"{file} is damaged. `collectorlab study run {chapter}` regenerates it."
        ) from None


def _is_mentioned(name: str, chapter: str) -> bool:
    """Return whether a notebook sets this keyword or key, so that another run might record it."""
    path = find_study_root() / "notebooks" / get_notebook_name(chapter)
    return path.is_file() and bool(re.search(rf'\b{name}(=|\\")'.encode(), path.read_bytes()))


def _check_expression_names(expression: str, chapters: list[str]) -> None:
    """Reject a misspelt chapter name, which would otherwise count as a missing value."""
    try:
        tree = ast.parse(" ".join(expression.split()), mode="eval")
    except SyntaxError as error:
        raise InputError(f"{{eval}}`{expression}` fails: {error.msg}") from None
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    local_names = [node.id for node in names if isinstance(node.ctx, ast.Store)]
    for node in names:
        if node.id not in (*chapters, *INLINE_FUNCTIONS, *local_names, *vars(builtins)):
            raise InputError(
                f"{{eval}}`{expression}` names {node.id!r}, which is no chapter. Quote a metric "
                f"as CHAPTER.METRIC. {format_suggestion(node.id, [*chapters, *INLINE_FUNCTIONS])}"
            )


def _substitute_metrics(markdown: str, file: str) -> str:
    """Substitute stored metrics into `markdown`, and drop paragraphs with missing values."""
    chapters = list(group_notebooks_by_chapter())
    try:
        for expression in find_expressions(markdown):
            _check_expression_names(expression, [*chapters, *load_extension("schemas")])
        namespace = {chapter: _Metrics(chapter, file) for chapter in chapters}
        return render_expressions(markdown, namespace, allow_undefined=True)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _build_verdict_marks(chapter: str) -> dict[str, str]:
    """Return the Markdown that ends the paragraph of each label, such as `verdict-az_subsets`."""
    findings = read_csv_rows(f"data/processed/{chapter}/findings.csv", "id", "verdict")
    if not (verdicts := {row["id"]: row["verdict"] for row in findings}):
        return {}
    marks = {
        f"verdict-{claim['id']}": format_verdict(
            claim["source"], claim["where"], verdicts[claim["id"]]
        )
        for claim in read_published_rows("conclusions", "id", "source", "where")
        if claim["id"] in verdicts
    }
    return {label: f"[{escape_markdown(mark)}]({VERDICT_HREF})" for label, mark in marks.items()}


def read_markdown_source(entry: str) -> str:
    """Return an entry's unevaluated Markdown, whether or not it has been executed."""
    if is_markdown_file(entry):
        path = find_study_root() / entry
        text = read_document_text(path, displayed=re.compile("(.+)"))
        return "\n".join(text.splitlines())
    return _join_cell_sources(entry, "markdown")


def list_declared_floats(entry: str) -> list[tuple[str, str]]:
    """Return ("fig" or "tab", name) for each call of `figure` or `table` in an entry's code."""
    code = "" if is_markdown_file(entry) else _join_cell_sources(entry, "code")
    return re.findall(r"""\.(fig|tab)(?:ure|le)\(\s*["']([\w.-]+)["']""", code)


def _join_cell_sources(chapter: str, cell_type: str) -> str:
    file = get_notebook_name(chapter)
    for directory in ("reports", "notebooks"):
        try:
            cells = json.loads((find_study_root() / directory / file).read_bytes())["cells"]
        except OSError, ValueError, KeyError:
            continue  # An omitted chapter need not have run. Any other fails when it is read.
        return "\n\n".join(
            "".join(cell["source"]) for cell in cells if cell["cell_type"] == cell_type
        )
    return ""


def read_display_items(entry: str) -> Iterator[DisplayItem]:
    """Return the displayed items of a notebook or Markdown file."""
    if not is_markdown_file(entry):
        return iter_display_items(read_executed_notebook(entry), _build_verdict_marks(entry))
    text = _substitute_metrics(read_markdown_source(entry), entry)
    return iter_display_items({"cells": [{"cell_type": "markdown", "source": text}]})


def read_executed_notebook(chapter: str) -> NotebookNode:
    file = f"reports/{get_notebook_name(chapter)}"
    if not (find_study_root() / file).is_file():
        raise InputError(f"The chapter {chapter} has not been run. Run `make` or `dvc repro`.")
    try:
        return json.loads((find_study_root() / file).read_bytes())
    except ValueError:
        raise InputError(
            f"{file} is damaged. `collectorlab study run {chapter}` regenerates it."
        ) from None
