"""Inspection of, and hooks into, the IPython kernel that runs a chapter."""

import ast
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from IPython.core.getipython import get_ipython

from collectorlab.errors import InputError
from collectorlab.study.paths import StudyVersionError, find_study_root

_INJECTED_CELL_HEADER = "# Parameters\n"  # How papermill begins the cell that it adds.
_post_cell_callbacks: list[Callable[..., None]] = []


def install_import_error_handler() -> None:
    """In a study of another release, show the upgrade steps when a collectorlab import fails.

    Cells that use only the public API still run.
    """
    try:
        find_study_root()
    except StudyVersionError as mismatch:
        message = str(mismatch)
    except InputError, OSError:  # The kernel is not in a usable study.
        return
    else:
        return

    def show_import_error(shell: Any, _type: type, error: ImportError, *_: Any, **__: Any) -> None:
        if (error.name or "").partition(".")[0] == "collectorlab":
            shell.showtraceback((InputError, InputError(message), None), exception_only=True)
        else:
            shell.showtraceback()

    if shell := get_ipython():
        shell.set_custom_exc((ImportError,), show_import_error)


def install_input_error_handler() -> None:
    """Show an `InputError` as its message, without a traceback. The cell still fails."""

    def show_message(shell: Any, error_type: type, error: Any, *_: Any, **__: Any) -> None:
        error._render_traceback_ = lambda: [f"{error_type.__name__}: {error}"]  # IPython's hook.
        shell.showtraceback()

    if shell := get_ipython():
        shell.set_custom_exc((InputError,), show_message)


def is_interactive() -> bool:
    """Return whether the current cell is run interactively, as in JupyterLab or VS Code.

    Their execute requests set `allow_stdin` or `cellId`, however the editor was started. Those of
    papermill, nbconvert and nbval set neither.
    """
    kernel = getattr(get_ipython(), "kernel", None)
    request = kernel.get_parent() if kernel else {}
    allows_stdin = request.get("content", {}).get("allow_stdin")
    return bool(allows_stdin or request.get("metadata", {}).get("cellId"))


def get_injected_names(variables: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    """Return the names in papermill's injected cell, and the names assigned before it."""
    history = variables.get("In", [])
    for index in reversed(range(len(history))):
        if history[index].startswith(_INJECTED_CELL_HEADER):
            earlier_names = [
                name for cell in history[:index] for name in _parse_assigned_names(cell)
            ]
            return _parse_assigned_names(history[index]), earlier_names
    return [], []


def _parse_assigned_names(source: str) -> list[str]:
    with suppress(SyntaxError):
        names = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Name))
        return [name.id for name in names if isinstance(name.ctx, ast.Store)]
    return []


def set_post_cell_callback(callback: Callable[[], None]) -> None:
    """Register `callback` to run after every cell, replacing the previous one."""
    if shell := get_ipython():
        while _post_cell_callbacks:
            shell.events.unregister("post_run_cell", _post_cell_callbacks.pop())
        _post_cell_callbacks.append(lambda _: callback())
        shell.events.register("post_run_cell", _post_cell_callbacks[0])


def set_expression_evaluator(evaluate: Callable[[str], str]) -> None:
    """Use `evaluate` for the kernel's user expressions, by which the runner fills in roles."""

    def build_result(expression: str) -> dict[str, Any]:
        try:
            text = evaluate(expression)
        except Exception as error:
            error_name = type(error).__name__
            return {
                "status": "error",
                "ename": error_name,
                "evalue": str(error),
                "traceback": [error_name],
            }
        return {"status": "ok", "data": {"text/plain": text}, "metadata": {"strip-quotes": False}}

    shell: Any = get_ipython()
    if shell:
        shell.user_expressions = lambda requested: {
            key: build_result(expression) for key, expression in requested.items()
        }
