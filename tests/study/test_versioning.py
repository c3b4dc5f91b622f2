"""A study of another release gets the upgrade steps, and none of its files changes."""

import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient
from paths import ROOT

from collectorlab import __version__
from collectorlab.errors import InputError
from collectorlab.study import paths
from collectorlab.study.scaffold import create_study


@pytest.fixture
def study(tmp_path):
    create_study(tmp_path / "study")
    return tmp_path / "study"


@pytest.fixture
def unrecorded_study(study):
    """A study with no version file, as releases 0.1 to 0.3 wrote, and with one result."""
    (study / paths.VERSION_FILE).unlink()
    (study / "figures/stability").mkdir(parents=True)
    (study / "figures/stability/result.png").write_bytes(b"result")
    return study


def read_files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def test_new_study_records_the_installed_version(study):
    assert (study / paths.VERSION_FILE).read_text() == f"{__version__}\n"
    paths.check_version(study)


def test_checkout_is_never_outdated(monkeypatch):
    monkeypatch.setattr(paths, "__version__", "99.0.0")
    paths.check_version(ROOT)


@pytest.mark.parametrize("recorded", ["0.10.0.dev0", "0.10.0\r\n", "\ufeff0.10.7"])
def test_same_minor_release_is_accepted(tmp_path, monkeypatch, recorded):
    monkeypatch.setattr(paths, "__version__", "0.10.1")
    (tmp_path / paths.VERSION_FILE).write_bytes(recorded.encode())
    paths.check_version(tmp_path)


@pytest.mark.parametrize(
    ("recorded", "expected"),
    [("0.9.0", "collectorlab new NEW"), ("0.11.0", "Install collectorlab 0.11.0"), ("", "Restore")],
)
def test_other_version_is_rejected_with_its_remedy(tmp_path, monkeypatch, recorded, expected):
    monkeypatch.setattr(paths, "__version__", "0.10.1")
    (tmp_path / paths.VERSION_FILE).write_text(recorded)
    with pytest.raises(InputError, match=expected):
        paths.check_version(tmp_path)


@pytest.mark.parametrize(
    "arguments",
    ["clean", "run stability", "sweep stability days=[]", "export stability -o paper"],
)
def test_commands_print_the_upgrade_steps_and_change_no_file(unrecorded_study, arguments):
    expected = read_files(unrecorded_study)
    command = [sys.executable, "-m", "collectorlab", "study", *arguments.split()]
    result = subprocess.run(command, cwd=unrecorded_study, capture_output=True, text=True)
    assert result.returncode == 2
    assert paths.UPGRADE_STEPS in result.stderr
    assert "Traceback" not in result.stderr
    assert read_files(unrecorded_study) == expected


def test_kernel_shows_the_upgrade_steps_for_collectorlab_imports_only(unrecorded_study):
    sources = ["import collectorlab.moved", "import absent", "from collectorlab import InputError"]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    resources = {"metadata": {"path": unrecorded_study / "notebooks"}}
    NotebookClient(notebook, allow_errors=True, resources=resources).execute()
    (moved,), (absent,), public = (cell.outputs for cell in notebook.cells)
    assert paths.UPGRADE_STEPS in moved.evalue
    assert absent.ename == "ModuleNotFoundError"
    assert public == []
