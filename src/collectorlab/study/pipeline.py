"""Add a chapter to a study: its notebook, its parameters, and its DVC stage with its `deps`."""

import json
import logging
import re
import sys
from collections import defaultdict
from io import StringIO
from pathlib import Path
from typing import Any

import nbformat
from nbformat.v4 import new_code_cell
from ruamel.yaml import YAML, YAMLError

from collectorlab.errors import InputError
from collectorlab.io.yaml import DocumentLimitError, create_round_trip_yaml, parse_yaml, read_yaml
from collectorlab.study.cells import (
    evaluate_literals,
    find_parameter_cells,
    parse_assignments,
    read_notebook,
)
from collectorlab.study.outline import EXAMPLE_SECTION, create_example_notebook
from collectorlab.study.parameters import (
    SHARED_KEYS,
    SharedParameters,
    get_schema_fields,
    load_extension,
)
from collectorlab.study.paths import (
    CHAPTER_NAME,
    NOTEBOOK_NAME,
    find_study_root,
    get_next_chapter_number,
    get_notebook_name,
    group_notebooks_by_chapter,
    list_notebook_files,
    normalize_chapter_name,
)
from collectorlab.study.yaml_editing import (
    delete_items,
    edit_document,
    read_yaml_text,
    write_texts_atomically,
)

# Cells with IPython magics are not valid Python, so the source is not parsed with `ast`.
_IMPORT = re.compile(
    r"(?m)(?:^|[;:])[ \t]*(?:from +(\w+)[\w.]* +)?import +([\w., ]*)"
    r"""|(?:import_module|__import__)\(\s*["'](\w+)"""
    r"|(\w+)\.py\b"  # As in `%run model.py`.
)


def _index_modules(root: Path) -> dict[str, list[Path]]:
    """Return the study's .py files by each name that could import them, whatever `sys.path` is."""
    modules = defaultdict(list)
    for directory, subdirectories, files in root.walk():
        if "pyvenv.cfg" in files or "conda-meta" in subdirectories:
            subdirectories.clear()
            continue
        # A source checkout's stages list the packages of collectorlab.
        subdirectories[:] = [n for n in subdirectories if n[0] != "." and n != "collectorlab"]
        for path in (directory / file for file in files if file.endswith(".py")):
            for name in {*directory.relative_to(root).parts, path.stem}:
                modules[name].append(path)
    return modules


def find_local_modules(notebook: dict[str, Any]) -> list[str]:
    """Return the files that `notebook` imports, also indirectly, relative to the study's root."""
    modules = _index_modules(root := find_study_root())
    sources = [cell["source"] for cell in notebook["cells"] if cell["cell_type"] == "code"]
    found: set[Path] = set()
    for source in sources:  # The list grows by each module's source.
        for package, imported, *quoted in _IMPORT.findall(source):
            names = {*re.findall(r"(?:^|,) *(\w+)", package or imported), *quoted}
            for name in names - sys.stdlib_module_names:
                paths = set(modules.get(name, ())) - found
                sources += [path.read_text("utf-8", "replace") for path in paths if path.is_file()]
                found |= paths
    return sorted(path.relative_to(root).as_posix() for path in found if path.is_file())


_OTHER_STAGES = ("fetch", "clean", "report")
_YAML_KEYWORDS = ("true", "false", "null", "yes", "no", "on", "off")  # Not read as text.
_RESERVED = (*_OTHER_STAGES, *SharedParameters.model_fields, *_YAML_KEYWORDS)


def _check_chapter_name(chapter: str) -> None:
    if not CHAPTER_NAME.fullmatch(chapter):
        raise InputError(
            f"{chapter!r} is not a valid chapter name. Use lowercase letters, digits and "
            f"underscores, with a letter first, as in {normalize_chapter_name(chapter)!r}."
        )
    if chapter in _RESERVED:
        raise InputError(
            f"{chapter!r} is reserved in dvc.yaml or params.yaml. Choose another name."
        )


def _choose_notebook_name(chapter: str) -> str:
    if get_schema_fields(chapter):
        raise InputError(
            f"{chapter!r} names a chapter that comes with collectorlab. Choose another name, or "
            "copy that notebook from a new study and run this command again."
        )
    file = f"{get_next_chapter_number():02}_{chapter}.ipynb"
    for other in list_notebook_files():
        if not NOTEBOOK_NAME.fullmatch(other) and normalize_chapter_name(other) == chapter:
            raise InputError(
                f"notebooks/{other} seems to be this chapter. Rename it to {file}, or move it "
                "out of notebooks/, and run this command again."
            )
    return file


def _create_parameters_cell(source: str) -> nbformat.NotebookNode:
    return new_code_cell(source, metadata={"tags": ["parameters"]})


def _add_parameters_cell(notebook: nbformat.NotebookNode) -> None:
    cell = _create_parameters_cell("# Each name assigned here is a parameter, as in `tilt = 30`.")
    if notebook.nbformat_minor < 5:  # Cells have ids from version 4.5 on.
        del cell["id"]
    code_indices = [
        index for index, other in enumerate(notebook.cells) if other.cell_type == "code"
    ]
    notebook.cells.insert(min(code_indices, default=len(notebook.cells)), cell)


def _is_yaml_serializable(value: Any) -> bool:
    """Return whether `value` survives a round trip through params.yaml. A tuple does not."""
    try:
        return json.loads(json.dumps(value, allow_nan=False)) == value
    except TypeError, ValueError:
        return False


def _get_cell_values(notebook: nbformat.NotebookNode, file: str) -> dict[str, Any]:
    literal_values = evaluate_literals(parse_assignments(notebook, f"notebooks/{file}"))
    return {
        key: value
        for key, value in literal_values.items()
        if key not in SHARED_KEYS and _is_yaml_serializable(value)
    }


def _append_section(text: str, chapter: str, values: dict[str, Any]) -> str:
    yaml = YAML(typ="safe", pure=True)
    lines = [f"  {key}: {json.dumps(value, ensure_ascii=False)}" for key, value in values.items()]
    try:
        before = yaml.load(text)
        if chapter in before:
            return text
        text = "\n".join([text, f"{chapter}:", *lines, ""])
        if yaml.load(text) == before | {chapter: values or None}:
            return text
    except YAMLError:
        pass
    raise InputError(
        f"A section cannot be appended to params.yaml. Add `{chapter}:` by hand, and run "
        "this command again."
    )


def _build_stage(stages: dict[str, Any], chapter: str, file: str) -> dict[str, Any]:
    """Return a chapter's stage, with `report`'s executable and every stage's source `deps`."""
    executable = stages["report"]["cmd"].rpartition("study report")[0]
    deps = (dep for stage in stages.values() for dep in stage.get("deps", []))
    sources = sorted({dep for dep in deps if str(dep).partition("/")[0] == "src"})
    outs = [f"reports/{file}", f"figures/{chapter}", f"data/processed/{chapter}"]
    return {
        "cmd": f"{executable}study run {chapter}",
        "params": [chapter, "figure_format"],
        "deps": [f"notebooks/{file}", "data/processed/clean", "data/raw/published", *sources],
        "outs": [{out: {"cache": False, "persist": True}} for out in outs],
    }


def _add_chapter_stage(text: str, chapter: str, file: str) -> str:
    """Return dvc.yaml's `text` with a chapter's stage, `report` dependency and metrics file."""
    yaml = create_round_trip_yaml()
    try:
        parse_yaml(text)  # Enforces the limit on alias expansion.
        pipeline = yaml.load(text)
        stages = pipeline["stages"]
        if is_changed := chapter not in stages:
            stage = _build_stage(stages, chapter, file)
            stages.insert(list(stages).index("report"), chapter, stage)
        for entries, entry in (
            (stages["report"]["deps"], f"reports/{file}"),
            (pipeline.setdefault("metrics", []), f"data/processed/{chapter}/metrics.json"),
        ):
            if entry not in entries:
                entries.insert(0, entry)  # The last entry owns the comments that follow the list.
                is_changed = True
    except DocumentLimitError as error:
        raise InputError(f"dvc.yaml cannot be read: {error}. Remove its aliases.") from None
    except YAMLError, LookupError, TypeError, AttributeError, ValueError:
        raise InputError(
            "The chapter cannot be added to dvc.yaml. It needs a stage `report` with a `cmd` and a "
            "list of `deps`, and a list of `metrics`, as `collectorlab new` writes them."
        ) from None
    stage_text = str(stages[chapter])
    if (
        not re.search(rf"study run {chapter}\b", stage_text)
        or f"notebooks/{file}" not in stage_text
    ):
        raise InputError(
            f"dvc.yaml already has a stage {chapter!r}, which does not run notebooks/{file}. "
            "Choose another name, or correct or remove that stage."
        )
    yaml.dump(pipeline, buffer := StringIO())
    return buffer.getvalue() if is_changed else text


def _prepare_notebook(chapter: str) -> tuple[str, nbformat.NotebookNode | None, dict[str, Any]]:
    """Return a chapter's file name, its notebook if that must be written, and its section."""
    if chapter not in group_notebooks_by_chapter():
        return _choose_notebook_name(chapter), create_example_notebook(chapter), EXAMPLE_SECTION
    file = get_notebook_name(chapter)
    notebook = read_notebook(file)
    if find_parameter_cells(notebook):
        return file, None, _get_cell_values(notebook, file)
    _add_parameters_cell(notebook)
    return file, notebook, {}


def add_missing_sections() -> None:
    """Give a params.yaml of an earlier release the sections of later chapters.

    DVC refuses a stage whose section is absent, so this must happen before that stage starts.
    """
    path = find_study_root() / "params.yaml"
    present = read_yaml(path)[0]
    for chapter in group_notebooks_by_chapter():
        if chapter not in present and chapter in load_extension("schemas"):
            file = get_notebook_name(chapter)
            defaults = _get_cell_values(read_notebook(file), file)
            write_texts_atomically({path: _append_section(read_yaml_text(path), chapter, defaults)})
            logging.getLogger(__name__).warning(
                "params.yaml had no section %s, so one with the default values was added", chapter
            )


def add_chapter(chapter: str) -> list[str]:
    """Atomically add a chapter's missing notebook, section and stage. Returns messages."""
    _check_chapter_name(chapter)
    root = find_study_root()
    file, notebook, values = _prepare_notebook(chapter)
    source = root / "notebooks" / file
    params, stages = read_yaml_text(root / "params.yaml"), read_yaml_text(root / "dvc.yaml")
    texts, messages = {}, []
    if notebook:
        texts[source] = nbformat.writes(notebook) + "\n"
        action = "Added a `parameters` cell to" if source.exists() else "Wrote"
        messages.append(f"{action} notebooks/{file}.")
    if (edited := _append_section(params, chapter, values)) != params:
        texts[root / "params.yaml"] = edited
        messages.append(f"Added the section {chapter} to params.yaml.")
    elif not source.exists():
        raise InputError(
            f"params.yaml already has a section {chapter!r}, but no notebook goes with it. Remove "
            f"the section, or save its notebook as notebooks/{file}, and run this command again."
        )
    if (edited := _add_chapter_stage(stages, chapter, file)) != stages:
        texts[root / "dvc.yaml"] = edited
        messages.append(f"Added {chapter} to dvc.yaml.")
    if not texts:
        raise InputError(f"{chapter!r} is already a chapter, notebooks/{file}. Choose a new name.")
    write_texts_atomically(texts)
    track_local_modules(chapter)
    return messages


def track_local_modules(chapter: str) -> None:
    """Add the modules that a chapter imports to its stage's `deps`, and drop the deleted ones."""
    root, file = find_study_root(), get_notebook_name(chapter)
    if not (path := root / "dvc.yaml").is_file():
        return
    deps = (read_yaml(path)[0].get("stages") or {}).get(chapter, {}).get("deps") or []
    added = [name for name in find_local_modules(read_notebook(file)) if name not in deps]
    deleted = [n for n in deps if re.fullmatch(r"[^$]+\.py", str(n)) and not (root / n).exists()]

    def update_deps(pipeline: Any) -> None:
        delete_items(entries := pipeline["stages"][chapter]["deps"], deleted.__contains__)
        for name in reversed(added):
            entries.insert(0, name)  # The last entry owns the comments that follow the list.

    if deps and (added or deleted):
        write_texts_atomically({path: edit_document(path, update_deps)})
        logging.getLogger(__name__).info("Updating the modules of %s in dvc.yaml", chapter)
