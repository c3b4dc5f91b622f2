"""A notebook's interface to the study: validated parameters and stored results."""

import json
import logging
import os
import re
import sys
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from IPython.display import display
from matplotlib.figure import Figure

from collectorlab.errors import InputError, NotEnoughData, format_suggestion
from collectorlab.io.files import (
    replace_atomically,
    serialize_json,
    unregister_inputs,
    write_csv_table,
    write_text_atomically,
)
from collectorlab.io.yaml import Schema, validate_document
from collectorlab.logs.log import Log
from collectorlab.plotting.export import is_blank, render_figure
from collectorlab.plotting.style import apply_thesis_style
from collectorlab.rendering.images import (
    PRINT_WIDTH_PIXELS,
    freeze_layout,
    is_vector_suitable,
    render_png,
)
from collectorlab.study.cells import read_assignments, read_labelled_paragraphs
from collectorlab.study.data import load_clean_log, read_published_table
from collectorlab.study.inline_text import (
    escape_markdown,
    evaluate_expression,
    render_expressions,
    strip_markdown,
)
from collectorlab.study.kernel import (
    get_injected_names,
    install_input_error_handler,
    is_interactive,
    set_expression_evaluator,
    set_post_cell_callback,
)
from collectorlab.study.outputs import PDF_MIME_TYPE, capture_figure, capture_table, is_report_run
from collectorlab.study.parameters import (
    SHARED_KEYS,
    SharedParameters,
    get_schema,
    get_schema_fields,
    read_chapter_parameters,
)
from collectorlab.study.paths import (
    INTERACTIVE_OUTPUT_DIRECTORY,
    OUTPUT_VARIABLE,
    STAGING_DIRECTORY,
    find_study_root,
    get_output_root,
    list_result_directories,
)
from collectorlab.study.tables import format_markdown_table

_PAPERMILL_PARAMETERS = ("PAPERMILL_INPUT_PATH", "PAPERMILL_OUTPUT_PATH")
_VERDICTS = {True: "supported", False: "refuted", None: "undetermined"}
_STORED_DIGITS = 5


class _Settings(NamedTuple):
    """Validated parameters, their unconverted values, and those that differ from params.yaml."""

    shared: SharedParameters
    params: Schema
    raw_values: dict[str, Any]
    changed: dict[str, Any]


def _resolve_settings(chapter: str, variables: dict[str, Any], interactive: bool) -> _Settings:
    """Validate a notebook's parameters, and replace each of `variables` by its converted value."""
    defaults = read_chapter_parameters(chapter)
    names = [*defaults, *(read_assignments(chapter) or {}), *get_schema_fields(chapter)]
    injected = [] if interactive else _validate_injected_names(chapter, variables, names)
    values = defaults | {name: variables[name] for name in names if name in variables}
    chapter_values = {key: value for key, value in values.items() if key not in SHARED_KEYS}
    shared = validate_document(
        SharedParameters, {key: values[key] for key in SHARED_KEYS}, "The parameters"
    )
    params = _validate_parameters(chapter, chapter_values)
    bound_keys = [key for key in get_schema_fields(chapter) if key in variables]
    variables.update({key: getattr(params, key) for key in bound_keys})
    serialized = {key: _to_yaml_value(values[key]) for key in defaults}
    changed = {
        key: value for key, value in serialized.items() if value != _to_yaml_value(defaults[key])
    }
    if not interactive and (stale := [key for key in changed if key not in injected]):
        logging.getLogger(__name__).warning(
            "This run takes %s from the notebook, where params.yaml has another value. "
            "`collectorlab study run %s` would take that.",
            ", ".join(stale),
            chapter,
        )
    return _Settings(
        shared,
        params,
        chapter_values | {key: value for key, value in serialized.items() if key in bound_keys},
        changed,
    )


def _to_yaml_value(value: Any) -> Any:
    """Return `value` in its params.yaml form, with a date as 20170519."""
    if isinstance(value, list | tuple):
        return [_to_yaml_value(item) for item in value]
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if hasattr(value, "strftime"):
        return int(value.strftime("%Y%m%d"))
    return value.tolist() if hasattr(value, "tolist") else value


def _validate_injected_names(
    chapter: str, variables: dict[str, Any], names: list[str]
) -> list[str]:
    """Return the names that papermill injected, and reject unknown ones: papermill only warns."""
    injected, assigned = get_injected_names(variables)
    for name in injected:
        if name not in (*names, *assigned, *_PAPERMILL_PARAMETERS):
            raise InputError(
                f"{chapter} has no parameter {name!r}. {format_suggestion(name, names)}"
            )
    return injected


def _validate_parameters(chapter: str, values: dict[str, Any]) -> Schema:
    """Return `values` as attributes. Only those in the chapter's schema are validated."""
    schema_values = {
        key: value for key, value in values.items() if key in get_schema_fields(chapter)
    }
    extra_values = {key: value for key, value in values.items() if key not in schema_values}
    schema = get_schema(chapter)
    return validate_document(schema, schema_values, f"The parameters of {chapter}").model_copy(
        update=extra_values
    )


def _format_interactive_notice(chapter: str, changed: dict[str, Any], output_directory: str) -> str:
    """Return Markdown that names the output directory and how to persist `changed` values."""
    opening = (
        f"**You are exploring.** Results go to `{output_directory}`, "
        "and the study's own stay as they are."
    )
    steps = f"save this notebook, and run `collectorlab study keep {chapter}` and `dvc repro`."
    if not changed:
        return f"{opening} To keep a changed parameter, {steps}"

    def format_line(key: str) -> str:
        return f"{key}: {json.dumps(changed[key], ensure_ascii=False, default=str)}"

    section_lines = [f"  {format_line(key)}" for key in changed if key not in SHARED_KEYS]
    lines = [format_line(key) for key in changed if key in SHARED_KEYS] + (
        [f"{chapter}:", *section_lines] if section_lines else []
    )
    return (
        f"{opening} These values differ from those in `params.yaml`. To keep them, {steps}\n\n"
        + "\n".join(f"    {text}" for text in lines)
    )


class _PendingText(NamedTuple):
    """A field of a stored entry that awaits a labelled paragraph, and the note to append."""

    entry: dict[str, str]
    field: str
    note: str = ""


def _display_markdown(text: str, **role: str) -> None:
    display({"text/markdown": text}, metadata={"collectorlab": role} if role else None, raw=True)


def _display_anchor(anchor: str) -> None:
    """Display the target of links to `#anchor`. It precedes its output, which scrolls into view."""
    _display_markdown(f'<a id="{escape(anchor)}"></a>', role="anchor")


def _format_captioned_table(rows: pd.DataFrame, caption: str, digits: int) -> str:
    caption_markdown = f"*{escape_markdown(caption)}*\n\n" if caption else ""
    return caption_markdown + format_markdown_table(rows, digits)


def _format_figure_numbers(number_list: str) -> str:
    numbers = [int(number) for number in number_list.split(", ")]
    if len(numbers) > 2 and numbers[-1] - numbers[0] == len(numbers) - 1:
        return f"Figures {numbers[0]} to {numbers[-1]}"
    return f"Figures {number_list}" if len(numbers) > 1 else f"Figure {number_list}"


class Chapter:
    """Validate the parameters in a notebook's `variables`, and display and store its results.

    An omitted caption or evidence is taken from the Markdown paragraph labelled `fig-NAME`,
    `tab-NAME` or `verdict-CLAIM`.
    """

    def __init__(self, name: str, variables: dict[str, Any]) -> None:
        if interactive := is_interactive():
            install_input_error_handler()
            # After an error, ipykernel still runs those cells of "Run All" that reach it late.
            # Without the previous chapter they fail, and cannot show its results as current.
            for key in [key for key, value in variables.items() if isinstance(value, Chapter)]:
                del variables[key]
        settings = _resolve_settings(name, variables, interactive)
        self.shared = settings.shared
        self.params: Any = settings.params
        self.name, self._credit = name, ""
        self._variables, self._has_skipped_steps = variables, False
        output_directory = get_output_root(interactive)
        self._output_root = output_directory
        self._table_directory = output_directory / "data/processed" / name
        self._figure_directory = output_directory / "figures" / name
        self._figures: dict[str, dict[str, str]] = {}
        self._findings: dict[str, dict[str, str]] = {}
        self._metrics: dict[str, Any] = {}
        self._paragraphs = read_labelled_paragraphs(name)
        self._pending_texts: dict[str, _PendingText] = {}
        self._figure_directory.mkdir(parents=True, exist_ok=True)
        (self._table_directory / "findings.csv").unlink(missing_ok=True)
        self._write_figure_list()
        self.record()
        set_expression_evaluator(
            lambda text: evaluate_expression(text, variables, self._has_skipped_steps)
        )
        set_post_cell_callback(self._resolve_pending_texts)
        if interactive:
            output_name = os.environ.get(OUTPUT_VARIABLE) or INTERACTIVE_OUTPUT_DIRECTORY
            _display_markdown(_format_interactive_notice(name, settings.changed, output_name))
        elif summary := ", ".join(f"{key} = {value}" for key, value in settings.raw_values.items()):
            _display_markdown(escape_markdown(f"Parameters: {summary}."), role="parameters")

    def path(self, name: str | None) -> Path | None:
        """Resolve the path `name` against the study's root. Returns None for an empty `name`.

        A path among the chapter's own results resolves against this run's output root.
        """
        if not name:
            return None
        is_result = any(map(Path(name).is_relative_to, list_result_directories(self.name)))
        return (self._output_root if is_result else find_study_root()) / name

    def read_published(self, name: str) -> pd.DataFrame:
        """Return the table `name` of data/raw/published."""
        return read_published_table(name)

    def read_metrics(self, chapter: str) -> dict[str, Any]:
        """Return the metrics that `chapter` stored, preferring those in this run's output root."""
        parent = self._output_root.parent
        swap_root = parent.parent if parent.name == STAGING_DIRECTORY else self._output_root
        for root in (self._output_root, swap_root, find_study_root()):
            if (path := root / "data/processed" / chapter / "metrics.json").is_file():
                return dict(json.loads(path.read_text("utf-8")))
        raise NotEnoughData(f"The chapter {chapter} has stored no metrics. Run it first.")

    def log(self) -> Log:
        """Return the rig's clean log, and display its credit line."""
        log = load_clean_log(self.shared.rig)
        credit = f" ({log.rig.credit})" if log.rig.credit else ""
        self._credit = f"Data: {log.rig.name}{credit}."
        daytime_dates = log.days[log.table["solar_zenith"].to_numpy() < 90]
        start, end = (daytime_dates if len(daytime_dates) else log.days)[[0, -1]]
        credit_line = f"Data: {log.rig.name}{credit}, {start:%Y-%m-%d} to {end:%Y-%m-%d}."
        _display_markdown(escape_markdown(credit_line), role="credit")
        return log

    def say(self, *sentences: str) -> None:
        """Show plain text."""
        if text := " ".join(filter(None, sentences)):
            _display_markdown(escape_markdown(text))

    def headline(self, *sentences: str) -> None:
        """Show a main finding, in bold."""
        _display_markdown(f"**{escape_markdown(' '.join(sentences))}**", role="headline")

    def record(self, **metrics: Any) -> None:
        """Store `metrics` in the chapter's metrics.json."""
        self._metrics |= metrics
        text = serialize_json(self._metrics, _STORED_DIGITS)
        write_text_atomically(self._table_directory / "metrics.json", text)

    def table(
        self,
        name: str,
        rows: pd.DataFrame,
        caption: str = "",
        most: int = 16,
        digits: int = 3,
        store: bool = True,
    ) -> None:
        """Display a table. If `store`, also write it as CSV and display at most `most` rows."""
        rows = rows.reset_index(drop=not any(rows.index.names))
        all_rows = rows
        if store:
            self.store(name, rows)
            if len(rows) > most:
                caption += f" The first {most} of {len(rows):,} rows."
            rows = rows.head(most)
        _display_anchor(f"tab-{name}")
        _display_markdown(
            text := _format_captioned_table(rows, caption, digits), role="table", name=name
        )
        capture_table(all_rows, digits, text, name)

    def store(self, name: str, rows: pd.DataFrame, digits: int = _STORED_DIGITS) -> None:
        """Store a table without showing it."""
        unregister_inputs(self._table_directory)  # A cell may have read the earlier version.
        write_csv_table(rows, self._table_directory / f"{name}.csv", digits)

    def figure(
        self, name: str, figure: Figure, caption: str = "", source: str = "", logged: bool = True
    ) -> None:
        """Store and display a figure.

        `source` cites the published figures that it replicates, as in `Ohio 3, 7`. If `logged`, the
        caption credits the log's owner.
        """
        in_markdown = not caption
        if is_blank(figure):  # Stated in the caption, since nbval does not compare images.
            caption += " The figure is empty, since no data was left to draw."
        caption = f"{caption} {self._credit if logged else ''}".strip()
        png, metadata = self._save_figure(name, apply_thesis_style(figure))
        capture_figure(figure, png, name)
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close(figure)  # It would else be shown again at the end of its cell.
        citations = re.findall(r"([A-Z][A-Za-z ]+) ([\d, ]+)", source)
        sources = "; ".join(
            f"{study} Figure {number}"
            for study, numbers in citations
            for number in numbers.split(", ")
        )
        file = f"figures/{self.name}/{name}.png"
        self._figures[name] = {"file": file, "caption": caption, "source_figure": sources}
        if in_markdown:
            self._pending_texts[f"fig-{name}"] = _PendingText(
                self._figures[name], "caption", caption
            )
        self._write_figure_list()
        metadata.setdefault("collectorlab", {})["name"] = name
        if logged and self._credit:
            metadata["collectorlab"]["credit"] = escape_markdown(self._credit)
        _display_anchor(f"fig-{name}")
        display({"image/png": b64encode(png).decode()}, metadata=metadata, raw=True)
        # The thesis credits the log once per chapter, so "After" alone would imply the source's
        # data.
        ending = ", but not on its data." if logged and self._credit else "."
        attribution = "".join(
            f" After {study} {_format_figure_numbers(numbers)}{ending}"
            for study, numbers in citations
        )
        if caption_markdown := escape_markdown(caption + attribution):
            _display_markdown(f"*{caption_markdown}*", role="caption")

    def _save_figure(self, name: str, figure: Figure) -> tuple[bytes, dict[str, Any]]:
        """Store a figure. Return its PNG, and metadata with the vector form for the PDF report."""
        files = {"png": render_png(figure)}
        stored_suffixes = {"png", self.shared.figure_format}
        as_vector = is_report_run() and is_vector_suitable(figure)
        with freeze_layout(figure):
            for suffix in (stored_suffixes | {"pdf"} if as_vector else stored_suffixes) - {"png"}:
                files[suffix] = render_figure(figure, suffix)
        for suffix in stored_suffixes:
            with replace_atomically(self._figure_directory / f"{name}.{suffix}") as temporary_path:
                temporary_path.write_bytes(files[suffix])
        metadata: dict[str, Any] = {"image/png": {"width": PRINT_WIDTH_PIXELS // 2}}
        if as_vector:
            metadata["collectorlab"] = {PDF_MIME_TYPE: b64encode(files["pdf"]).decode()}
        return files["png"], metadata

    def judge(self, claim: str, holds: Any, evidence: str = "") -> None:
        """Store the verdict on the published conclusion with the id `claim`.

        `holds` is True for supported, False for refuted and None for undetermined.
        """
        verdict = _VERDICTS[None if holds is None else bool(holds)]
        claims = read_published_table("conclusions").set_index("id")["claim"]
        if claim not in claims:
            raise InputError(
                f"data/raw/published/conclusions has no claim with the id {claim!r}. "
                + format_suggestion(claim, list(claims.index))
            )
        claim_text = claims[claim]
        self._findings[claim] = {
            "id": claim,
            "claim": claim_text,
            "verdict": verdict,
            "evidence": evidence,
        }
        self._pending_texts.pop(f"verdict-{claim}", None)
        if not evidence:
            self._pending_texts[f"verdict-{claim}"] = _PendingText(
                self._findings[claim], "evidence"
            )
        self._write_findings()

    def _resolve_pending_texts(self) -> None:
        """Store each pending caption and evidence text whose expressions can now be evaluated."""
        pending_count = len(self._pending_texts)
        for label, pending in list(self._pending_texts.items()):
            with suppress(InputError):  # A later cell may yet define a name.
                text = self._paragraphs.get(label, "")
                if text := strip_markdown(
                    render_expressions(text, self._variables, self._has_skipped_steps)
                ):
                    pending.entry[pending.field] = f"{text} {pending.note}".strip()
                    del self._pending_texts[label]
        if len(self._pending_texts) < pending_count:
            self._write_findings()
            self._write_figure_list()

    @contextmanager
    def if_possible(self) -> Iterator[None]:
        """Run a block. On `NotEnoughData`, display the reason and continue."""
        try:
            yield
        except NotEnoughData as reason:
            self._has_skipped_steps = True
            self.say("This step is left out.", str(reason).replace("`", ""))

    # Both lists are rewritten on each change, since `NotEnoughData` can end the chapter at any
    # cell.
    def _write_findings(self) -> None:
        columns = ["id", "claim", "verdict", "evidence"]
        if self._findings:
            self.store("findings", pd.DataFrame(list(self._findings.values()), columns=columns))

    def _write_figure_list(self) -> None:
        columns = ["file", "caption", "source_figure"]
        self.store("figures", pd.DataFrame(list(self._figures.values()), columns=columns))
