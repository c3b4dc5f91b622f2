"""Parse a notebook's outputs, and capture figures and tables inside its kernel.

A captured result is stored under a hash of its displayed form, by which the export finds it.
"""

import json
import os
import pickle
import re
from base64 import b64decode, b64encode
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

from collectorlab.io.files import replace_atomically, write_csv_table
from collectorlab.study.attachments import IMAGE_MARKER, extract_images
from collectorlab.study.inline_text import split_labelled_paragraphs, substitute_results

_EXPORT_VARIABLE = "COLLECTORLAB_EXPORT"
# In the order in which the report prefers them.
_IMAGE_SUFFIXES = {"image/png": "png", "image/jpeg": "jpg", "image/svg+xml": "svg"}
PDF_MIME_TYPE = "application/pdf"
SUFFIXES_BY_MIME_TYPE = _IMAGE_SUFFIXES | {PDF_MIME_TYPE: "pdf"}
_REPORT_RUN_VARIABLE = "COLLECTORLAB_BOUND"  # Set in a kernel whose outputs enter the report.
# The repr of an object without useful content, such as a Matplotlib line or label.
_DEFAULT_REPR = re.compile(r"<[\w.]+[ :][^<>]*>|^\[?Text\(")
# A notebook, a cell or an output, as nbformat or a plain JSON reader gives it.
NotebookNode = dict[str, Any]


def build_capture_environment(
    directory: Path, style: Any, suffix: str, names: list[str]
) -> dict[str, str]:
    """Return the environment variables that make a kernel capture its results in `directory`."""
    export_request = {
        "folder": str(directory),
        "style": asdict(style),
        "suffix": suffix,
        "names": names,
    }
    return {_EXPORT_VARIABLE: json.dumps(export_request)}


def _get_capture_path(directory: str | Path, key: bytes) -> Path:
    return Path(directory, sha256(key).hexdigest())


def capture_figure(figure: Any, png: bytes, name: str = "") -> None:
    """During an export, store the redrawn `figure` and its text collisions, keyed by `png`."""
    if _EXPORT_VARIABLE not in os.environ:
        return
    from collectorlab.plotting.export import export_figure
    from collectorlab.plotting.layout import ExportStyle

    export_request = json.loads(os.environ[_EXPORT_VARIABLE])
    file = _get_capture_path(export_request["folder"], png)
    if not file.exists() and (
        not name or not export_request["names"] or name in export_request["names"]
    ):
        file.write_bytes(
            pickle.dumps(
                export_figure(
                    figure, ExportStyle(**export_request["style"]), export_request["suffix"]
                )
            )
        )


def capture_table(rows: Any, digits: int, markdown: str, name: str = "") -> None:
    """During an export, store all `rows`, of which `markdown` may show only the first."""
    if _EXPORT_VARIABLE in os.environ:
        directory = json.loads(os.environ[_EXPORT_VARIABLE])["folder"]
        _get_capture_path(directory, get_table_key(markdown, name)).write_bytes(
            pickle.dumps((rows, digits))
        )


def get_table_key(markdown: str, name: str) -> bytes:
    return (name + markdown.rpartition("\n\n")[2]).encode()


def load_capture(directory: Path, key: bytes) -> Any:
    """Return the result captured under `key`, or None."""
    file = _get_capture_path(directory, key)
    return pickle.loads(file.read_bytes()) if file.is_file() else None


@dataclass
class DisplayItem:
    """Displayed text with its role, or an image in one or more formats."""

    role: str
    text: str = ""
    formats: dict[str, bytes] = field(default_factory=dict)
    caption: str | None = None  # None for a figure that a cell displays plainly.
    name: str = ""  # The name passed to `Chapter.figure` or `Chapter.table`.
    credit: str = ""  # The caption's sentence that credits the data.


def _join_lines(multiline: str | list[str]) -> str:
    return "".join(multiline)


def _decode_image(content: dict[str, str]) -> DisplayItem:
    formats = {
        mime_type: content[mime_type].encode()
        if mime_type == "image/svg+xml"
        else b64decode(content[mime_type])
        for mime_type in SUFFIXES_BY_MIME_TYPE
        if mime_type in content
    }
    return DisplayItem("picture", formats=formats)


def _parse_output(output: NotebookNode) -> DisplayItem | None:
    """Return the richest representation of `output`, or None for stderr and default reprs."""
    if output["output_type"] == "stream":
        return (
            DisplayItem("printed", _join_lines(output["text"]))
            if output["name"] == "stdout"
            else None
        )
    data, metadata = output.get("data", {}), output.get("metadata", {}).get("collectorlab", {})
    if metadata.get("role") == "anchor":  # The report has its own anchors.
        return None
    content = {
        mime_type: _join_lines(data[mime_type])
        for mime_type in data
        if not mime_type.endswith("json")
    }
    if any(mime_type in content for mime_type in _IMAGE_SUFFIXES):
        image = _decode_image(metadata | content)
        if "name" not in metadata:
            return image
        return replace(image, name=metadata["name"], caption="", credit=metadata.get("credit", ""))
    if "text/markdown" in content:
        return DisplayItem(
            metadata.get("role", "prose"), content["text/markdown"], name=metadata.get("name", "")
        )
    for mime_type, role in (("text/html", "html"), ("text/latex", "latex")):
        if mime_type in content:
            return DisplayItem(role, content[mime_type])
    if "text/plain" in content and not _DEFAULT_REPR.search(content["text/plain"]):
        return DisplayItem("value", content["text/plain"])
    return None


def _parse_cell_outputs(cell: NotebookNode) -> list[DisplayItem]:
    items: list[DisplayItem] = []
    for item in filter(None, map(_parse_output, cell.get("outputs", []))):
        if item.role == "caption" and items and items[-1].role == "picture":
            items[-1].caption = item.text
        # A cell that ends with a pyplot figure's name displays it twice.
        elif item.role != "picture" or item not in items:
            items.append(item)
    if any(item.role == "picture" for item in items):
        # The value of a cell that draws is what its last call returned, such as an axis's limits.
        return [item for item in items if item.role != "value"]
    return items


def iter_display_items(
    notebook: NotebookNode, marks: Mapping[str, str] | None = None
) -> Iterator[DisplayItem]:
    """Yield a notebook's displayed items in order, with inline values and captions substituted.

    `marks` maps a paragraph's label to Markdown that is appended to it.
    """
    items: list[DisplayItem] = []
    captions: dict[str, str] = {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "markdown":
            items += _parse_markdown_items(cell, captions, marks or {})
        items += _parse_cell_outputs(cell)
    return (_attach_caption(item, captions) for item in items)


def render_markdown_cell(cell: NotebookNode) -> str:
    """Return a Markdown cell with the stored results of its expressions."""
    stored = cell.get("metadata", {}).get("user_expressions", [])
    results = {entry["expression"]: _parse_expression_result(entry["result"]) for entry in stored}
    return substitute_results(_join_lines(cell["source"]), results)


def _parse_expression_result(stored: NotebookNode) -> str | Exception:
    if stored["status"] != "ok":
        return Exception(f"{stored['ename']}: {stored['evalue']}")
    text = _join_lines(stored["data"].get("text/plain", ""))
    is_repr = stored.get("metadata", {}).get("strip-quotes", True)  # Without a `Chapter`.
    return re.sub(r"^(['\"])(.*)\1$", r"\2", text) if is_repr else text


def _parse_markdown_items(
    cell: NotebookNode, captions: dict[str, str], marks: Mapping[str, str]
) -> list[DisplayItem]:
    """Return a cell's prose, answer and pasted images, and move its captions to `captions`."""
    items: list[DisplayItem] = []
    markdown, images = extract_images(render_markdown_cell(cell), cell.get("attachments", {}))
    for label, marked_text in split_labelled_paragraphs(markdown):
        text = IMAGE_MARKER.sub("", marked_text)
        kind, role = label.partition("-")[0], "answer" if label == "answer" else "prose"
        if kind in ("fig", "tab"):
            captions[label] = f"{captions.get(label, '')} {text}"
            continue
        if label in marks:
            text = f"{text.rstrip()}\n{marks[label]}"
        if label and kind not in ("verdict", "answer"):
            text = f"({label})=\n{text}"
        if items and items[-1].role == role:
            items[-1].text += f"\n\n{text}"
        elif text.strip():
            items.append(DisplayItem(role, text))
        for formats, caption in (images[int(index)] for index in IMAGE_MARKER.findall(marked_text)):
            items.append(DisplayItem("picture", formats=formats, caption=f"*{caption}*"))
    return items


def _attach_caption(item: DisplayItem, captions: dict[str, str]) -> DisplayItem:
    """Prepend the labelled Markdown caption to the italic notes that `Chapter` displayed."""

    def join_caption(label: str, notes: str) -> str:
        text = f"{captions.get(label, '')} {notes[1:-1]}"
        return f"*{text.strip()}*"

    if item.role == "table":
        notes, _, rows = item.text.rpartition("\n\n")
        return replace(item, text=f"{join_caption(f'tab-{item.name}', notes)}\n\n{rows}")
    if item.role == "picture" and item.name:
        return replace(item, caption=join_caption(f"fig-{item.name}", item.caption or ""))
    return item


def build_kernel_setup_code(figure_format: str) -> str:
    """Return the code with which a chapter's kernel calls `prepare_kernel`."""
    return f"__import__('importlib').import_module({__name__!r}).prepare_kernel({figure_format!r})"


def is_report_run() -> bool:
    """Return whether this kernel runs for the report, which needs figures in vector form."""
    return _REPORT_RUN_VARIABLE in os.environ


def prepare_kernel(figure_format: str) -> None:
    """Register display formatters for figures, in `figure_format` too, and for Series.

    The types are registered by name, so a chapter imports only the libraries that it uses.
    """
    from IPython.core.getipython import get_ipython

    def format_figure(figure: Any) -> dict[str, str]:
        from matplotlib.figure import Figure

        from collectorlab.rendering.images import is_vector_suitable, render_cropped

        # pyplot's formatter would replace this PNG with one at screen resolution.
        shell.display_formatter.formatters["image/png"].pop(Figure, None)
        suffixes = {"png", figure_format, *(["pdf"] if is_vector_suitable(figure) else [])}
        files = render_cropped(figure, sorted(suffixes))
        capture_figure(figure, files["png"])
        return {
            mime_type: files[suffix].decode()
            if suffix == "svg"
            else b64encode(files[suffix]).decode()
            for mime_type, suffix in SUFFIXES_BY_MIME_TYPE.items()
            if suffix in files
        }

    def format_series(series: Any) -> dict[str, str]:
        name = "" if series.name is None else series.name
        return {"text/html": series.to_frame(name)._repr_html_()}

    os.environ[_REPORT_RUN_VARIABLE] = "1"
    shell: Any = get_ipython()
    formatter = shell.display_formatter.mimebundle_formatter
    formatter.for_type_by_name("matplotlib.figure", "Figure", format_figure)
    formatter.for_type_by_name("pandas", "Series", format_series)


def store_figures(notebook: NotebookNode, chapter: str, figure_format: str, root: Path) -> None:
    """Write each plainly displayed figure to figures/CHAPTER, and list it in figures.csv.

    A file takes the figure's number within the chapter, as the report counts. The notebook then
    displays only a figure's PNG, as nbval's kernel does, and carries its PDF as metadata.
    """
    directory = root / "figures" / chapter
    directory.mkdir(parents=True, exist_ok=True)
    for stale in directory.glob("displayed_[0-9]*.*"):
        stale.unlink()
    images = [item for item in iter_display_items(notebook) if item.role == "picture"]
    captions = {}
    for number, image in enumerate(images, start=1):
        if image.caption is not None:
            continue
        displayed_suffix = SUFFIXES_BY_MIME_TYPE[next(iter(image.formats))]
        for mime_type, content in image.formats.items():
            if SUFFIXES_BY_MIME_TYPE[mime_type] in (displayed_suffix, figure_format):
                with replace_atomically(
                    directory / f"displayed_{number}.{SUFFIXES_BY_MIME_TYPE[mime_type]}"
                ) as temporary_path:
                    temporary_path.write_bytes(content)
        file = f"figures/{chapter}/displayed_{number}.{displayed_suffix}"
        captions[file] = f"Figure {number} of the chapter {chapter}."
    _update_figure_list(root, chapter, captions)
    for output in _find_png_outputs(notebook):
        output["data"].pop("image/svg+xml", None)
        if vector := output["data"].pop(PDF_MIME_TYPE, None):
            output["metadata"]["collectorlab"] = {PDF_MIME_TYPE: vector}


def _find_png_outputs(notebook: NotebookNode) -> list[NotebookNode]:
    outputs = (output for cell in notebook["cells"] for output in cell.get("outputs", []))
    return [output for output in outputs if "image/png" in output.get("data", {})]


def replace_images_with_previews(notebook: NotebookNode) -> None:
    """Replace each figure with a low-resolution preview, to keep the notebook small in git."""
    from collectorlab.rendering.images import downsample_png

    for output in _find_png_outputs(notebook):
        output["metadata"].get("collectorlab", {}).pop(PDF_MIME_TYPE, None)
        preview_png = downsample_png(b64decode(output["data"]["image/png"]))
        output["data"]["image/png"] = b64encode(preview_png).decode()


def _update_figure_list(root: Path, chapter: str, captions: dict[str, str]) -> None:
    """Replace the `displayed_N` rows of the chapter's figures.csv with `captions`."""
    path = root / "data/processed" / chapter / "figures.csv"
    if not captions and path.is_file() and b"/displayed_" not in path.read_bytes():
        return  # Nothing would change, and pandas is slow to import.

    import pandas as pd

    rows = []
    if path.is_file():
        figure_list = pd.read_csv(path, dtype=str, keep_default_na=False)
        rows = figure_list[~figure_list["file"].str.contains(r"/displayed_\d")].to_dict("records")
    rows += [
        {"file": file, "caption": caption, "source_figure": ""}
        for file, caption in captions.items()
    ]
    write_csv_table(pd.DataFrame(rows, columns=["file", "caption", "source_figure"]), path)
