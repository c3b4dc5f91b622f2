"""dvc.yaml and pyproject.toml agree with the source."""

import re
import tomllib

import pytest
from imports import PACKAGE, list_source_dependencies
from paths import ROOT
from ruamel.yaml import YAML

from collectorlab.case_studies.parameters import CHAPTERS
from collectorlab.study.scaffold import TEMPLATE

STAGES = YAML(typ="safe").load(ROOT / "dvc.yaml")["stages"]
ENTRY_FILES = {
    "clean": [PACKAGE / "study/data.py"],
    # The title page prints the version.
    "report": [PACKAGE / "study/thesis/assembly.py", PACKAGE / "__init__.py"],
} | {
    chapter: [
        *ROOT.glob(f"notebooks/[0-9][0-9]_{chapter}.ipynb"),
        PACKAGE / "study/runner.py",
        PACKAGE / "case_studies/parameters.py",
    ]
    for chapter in CHAPTERS
}


@pytest.mark.parametrize("stage", ENTRY_FILES)
def test_stage_depends_on_exactly_the_packages_that_it_imports(stage):
    sources = [dependency for dependency in STAGES[stage]["deps"] if dependency.startswith("src")]
    assert sources == list_source_dependencies(*ENTRY_FILES[stage])
    assert "src/collectorlab/cli" not in sources


@pytest.mark.parametrize("chapter", CHAPTERS)
def test_stage_depends_on_its_notebook_and_parameters(chapter):
    notebook = ENTRY_FILES[chapter][0]
    assert f"notebooks/{notebook.name}" in STAGES[chapter]["deps"]
    text = notebook.read_text(encoding="utf-8")
    sections = re.findall(r'read_chapter_parameters\(\\"(\w+)', text)
    assert STAGES[chapter]["params"] == [*dict.fromkeys([chapter, *sections]), "figure_format"]


def test_wheel_includes_study_template():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    included = project["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]
    assert included == {name: f"collectorlab/study/template/{name}" for name in TEMPLATE}
    plain = " ".join(project["project"]["dependencies"])
    assert not any(word in plain for word in ("jupyter", "dvc", "papermill", "exampledata"))
