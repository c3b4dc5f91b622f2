"""Execute a chapter's notebook with papermill, and store its outputs."""

import logging
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import DeadKernelError
from papermill.clientwrap import PapermillNotebookClient
from papermill.engines import Engine, papermill_engines

from collectorlab.errors import InputError
from collectorlab.io.files import serialize_json, write_text_atomically
from collectorlab.io.yaml import read_yaml
from collectorlab.study.attachments import extract_images
from collectorlab.study.cells import (
    exclude_tagged_cells,
    parse_assignments,
    read_notebook,
    write_parameter_values,
)
from collectorlab.study.inline_text import escape_markdown, find_expressions
from collectorlab.study.outputs import (
    build_kernel_setup_code,
    render_markdown_cell,
    replace_images_with_previews,
    store_figures,
)
from collectorlab.study.parameters import SHARED_KEYS, read_parameters, resolve_overrides
from collectorlab.study.paths import (
    OUTPUT_VARIABLE,
    find_study_root,
    get_notebook_name,
    list_chapters,
)
from collectorlab.study.pipeline import track_local_modules
from collectorlab.study.staging import stage_results

_ENGINE_NAME = "collectorlab"
_MEMORY_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+(?=>)")
_ANSI_COLOR = re.compile(r"\x1b\[[0-9;]*m")


class _InlineExpressionClient(PapermillNotebookClient):
    """Evaluate Markdown's `{eval}` roles, and store the results in the cell's metadata."""

    def execute_cell(self, cell: Any, cell_index: int, *arguments: Any, **options: Any) -> Any:
        if cell.cell_type != "markdown":
            logging.getLogger(__name__).debug("Cell %d of %d", cell_index + 1, len(self.nb.cells))
            return super().execute_cell(cell, cell_index, *arguments, **options)
        cell.metadata.pop("user_expressions", None)
        if requested := {
            str(index): expression for index, expression in enumerate(find_expressions(cell.source))
        }:
            request = self.kc.execute(
                "", silent=True, user_expressions=requested, allow_stdin=False
            )
            results = self.wait_for_reply(request)["content"]["user_expressions"]
            cell.metadata["user_expressions"] = [
                {"expression": expression, "result": results[key]}
                for key, expression in requested.items()
            ]
        return cell


class _InlineExpressionEngine(Engine):
    @classmethod
    def execute_managed_notebook(cls, nb_man: Any, kernel_name: str, **options: Any) -> Any:
        # Without kernel directories, `python3` is this interpreter and no other installed kernel.
        manager = AsyncKernelManager(
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), transport_encryption="auto"
        )
        client = _InlineExpressionClient(
            nb_man,
            km=manager,
            kernel_name=kernel_name,
            coalesce_streams=True,
            shutdown_kernel="immediate",
            extra_arguments=[f"--IPKernelApp.exec_lines={options['setup_code']}"],
        )
        notebooks = find_study_root() / "notebooks"
        return client.execute(cleanup_kc=True, cwd=notebooks, env=options["environment"])


papermill_engines.register(_ENGINE_NAME, _InlineExpressionEngine)


def _truncate_at_error(notebook: nbformat.NotebookNode, reason: str) -> nbformat.NotebookNode:
    """Drop the cells after the failed one, and replace its traceback with `reason`."""
    text = f"The rest of this chapter is left out. {reason.replace('`', '')}"
    logging.getLogger(__name__).warning("%s", text.rstrip("."))
    remaining_cells = exclude_tagged_cells(notebook, "papermill-error-cell-tag")
    failed_index = next(
        index
        for index, cell in enumerate(remaining_cells)
        if cell.metadata["papermill"]["exception"]
    )
    notebook.cells = remaining_cells[: failed_index + 1]
    statement = nbformat.v4.new_output("display_data", {"text/markdown": escape_markdown(text)})
    remaining_cells[failed_index].outputs[-1] = statement
    return notebook


def _format_cell_error(file: str, error: papermill.PapermillExecutionError) -> str:
    """Return a cell's Python error, with the line that raised it."""
    traceback = _ANSI_COLOR.sub("", "\n".join(error.traceback))
    lines = error.source.splitlines()
    location = f"in the cell that begins `{error.source.strip().splitlines()[0]}`"
    frame = re.search(rf"Cell In ?\[{error.exec_count}\], line (\d+)", traceback)
    if frame and 1 < int(frame[1]) <= len(lines):
        location += f", at line {frame[1]}, `{lines[int(frame[1]) - 1].strip()}`"
    return (
        f"notebooks/{file} stopped {location}:\n{error.ename}: {error.evalue}\n"
        "Correct the cell or its parameters. Run the notebook in Jupyter for the full traceback."
    )


@contextmanager
def _suppress_papermill_log() -> Iterator[None]:
    """Suppress papermill's log: it reports valid parameters that it cannot parse as unknown."""
    logger = logging.getLogger("papermill")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def _run_papermill(
    chapter: str, values: dict[str, Any], setup_code: str, environment: dict[str, str]
) -> nbformat.NotebookNode:
    """Execute a chapter with `values` injected, in a new kernel that first runs `setup_code`."""
    file, notebooks = get_notebook_name(chapter), find_study_root() / "notebooks"
    with TemporaryDirectory() as directory, _suppress_papermill_log():
        try:
            executed = papermill.execute_notebook(
                notebooks / file,
                Path(directory) / file,
                values,
                engine_name=_ENGINE_NAME,
                kernel_name="python3",
                language="python",
                setup_code=setup_code,
                environment=environment,
                progress_bar=False,
                request_save_on_cell_execute=False,
            )
        except papermill.PapermillExecutionError as error:
            if error.ename == "NotEnoughData":
                return _truncate_at_error(nbformat.read(Path(directory) / file, 4), error.evalue)
            if error.ename == "InputError":
                raise InputError(f"{chapter}: {error.evalue}") from None
            raise InputError(_format_cell_error(file, error)) from error
        except DeadKernelError:
            raise InputError(
                f"The kernel died while running notebooks/{file}, perhaps for lack of memory. Run "
                "the notebook in Jupyter to find the cell."
            ) from None
    for cell in executed.cells:
        if cell.metadata["papermill"]["exception"]:  # papermill counts `sys.exit(0)` as success.
            raise InputError(
                f"notebooks/{file} exited before its end, in the cell that begins "
                f"`{cell.source.strip().splitlines()[0]}`. Remove `sys.exit`. To end a chapter "
                "early with its results so far, raise `collectorlab.NotEnoughData`."
            )
    return executed


def _serialize_deterministically(notebook: nbformat.NotebookNode) -> str:
    """Serialize `notebook` without timestamps, random ids, versions and memory addresses."""
    notebook.cells = exclude_tagged_cells(notebook, "injected-parameters")
    execution_count = 0
    for index, cell in enumerate(notebook.cells):
        cell.id = f"cell-{index}"
        retained_keys = ("tags", "user_expressions")
        cell.metadata = {key: cell.metadata[key] for key in retained_keys if cell.metadata.get(key)}
        if cell.cell_type == "code":
            execution_count += 1
            cell.execution_count = execution_count
            for output in cell.outputs:
                if "execution_count" in output:
                    output.execution_count = execution_count
                if text := output.get("data", {}).get("text/plain"):
                    output.data["text/plain"] = _MEMORY_ADDRESS.sub("", text)
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    notebook.metadata = {"kernelspec": kernel, "language_info": {"name": "python"}}
    return nbformat.writes(notebook) + "\n"


def execute_chapter(
    chapter: str,
    overrides: Mapping[str, Any] | None = None,
    output: Path | None = None,
    environment: Mapping[str, str] | None = None,
) -> nbformat.NotebookNode:
    """Execute a chapter with params.yaml and `overrides`, writing its results under `output`."""
    variables = os.environ | dict(environment or {})
    if output:
        variables[OUTPUT_VARIABLE] = str(output.resolve())
    file = get_notebook_name(chapter)
    assignments = parse_assignments(read_notebook(file), f"notebooks/{file}")
    content = read_parameters()
    overrides = dict(overrides or {})
    values = resolve_overrides(chapter, assignments, content, overrides) | overrides
    setup_code = build_kernel_setup_code((content | overrides)["figure_format"])
    executed = _run_papermill(chapter, values, setup_code, variables)
    for cell in (cell for cell in executed.cells if cell.cell_type == "markdown"):
        try:
            extract_images(render_markdown_cell(cell), cell.get("attachments", {}))
        except InputError as error:
            raise InputError(f"notebooks/{file}: {error}. Correct its cell.") from None
    return executed


def run_chapter(chapter: str) -> None:
    """Execute a chapter, and store its results and, under reports/, its executed notebook."""
    if not (find_study_root() / "notebooks").is_dir():
        raise InputError("The study has no directory `notebooks`. Restore it.")
    file = get_notebook_name(chapter)
    logging.getLogger(__name__).info("Running notebooks/%s", file)
    with stage_results(chapter) as output_root:
        track_local_modules(chapter)
        # dvc.yaml names these files, and a plain notebook writes neither.
        tables = output_root / "data/processed" / chapter
        write_text_atomically(tables / "metrics.json", serialize_json({}))
        write_text_atomically(tables / "findings.csv", "id,claim,verdict,evidence\n")
        executed = execute_chapter(chapter, output=output_root)
        shared = read_yaml(find_study_root() / "params.yaml")[0]
        store_figures(executed, chapter, shared["figure_format"], output_root)
        write_text_atomically(output_root / file, _serialize_deterministically(executed))


def _read_cell_sources(path: Path) -> list[str]:
    return [cell.source for cell in nbformat.read(path, 4).cells]


def accept_outputs() -> None:
    """Copy the last run's parameter values and outputs into notebooks/, as nbval's baseline."""
    files = {chapter: get_notebook_name(chapter) for chapter in list_chapters()}
    stored, executed = find_study_root() / "notebooks", find_study_root() / "reports"
    for file in files.values():
        if not (executed / file).is_file() or _read_cell_sources(
            executed / file
        ) != _read_cell_sources(stored / file):
            raise InputError(f"{file} was edited or has not run to its end. Run the study first.")
    content = read_parameters()
    for chapter, file in files.items():
        notebook = nbformat.read(executed / file, 4)
        shared = {key: content[key] for key in SHARED_KEYS}
        write_parameter_values(notebook, shared | (content.get(chapter) or {}))
        write_text_atomically(executed / file, nbformat.writes(notebook) + "\n")
        replace_images_with_previews(notebook)
        write_text_atomically(stored / file, nbformat.writes(notebook) + "\n")
