"""Write a new study: the notebooks, parameters, pipeline, thesis and published tables."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ruamel.yaml import YAML

from collectorlab.errors import InputError, format_suggestion
from collectorlab.io.yaml import read_yaml
from collectorlab.logs.reader import find_log_files
from collectorlab.schemas.rig import Rig, load_rig
from collectorlab.study import outline
from collectorlab.study.cells import write_parameter_values
from collectorlab.study.paths import START_NOTEBOOK, write_version
from collectorlab.study.removal import (
    Stages,
    build_removal_edits,
    find_dependency,
    list_chapter_stages,
    read_stages,
)
from collectorlab.study.yaml_editing import (
    delete_items,
    edit_document,
    read_yaml_text,
    set_parameter,
    write_texts_atomically,
)

# A wheel holds these under study/template; pyproject.toml lists the same.
TEMPLATE = (
    "notebooks", "params.yaml", "dvc.yaml", ".dvc/config", ".dvc/.gitignore", ".dvcignore",
    ".gitattributes", ".gitignore", "data/raw/README.md", "data/raw/logs/README.md",
    "data/raw/logs/tucson",
    "data/raw/plates", "data/raw/published", "data/raw/rigs", "data/raw/systems",
    "data/raw/machines", "data/raw/troughs", "data/raw/weather/README.md",
    "data/raw/weather/columbus_results.json",
    "thesis.yaml", "thesis",
)  # fmt: skip
_OWN_RIG = "data/raw/rigs/own.yaml"
_REPORT_TABLES = ("references", "abbreviations", "nomenclature")


def _find_template_directory() -> Path:
    packaged = Path(__file__).parent / "template"
    return packaged if packaged.is_dir() else Path(__file__).parents[3]


def create_study(
    directory: Path, rig_file: Path | None = None, chapters: Sequence[str] | None = None
) -> list[str]:
    """Write a study into a new or empty `directory`, and return its chapters.

    It has `chapters` and their dependencies. The default is the chapters that read `rig_file`, or
    without that the whole shipped study.
    """
    if directory.exists() and not (directory.is_dir() and not any(directory.iterdir())):
        raise InputError(f"{directory} exists and is not an empty directory. Name a new one.")
    rig = load_rig(rig_file) if rig_file else None
    stages = read_stages(_find_template_directory())
    selected = _select_chapters(stages, chapters, has_rig=rig is not None)
    try:
        directory.resolve().parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(
            prefix=".new-", dir=directory.resolve().parent
        ) as temporary_directory:
            _copy_template(staging_directory := Path(temporary_directory) / "study")
            if rig or chapters is not None:
                _reduce_study(staging_directory, stages, selected, has_rig=rig is not None)
            if rig and rig_file:
                _import_rig(staging_directory, rig, rig_file)
            pipeline_file = staging_directory / "dvc.yaml"
            write_texts_atomically({pipeline_file: _adjust_pipeline(pipeline_file)})
            directory.mkdir(exist_ok=True)
            for entry in staging_directory.iterdir():
                entry.rename(directory / entry.name)
    except OSError as error:
        raise InputError(f"{directory} cannot be written: {error.strerror}.") from None
    _init_version_control(directory)
    return selected


def _is_rig_chapter(stages: Stages, chapter: str) -> bool:
    """Return whether a chapter reads the rig's log, and belongs to no case study."""
    notebook = next(_find_template_directory().glob(f"notebooks/[0-9][0-9]_{chapter}.ipynb"))
    reads_log = find_dependency(stages, chapter, "clean") is not None
    return reads_log and b"collectorlab.case_studies" not in notebook.read_bytes()


def _select_chapters(stages: Stages, requested: Sequence[str] | None, has_rig: bool) -> list[str]:
    """Return the `requested` chapters and those that they depend on, in the pipeline's order."""
    available = list_chapter_stages(stages)
    if requested is None:
        requested = [name for name in available if not has_rig or _is_rig_chapter(stages, name)]
    selected = list(requested) or [""]
    for name in selected:  # The list grows by each chapter's dependencies.
        if name not in available:
            raise InputError(
                f"--chapters: there is no chapter {name!r}. {format_suggestion(name, available)}"
            )
        selected += [
            other
            for other in available
            if other not in selected and find_dependency(stages, name, other)
        ]
    return [name for name in available if name in selected]


def _copy_template(study: Path) -> None:
    for name in TEMPLATE:
        source, destination = _find_template_directory() / name, study / name
        destination.parent.mkdir(parents=True, exist_ok=True)
        if source.is_dir():
            shutil.copytree(source, destination, ignore=shutil.ignore_patterns(".*"))
        else:
            shutil.copyfile(source, destination)
    (study / "README.md").write_bytes(outline.README.encode())
    write_version(study)


def _reduce_study(study: Path, stages: Stages, selected: list[str], has_rig: bool) -> None:
    """Reduce a copy of the template to the `selected` chapters, with an outline for its thesis."""
    unselected = [name for name in list_chapter_stages(stages) if name not in selected]
    write_texts_atomically(build_removal_edits(study, unselected + ["fetch"] * has_rig))
    dependencies = [path for name in selected for path in stages[name]["deps"]]
    notebooks = {}
    for path in sorted(study.glob("notebooks/*.ipynb")):
        if f"notebooks/{path.name}" in dependencies:
            notebooks[path.name] = _clear_outputs(json.loads(path.read_bytes()))
            write_parameter_values(notebooks[path.name], {"rig": _OWN_RIG} if has_rig else {})
        path.unlink()
    shutil.rmtree(study / "thesis")
    texts = {
        **outline.PAGES,
        **{f"notebooks/{file}": outline.serialize_notebook(nb) for file, nb in notebooks.items()},
        f"notebooks/{START_NOTEBOOK}": outline.build_start_notebook(notebooks),
        "thesis.yaml": edit_document(
            study / "thesis.yaml", lambda plan: plan.update(title=outline.TITLE, subtitle="")
        ),
    }
    # A rig chapter needs only the files that it names. Any other needs all of its `deps`.
    rig_chapters = [name for name in selected if _is_rig_chapter(stages, name)]
    required = [path for name in {*selected} - {*rig_chapters} for path in stages[name]["deps"]]
    if not has_rig:
        required += stages["clean"]["deps"]
    elif not required:
        texts |= outline.DATA_READMES
    sources = "".join("".join(cell["source"]) for nb in notebooks.values() for cell in nb["cells"])
    _delete_unused_data(study, required, sources)
    write_texts_atomically({study / name: text for name, text in texts.items()})


def _clear_outputs(notebook: dict[str, Any]) -> dict[str, Any]:
    for cell in notebook["cells"]:
        cell["metadata"].pop("user_expressions", None)
        if cell["cell_type"] == "code":
            cell.update(outputs=[], execution_count=None)
    return notebook


def _delete_unused_data(study: Path, required: list[str], sources: str) -> None:
    """Delete the data files that are not within `required`, nor named in notebook `sources`."""
    for path in sorted(study.glob("data/raw/**/*"), reverse=True):  # Children precede parents.
        if path.is_dir():
            if not any(path.iterdir()):
                path.rmdir()
        elif not (
            path.stem in _REPORT_TABLES
            or (path.name == "README.md" and study / "data/raw" in path.parents[:2])
            or any(path.is_relative_to(study / name) for name in required)
            or f'"{path.relative_to(study).as_posix()}"' in sources
            or f'read_published("{path.stem}"' in sources
        ):
            path.unlink()


def _adjust_pipeline(path: Path) -> str:
    """Return a dvc.yaml that runs this installation, without dependencies that the study lacks."""
    executable = "collectorlab"
    on_path = shutil.which(executable)
    if not on_path or Path(on_path).parent.resolve() != Path(sys.executable).parent.resolve():
        quote = shlex.quote if os.name == "posix" else '"{}"'.format
        executable = f"{quote(sys.executable)} -m collectorlab"

    def is_absent(dependency: str) -> bool:
        is_input = dependency.startswith(("src/", "data/raw/")) and dependency not in fetched
        return is_input and not (path.parent / dependency).exists()

    def adjust_stages(pipeline: Any) -> None:
        for stage in pipeline["stages"].values():
            stage["cmd"] = executable + stage["cmd"].removeprefix("collectorlab")
            delete_items(stage.get("deps"), is_absent)

    fetched = [
        name for out in read_stages(path.parent).get("fetch", {}).get("outs", []) for name in out
    ]
    return edit_document(path, adjust_stages)


def _import_rig(study: Path, rig: Rig, rig_file: Path) -> None:
    """Copy a rig and its logs into the study, and point params.yaml at it."""
    yaml = YAML()
    content = yaml.load(read_yaml(rig_file)[1])
    for number, (source, log_paths) in enumerate(
        zip(content["logs"], find_log_files(rig), strict=True), 1
    ):
        (directory := study / f"data/raw/logs/{number}").mkdir()
        has_duplicate_names = len({path.name for path in log_paths}) < len(log_paths)
        for index, path in enumerate(log_paths):
            name = path.name.lstrip(".")
            shutil.copyfile(path, directory / (f"{index}-{name}" if has_duplicate_names else name))
        source["files"] = f"../logs/{number}/*"
    (study / _OWN_RIG).parent.mkdir(exist_ok=True)
    yaml.dump(content, study / _OWN_RIG)
    parameters = read_yaml_text(study / "params.yaml")
    write_texts_atomically(
        {study / "params.yaml": set_parameter(parameters, None, "rig", _OWN_RIG)}
    )


def _init_version_control(study: Path) -> None:
    """Run `git init`, or set DVC's `no_scm` if that fails."""
    if shutil.which("git") and subprocess.run(["git", "init", "-q"], cwd=study).returncode == 0:
        return
    with (study / ".dvc/config.local").open("a") as config:
        config.write("[core]\n    no_scm = true\n")
