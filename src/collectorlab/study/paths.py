"""A study's directories, its notebooks, and the version of collectorlab that wrote it.

Shipped notebooks may import private modules, so they run only on the minor release that wrote them.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from collectorlab import __version__
from collectorlab.errors import Diagnostic, InputError, format_suggestion

OUTPUT_VARIABLE, INTERACTIVE_OUTPUT_DIRECTORY = "COLLECTORLAB_OUTPUT", "reports/exploring"
STAGING_DIRECTORY = ".staging"
START_NOTEBOOK = "start_here.ipynb"  # The index notebook, which is not a chapter.
CHAPTER_NAME = re.compile(r"[a-z][a-z0-9_]*")
NOTEBOOK_NAME = re.compile(rf"[0-9]{{2}}_(?P<chapter>{CHAPTER_NAME.pattern})\.ipynb")
VERSION_FILE = ".collectorlab-version"
UPGRADE_STEPS = """\
1. Run `collectorlab new NEW`, where NEW is a directory outside this study. If this study has
   only some of the shipped chapters, name them with `--chapters`.
2. Copy params.yaml into NEW. Also copy the files that you added or edited among thesis.yaml,
   thesis/ and data/raw/. Do not copy dvc.yaml, dvc.lock or the shipped notebooks.
3. Copy each of your own notebooks, notebooks/NN_NAME.ipynb, and run
   `collectorlab study add NAME` in NEW. Repeat any edits to shipped notebooks there.
4. Run `dvc repro` in NEW."""
_LAST_UNRECORDED_RELEASE = "0.3"


class StudyVersionError(InputError):
    """The study was written by another minor release."""


def write_version(study: Path) -> None:
    """Record the installed version in the directory `study`."""
    (study / VERSION_FILE).write_bytes(f"{__version__}\n".encode())


def _parse_release(version: str) -> tuple[int, ...]:
    """Return the major and minor numbers of `version`, or an empty tuple if it has none."""
    match = re.match(r"(\d+)\.(\d+)", version)
    return tuple(map(int, match.groups())) if match else ()


def _read_version(study: Path) -> str:
    if (file := study / VERSION_FILE).is_file():
        return file.read_text(encoding="utf-8-sig", errors="replace").strip()
    # Every release's `new` wrote .dvc/config. A source checkout has its own matching notebooks.
    if (study / ".dvc/config").is_file() and not (study / "src/collectorlab").is_dir():
        return f"{_LAST_UNRECORDED_RELEASE} or earlier"
    return __version__


def check_version(study: Path) -> None:
    """Raise `StudyVersionError`, with the remedy, if another minor release wrote `study`."""
    version = _read_version(study)
    recorded, installed = _parse_release(version), _parse_release(__version__)
    if not recorded:
        raise InputError(
            f"{study / VERSION_FILE} must contain the version of collectorlab that wrote the "
            f"study, such as {__version__}. Restore it."
        )
    if recorded == installed:
        return
    mismatch = f"This study was written by collectorlab {version}, and {__version__} is installed."
    if recorded > installed:
        raise StudyVersionError(f"{mismatch} Install collectorlab {version} to run it.")
    raise StudyVersionError(
        f"{mismatch} To upgrade the study:\n{UPGRADE_STEPS}\n"
        "If DVC deleted committed outputs before this stage, `git restore` recovers them."
    )


def find_study_root() -> Path:
    """Return the nearest directory, from the working directory upward, that has params.yaml.

    The package's path is not used, because DVC runs experiments in copies of the study.
    Every command calls this first, so a study of another release is rejected before any write.
    """
    for directory in (Path.cwd(), *Path.cwd().parents):
        if (directory / "params.yaml").is_file():
            check_version(directory)
            return directory
    raise InputError(
        "There is no params.yaml here or above, so this is not a study. Change into one, or write "
        "one with `collectorlab new DIR`."
    )


def get_output_root(interactive: bool = False) -> Path:
    """Return the root of chapter outputs: the study, or an untracked directory if `interactive`.

    `COLLECTORLAB_OUTPUT`, relative to the study, overrides both.
    """
    return find_study_root() / (
        os.environ.get(OUTPUT_VARIABLE) or (INTERACTIVE_OUTPUT_DIRECTORY if interactive else "")
    )


def list_result_directories(chapter: str) -> list[str]:
    """Return the directories of a chapter's figures and tables, relative to an output root."""
    return [f"figures/{chapter}", f"data/processed/{chapter}"]


def list_notebook_files() -> list[str]:
    """Return the file names in notebooks/, or in reports/ if notebooks/ does not exist."""
    directory = find_study_root() / "notebooks"
    if not directory.is_dir():
        directory = find_study_root() / "reports"
    names = (path.name for path in directory.glob("*.ipynb"))
    return sorted(name for name in names if not name.startswith(".") and name != START_NOTEBOOK)


def group_notebooks_by_chapter() -> dict[str, list[str]]:
    """Return the sorted file names that match `NOTEBOOK_NAME`, by chapter name."""
    notebooks: dict[str, list[str]] = {}
    for file in list_notebook_files():
        if match := NOTEBOOK_NAME.fullmatch(file):
            notebooks.setdefault(match["chapter"], []).append(file)
    return notebooks


def is_in_pipeline(file: str) -> bool:
    """Return whether dvc.yaml references the notebook `file`; True if there is no dvc.yaml."""
    pipeline = find_study_root() / "dvc.yaml"
    return not pipeline.is_file() or f"notebooks/{file}".encode() in pipeline.read_bytes()


def list_chapters() -> list[str]:
    """Return the chapters that have a stage or an executed notebook, in file order."""
    names = [
        chapter
        for chapter, files in group_notebooks_by_chapter().items()
        if any(
            is_in_pipeline(file) or (find_study_root() / "reports" / file).is_file()
            for file in files
        )
    ]
    return sorted(names, key=get_notebook_name)


def get_notebook_name(chapter: str) -> str:
    """Return the file name of a chapter's notebook, preferring the one that has a stage."""
    notebooks = group_notebooks_by_chapter()
    if chapter not in notebooks:
        raise InputError(
            f"There is no chapter {chapter!r}, which would be notebooks/NN_{chapter}.ipynb with "
            f"two digits for NN. {format_suggestion(chapter, notebooks)}"
        )
    files = [file for file in notebooks[chapter] if is_in_pipeline(file)] or notebooks[chapter]
    if len(files) > 1:
        raise InputError(
            f"{' and '.join(files)} both define the chapter {chapter!r}. Rename one, or move it "
            "out of notebooks/."
        )
    return files[0]


def get_next_chapter_number() -> int:
    """Return the highest chapter number plus one, capped at 99."""
    numbers = [int(file[:2]) for files in group_notebooks_by_chapter().values() for file in files]
    return min(max(numbers, default=-1) + 1, 99)


def normalize_chapter_name(file: str) -> str:
    """Return a valid chapter name derived from the file name `file`."""
    tokens = re.findall(r"[a-z0-9]+", file.removesuffix(".ipynb").lower())
    return "_".join(tokens).lstrip("0123456789_") or "mine"


def diagnose_unstaged_notebooks() -> Iterator[Diagnostic]:
    """Yield a warning, with its remedy, for each notebook that the pipeline does not run."""
    chapters = group_notebooks_by_chapter()
    for file in list_notebook_files():
        match = NOTEBOOK_NAME.fullmatch(file)
        if not match:
            name = normalize_chapter_name(file)
            yield Diagnostic(
                "notebook_name_invalid",
                f"notebooks/{file} is left out: a chapter's file name has two digits, an "
                "underscore, and lowercase letters, digits or underscores. Rename it, as in "
                f"{get_next_chapter_number():02}_{name}.ipynb, and run "
                f"`collectorlab study add {name}`; or move it out of notebooks/.",
            )
        elif is_in_pipeline(file):
            continue
        elif duplicates := [other for other in chapters[match["chapter"]] if other != file]:
            yield Diagnostic(
                "chapter_name_duplicate",
                f"notebooks/{file} is left out: {duplicates[0]} has the same chapter name. "
                "Rename one, or move it out of notebooks/.",
            )
        else:
            yield Diagnostic(
                "notebook_without_stage",
                f"notebooks/{file} has no stage in dvc.yaml, so `dvc repro` does not run it. "
                f"`collectorlab study add {match['chapter']}` adds one.",
            )
