"""Parse and edit a notebook's `parameters` cell without executing it."""

import ast
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from collectorlab.errors import InputError
from collectorlab.study.inline_text import split_labelled_paragraphs
from collectorlab.study.paths import find_study_root, get_notebook_name

if TYPE_CHECKING:
    from nbformat import NotebookNode

_TAG_HINT = "In JupyterLab, a cell's tags are in the Property Inspector, on the right."


def write_parameter_values(notebook: dict[str, Any], values: Mapping[str, Any]) -> None:
    """Replace the literals of the `parameters` cell with `values`, preserving other source."""
    for cell in notebook["cells"]:
        if "parameters" in cell["metadata"].get("tags", []):
            source = _replace_assigned_values("".join(cell["source"]), values)
            as_lines = isinstance(cell["source"], list)
            cell["source"] = source.splitlines(keepends=True) if as_lines else source


def _replace_assigned_values(source: str, values: Mapping[str, Any]) -> str:
    lines = source.encode().splitlines(keepends=True)  # AST column offsets are in bytes.
    for statement in reversed(ast.parse(source).body):
        match statement:
            case ast.Assign([ast.Name(name)], node) | ast.AnnAssign(ast.Name(name), _, node):
                if node and name in values and _is_different_literal(node, values[name]):
                    start, end = node.lineno - 1, (node.end_lineno or node.lineno) - 1
                    prefix = lines[start][: node.col_offset]
                    literal = _format_literal(values[name]).encode()
                    lines[start : end + 1] = [prefix + literal + lines[end][node.end_col_offset :]]
    return b"".join(lines).decode()


def _is_different_literal(expression: ast.expr, value: Any) -> bool:
    with suppress(ValueError, TypeError):
        return bool(ast.literal_eval(expression) != value)
    return False


def _format_literal(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_format_literal, value))}]"
    if isinstance(value, dict):
        pairs = (f"{_format_literal(key)}: {_format_literal(item)}" for key, item in value.items())
        return f"{{{', '.join(pairs)}}}"
    if value is None or isinstance(value, int | float):
        return repr(value)
    return json.dumps(str(value), ensure_ascii=False)


def read_notebook(file: str) -> NotebookNode:
    """Read notebooks/`file` of the study."""
    import nbformat  # `collectorlab new` uses this module without the `study` extra.

    try:
        return nbformat.read(find_study_root() / "notebooks" / file, 4)
    except (OSError, ValueError, AttributeError, TypeError, nbformat.ValidationError) as error:
        raise InputError(
            f"notebooks/{file} cannot be opened as a notebook: {error}. Save it again from "
            "Jupyter, or restore it."
        ) from None


def find_parameter_cells(notebook: NotebookNode) -> dict[int, NotebookNode]:
    """Return the cells tagged `parameters`, by 1-based cell number."""
    return {
        cell_number: cell
        for cell_number, cell in enumerate(notebook.cells, 1)
        if "parameters" in cell.metadata.get("tags", [])
    }


def exclude_tagged_cells(notebook: NotebookNode, tag: str) -> list[NotebookNode]:
    """Return the cells that are not tagged `tag`."""
    return [cell for cell in notebook.cells if tag not in cell.metadata.get("tags", [])]


def _parse_parameter_cell(notebook: NotebookNode, source_name: str) -> list[ast.stmt]:
    parameter_cells = find_parameter_cells(notebook)
    if not parameter_cells:
        raise InputError(
            f"{source_name} has no cell with the tag `parameters`. Add that tag to the code cell "
            f"that assigns its parameters, or to an empty one. {_TAG_HINT}"
        )
    if len(parameter_cells) > 1:
        raise InputError(
            f"{source_name} has the tag `parameters` on cells "
            f"{' and '.join(map(str, parameter_cells))}. Merge them, or tag only one. {_TAG_HINT}"
        )
    [(cell_number, cell)] = parameter_cells.items()
    if cell.cell_type != "code":
        raise InputError(
            f"{source_name} has the tag `parameters` on cell {cell_number}, which is not a code "
            f"cell. Move the tag to the cell that assigns the parameters. {_TAG_HINT}"
        )
    try:
        return ast.parse(cell.source).body
    except SyntaxError as error:
        raise InputError(
            f"{source_name}, line {error.lineno} of the `parameters` cell: {error.msg}. Write "
            "plain Python there, as in `tilt = 30`, and move lines with % or ! to another cell."
        ) from None


def _iter_bindings(target: ast.expr, value: ast.expr) -> Iterator[tuple[str, ast.expr]]:
    """Yield each name in an assignment's `target` with its part of the expression `value`."""
    if isinstance(target, ast.Name):
        yield target.id, value
    elif isinstance(target, ast.Starred):
        yield from _iter_bindings(target.value, value)
    elif isinstance(target, ast.Tuple | ast.List):
        if isinstance(value, ast.Tuple | ast.List) and len(value.elts) == len(target.elts):
            for part, item in zip(target.elts, value.elts, strict=True):
                yield from _iter_bindings(part, item)
        else:
            for part in target.elts:
                yield from _iter_bindings(part, ast.Starred(value))  # An unknown part of the value.


def parse_assignments(notebook: NotebookNode, source_name: str) -> dict[str, ast.expr]:
    """Return the expression assigned to each name in the `parameters` cell."""
    assignments: dict[str, ast.expr] = {}
    for statement in _parse_parameter_cell(notebook, source_name):
        if isinstance(statement, ast.Assign):
            for target in statement.targets:
                assignments.update(_iter_bindings(target, statement.value))
        elif isinstance(statement, ast.AnnAssign) and statement.value:
            assignments.update(_iter_bindings(statement.target, statement.value))
    assignments.pop("defaults", None)
    return assignments


def read_assignments(chapter: str) -> dict[str, ast.expr] | None:
    """Return the assignments of a chapter's saved notebook, or None if it is missing or invalid."""
    try:
        file = get_notebook_name(chapter)
        return parse_assignments(read_notebook(file), file)
    except InputError:
        return None


def read_labelled_paragraphs(chapter: str) -> dict[str, str]:
    """Return the Markdown paragraphs of a chapter's saved notebook, by label."""
    try:
        notebook = read_notebook(get_notebook_name(chapter))
    except InputError:
        return {}
    paragraphs: dict[str, str] = {}
    for cell in notebook.cells:
        for label, text in split_labelled_paragraphs(
            cell.source if cell.cell_type == "markdown" else ""
        ):
            paragraphs[label] = f"{paragraphs.get(label, '')}\n\n{text}"
    return paragraphs


def get_default_key(value: ast.expr) -> str | None:
    """Return the key of an expression such as `defaults["tilt"]`."""
    match value:
        case ast.Subscript(ast.Name("defaults"), ast.Constant(str(key))):
            return key
    return None


def evaluate_literals(assignments: dict[str, ast.expr]) -> dict[str, Any]:
    """Return the values of the assignments that are Python literals."""
    values = {}
    for name, value in assignments.items():
        try:
            values[name] = ast.literal_eval(value)
        except ValueError, TypeError:
            continue
    return values
