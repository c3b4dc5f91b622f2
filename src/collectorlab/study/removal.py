"""Remove chapters from a study. `study remove` and the selection of `new` share this."""

import re
import shutil
from collections.abc import Collection, Iterator
from itertools import count
from pathlib import Path, PurePosixPath
from typing import Any

from collectorlab.errors import InputError, format_suggestion
from collectorlab.io.yaml import read_yaml
from collectorlab.study.paths import (
    INTERACTIVE_OUTPUT_DIRECTORY,
    START_NOTEBOOK,
    find_study_root,
    get_notebook_name,
    group_notebooks_by_chapter,
)
from collectorlab.study.yaml_editing import (
    delete_items,
    delete_section,
    edit_document,
    read_yaml_text,
    write_texts_atomically,
)

Stages = dict[str, Any]
_BACKUP_DIRECTORY = "removed"


def read_stages(root: Path) -> Stages:
    """Return the stages of the study `root`."""
    stages = read_yaml(root / "dvc.yaml")[0].get("stages")
    if not isinstance(stages, dict) or not all(isinstance(s, dict) for s in stages.values()):
        raise InputError("dvc.yaml needs a mapping `stages`, as `collectorlab new` writes it.")
    return stages


def list_chapter_stages(stages: Stages) -> list[str]:
    """Return the names of the stages that run a chapter."""
    return [name for name, stage in stages.items() if f"study run {name}" in str(stage.get("cmd"))]


def _iter_strings(value: Any) -> Iterator[str]:
    """Yield the strings of a nested `value`, including its keys."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _iter_strings(item)


def _is_within(value: Any, paths: Collection[str]) -> bool:
    """Return whether any string in `value` is one of `paths`, or a path below one."""
    return any(PurePosixPath(s).is_relative_to(p) for s in _iter_strings(value) for p in paths)


def _list_outputs(stage: dict[str, Any]) -> list[str]:
    return [out if isinstance(out, str) else next(iter(out)) for out in stage.get("outs") or []]


def find_dependency(stages: Stages, dependent: str, name: str) -> str | None:
    """Return an output or parameter of the stage `name` that the stage `dependent` reads."""
    stage = stages[dependent].get("do", stages[dependent])  # `do` is the body of a `foreach`.
    outputs = _list_outputs(stages.get(name, {}))
    paths = [path for path in _iter_strings(stage.get("deps")) if _is_within(path, outputs)]
    keys = [*_iter_strings(stage.get("params")), *re.findall(r"\$\{([\w.]+)", str(stage))]
    sections = [f"{key} in params.yaml" for key in keys if key.partition(".")[0] == name]
    return next(iter(paths + sections), None)


def _delete_stages(pipeline: Any, names: Collection[str]) -> None:
    stages = pipeline["stages"]
    outputs = [path for name in names for path in _list_outputs(stages.pop(name, {}))]
    for entries in (*(stage.get("deps") for stage in stages.values()), pipeline.get("metrics")):
        delete_items(entries, lambda entry: _is_within(entry, outputs))
    delete_items(pipeline.get("plots"), lambda entry: _is_within(entry, outputs))


def _delete_thesis_entries(plan: Any, names: Collection[str]) -> None:
    parts = [item["chapters"] for item in plan.get("contents") or [] if isinstance(item, dict)]
    for entries in (*parts, *map(plan.get, ("contents", "appendices", "omit"))):
        delete_items(
            entries, lambda item: not item["chapters"] if isinstance(item, dict) else item in names
        )


def _delete_lock_entries(text: str, names: Collection[str]) -> str:
    """Delete stages from the text of dvc.lock, whose layout is DVC's."""
    for name in names:
        text = re.sub(rf"(?m)^  {name}:\n(    .*\n)*", "", text)
    return re.sub(r"\nstages:\n\Z", "\nstages: {}\n", text)


def build_removal_edits(root: Path, names: Collection[str]) -> dict[Path, str]:
    """Return the new text of each configuration file in `root`, without the stages `names`."""
    parameters = read_yaml_text(root / "params.yaml")
    for name in names:
        parameters = delete_section(parameters, name)
    texts = {
        root / "params.yaml": parameters,
        root / "dvc.yaml": edit_document(root / "dvc.yaml", lambda d: _delete_stages(d, names)),
    }
    if (path := root / "thesis.yaml").is_file():
        texts[path] = edit_document(path, lambda plan: _delete_thesis_entries(plan, names))
    if (path := root / "dvc.lock").is_file():
        texts[path] = _delete_lock_entries(read_yaml_text(path), names)
    return texts


def _check_removable(stages: Stages, chapter: str) -> None:
    chapters = list({*list_chapter_stages(stages), *group_notebooks_by_chapter()})
    if chapter not in chapters or chapter in {*stages} - {*list_chapter_stages(stages)}:
        raise InputError(
            f"There is no chapter {chapter!r}. {format_suggestion(chapter, sorted(chapters))}"
        )
    for dependent in stages:
        if dependent not in (chapter, "report") and (
            dependency := find_dependency(stages, dependent, chapter)
        ):
            raise InputError(
                f"{chapter} cannot be removed, since the stage {dependent} reads {dependency}. "
                f"Remove {dependent} first, or list {chapter} under `omit` in thesis.yaml."
            )


def _delete_outputs(root: Path, chapter: str) -> None:
    for output_root in (root, root / INTERACTIVE_OUTPUT_DIRECTORY):
        for parent in ("figures", "data/processed"):
            shutil.rmtree(output_root / parent / chapter, ignore_errors=True)
    for path in root.glob(f"reports/[0-9][0-9]_{chapter}.ipynb"):
        path.unlink()


def _find_references(root: Path, chapter: str) -> list[str]:
    """Return the pages and notebooks that link to `chapter` or quote its metrics."""
    pattern = re.compile(rf"[`( ]{chapter}\.\w|#ch-{chapter}\b|\d\d_{chapter}\.ipynb".encode())
    paths = [*sorted(root.glob("thesis/**/*.md")), *root.glob(f"notebooks/{START_NOTEBOOK}")]
    return [p.relative_to(root).as_posix() for p in paths if pattern.search(p.read_bytes())]


def remove_chapter(chapter: str) -> list[str]:
    """Remove a chapter and its outputs, and move its notebook to a backup. Returns messages."""
    root = find_study_root()
    _check_removable(read_stages(root), chapter)
    files = [get_notebook_name(chapter)] if chapter in group_notebooks_by_chapter() else []
    texts = build_removal_edits(root, [chapter])
    names = (f"{_BACKUP_DIRECTORY}/{chapter}{f'-{n}' if n > 1 else ''}" for n in count(1))
    backup = next(name for name in names if not (root / name).exists())
    try:
        (root / backup).mkdir(parents=True)
        for path in texts:
            shutil.copyfile(path, root / backup / f"{path.name}.bak")  # DVC loads every dvc.yaml.
        write_texts_atomically(texts)
        for file in files:
            shutil.move(root / "notebooks" / file, root / backup / file)
        _delete_outputs(root, chapter)
    except OSError as error:
        raise InputError(f"{error.filename} cannot be changed: {error.strerror}.") from None
    return [
        f"Removed {chapter} from {', '.join(path.name for path in texts)}, with its outputs.",
        *(f"Moved notebooks/{file} to {backup}/." for file in files),
        f"The previous versions of those configuration files are in {backup}/.",
        *(
            f"{path} still refers to {chapter}. Edit it."
            for path in _find_references(root, chapter)
        ),
    ]
