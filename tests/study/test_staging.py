"""A run replaces a chapter's results together or not at all."""

import os
import shutil
import signal

import pytest

from collectorlab import InputError
from collectorlab.study.staging import complete_interrupted_swaps, stage_results

FILES = ["figures/mine/a.png", "data/processed/mine/a.csv", "reports/20_mine.ipynb"]


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    (tmp_path / "params.yaml").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("COLLECTORLAB_OUTPUT")
    store_results("old")
    return tmp_path


def write_results(output_root, text):
    for name in FILES:
        (output_root / name.removeprefix("reports/")).write_text(text)


def store_results(text):
    with stage_results("mine") as output_root:
        write_results(output_root, text)


def read_results(study):
    return {(study / name).read_text() for name in FILES}


def intercept_move(monkeypatch, move_index, action):
    move, indices = shutil.move, iter(range(100))

    def move_after_action(*paths):
        if next(indices) == move_index:
            action()
        move(*paths)

    monkeypatch.setattr(shutil, "move", move_after_action)


def test_failed_run_leaves_old_results(study):
    with pytest.raises(KeyboardInterrupt), stage_results("mine") as output_root:
        write_results(output_root, "new")
        assert read_results(study) == {"old"}
        raise KeyboardInterrupt
    assert read_results(study) == {"old"} and not output_root.exists()


@pytest.mark.parametrize("move_index", range(5))
def test_next_command_completes_interrupted_swap(study, monkeypatch, move_index):
    intercept_move(monkeypatch, move_index, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        store_results("new")
    complete_interrupted_swaps()
    assert read_results(study) == {"new"} and not list(study.glob(".staging/*/"))


def test_signal_is_delivered_after_swap(study, monkeypatch, request):
    # A background job inherits an ignored SIGINT.
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous_handler))
    intercept_move(monkeypatch, 1, lambda: os.kill(os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        store_results("new")
    assert read_results(study) == {"new"}


def test_concurrent_run_is_refused(study):
    with stage_results("mine") as output_root:
        write_results(output_root, "first")
        with pytest.raises(InputError, match="Another process is running the chapter mine"):
            store_results("second")
    assert read_results(study) == {"first"}


def test_orphaned_kernel_cannot_write_to_later_run(study):
    with pytest.raises(KeyboardInterrupt), stage_results("mine") as orphan_root:
        raise KeyboardInterrupt
    with stage_results("mine") as output_root:
        write_results(output_root, "new")
        (orphan_root / "figures/mine").mkdir(parents=True)
        (orphan_root / FILES[0]).write_text("orphan")
    assert read_results(study) == {"new"}


def test_swap_keeps_directly_written_file_and_drops_stale_file(study):
    (study / "figures/mine/stale.png").touch()
    with stage_results("mine") as output_root:
        write_results(output_root, "new")
        (study / "figures/mine/direct.png").touch()
    assert {path.name for path in study.glob("figures/mine/*")} == {"a.png", "direct.png"}
