"""The files that describe an installation agree with requirements.lock and .python-version."""

import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from paths import ROOT
from ruamel.yaml import YAML

PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
PROJECT = PYPROJECT["project"]
CONDA_DEPENDENCIES = YAML(typ="safe").load(ROOT / "environment.yml")["dependencies"]
PYTHON_VERSION = (ROOT / ".python-version").read_text(encoding="utf-8").strip()
CONDA_TOOLS = {f"python={PYTHON_VERSION}", "git", "uv"}


def parse_versions(lines, operator):
    """Return each requirement's version after `operator`, or None, by its name on PyPI."""
    return {
        canonicalize_name(requirement.name).removesuffix("-base"): next(
            (clause.version for clause in requirement.specifier if clause.operator == operator),
            None,
        )
        for requirement in map(Requirement, lines)
    }


@pytest.mark.parametrize(
    "requirements",
    [
        pytest.param(PYPROJECT["build-system"]["requires"], id="build"),
        pytest.param(PROJECT["dependencies"], id="runtime"),
        pytest.param(PROJECT["optional-dependencies"]["study"], id="study"),
        pytest.param(PROJECT["optional-dependencies"]["dev"], id="dev"),
        pytest.param(set(CONDA_DEPENDENCIES) - CONDA_TOOLS, id="conda"),
    ],
)
def test_lower_bounds_equal_the_locked_versions(requirements):
    lock_lines = (ROOT / "requirements.lock").read_text(encoding="utf-8").splitlines()
    locked_versions = parse_versions(lock_lines, "==")
    lower_bounds = parse_versions(requirements, ">=")
    assert lower_bounds == {name: locked_versions[name] for name in lower_bounds}


def test_pyproject_and_conda_require_the_pinned_python():
    assert PROJECT["requires-python"] == f">={PYTHON_VERSION}"
    assert set(CONDA_DEPENDENCIES) >= CONDA_TOOLS


def test_fetch_without_the_example_data_fails_and_writes_nothing(command, monkeypatch, tmp_path):
    assert command("new", tmp_path).status == 0
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "sunpeek_exampledata", None)
    result = command("study", "fetch")
    assert result.status != 0
    assert "sunpeek-exampledata cannot be imported" in result.err
    assert 'uv pip install -e ".[study]"' in result.err
    assert not (tmp_path / "data/raw/fhw").exists()
