"""Replace a chapter's tables, figures and executed notebook together, or not at all.

A run writes to a directory of its own, .staging/CHAPTER.RANDOM. Renaming that to
.staging/CHAPTER.committed commits the run. From then on, any process can complete the swap.
"""

import logging
import shutil
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import mkdtemp

from filelock import FileLock, Timeout

from collectorlab.errors import InputError
from collectorlab.study.paths import (
    STAGING_DIRECTORY,
    find_study_root,
    get_output_root,
    list_result_directories,
)

_LOCK_TIMEOUT = 0.5  # s. Outlasts another command's completion of a swap.
_TERMINATION_SIGNALS = [s for s in signal.Signals if s.name in ("SIGINT", "SIGTERM", "SIGHUP")]


@contextmanager
def _defer_termination() -> Iterator[None]:
    """Deliver a termination signal only after the block."""
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in _TERMINATION_SIGNALS
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


def _complete_swap(root: Path, chapter: str) -> None:
    """Move what remains of a committed run into place, and delete all of the chapter's runs."""
    committed = root / STAGING_DIRECTORY / f"{chapter}.committed"
    moves = []
    for name in list_result_directories(chapter):
        if (committed / name).exists():
            if (root / name).exists():
                moves.append((root / name, committed / f"{name}.old"))
            moves.append((committed / name, root / name))
    reports = find_study_root() / "reports"
    moves += [(path, reports / path.name) for path in committed.glob("*.ipynb")]
    for _, destination in moves:
        destination.parent.mkdir(parents=True, exist_ok=True)
    with _defer_termination():
        for source, destination in moves:
            shutil.move(source, destination)
    for directory in committed.parent.glob(f"{chapter}.*/"):
        shutil.rmtree(directory, ignore_errors=True)


def _create_lock(root: Path, chapter: str) -> FileLock:
    return FileLock(root / STAGING_DIRECTORY / f"{chapter}.lock", timeout=_LOCK_TIMEOUT)


def complete_interrupted_swaps() -> None:
    """Move into place the results of each run that was killed after it had committed."""
    root = get_output_root()
    for committed in (root / STAGING_DIRECTORY).glob("*.committed"):
        with suppress(Timeout), _create_lock(root, committed.stem):  # The holder completes it.
            _complete_swap(root, committed.stem)


def _get_modification_times(root: Path, chapter: str) -> dict[Path, int]:
    paths = (path for name in list_result_directories(chapter) for path in (root / name).rglob("*"))
    return {path.relative_to(root): path.stat().st_mtime_ns for path in paths if path.is_file()}


@contextmanager
def stage_results(chapter: str) -> Iterator[Path]:
    """Lock `chapter`, and yield an empty output root that replaces its results on success.

    A notebook at the top of that directory goes to the study's reports/.
    """
    root = get_output_root()
    try:
        with _create_lock(root, chapter):
            (root / STAGING_DIRECTORY / ".gitignore").write_bytes(b"*\n")
            _complete_swap(root, chapter)
            staged = Path(mkdtemp(prefix=f"{chapter}.run-", dir=root / STAGING_DIRECTORY))
            for name in list_result_directories(chapter):
                (staged / name).mkdir(parents=True)
                (root / name).mkdir(parents=True, exist_ok=True)
            earlier_times = _get_modification_times(root, chapter)
            try:
                yield staged
                # A cell can write past the staging directory, by a path such as ../figures/CHAPTER.
                times = _get_modification_times(root, chapter)
                for path, _ in times.items() - earlier_times.items():
                    (staged / path).parent.mkdir(parents=True, exist_ok=True)
                    shutil.copy2(root / path, staged / path)
            except BaseException:
                shutil.rmtree(staged, ignore_errors=True)
                if earlier_times:
                    logging.getLogger(__name__).warning(
                        "%s did not finish. Its earlier results are left in place", chapter
                    )
                raise
            staged.rename(staged.with_suffix(".committed"))
            _complete_swap(root, chapter)
    except Timeout:
        raise InputError(
            f"Another process is running the chapter {chapter}. Wait for it to finish, or stop it."
        ) from None
