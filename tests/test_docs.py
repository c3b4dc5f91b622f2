"""The manual: its links lead somewhere, and its examples run."""

import inspect
import json
import re
import runpy
import shlex

import pytest
from paths import ROOT
from ruamel.yaml import YAML

import collectorlab
from collectorlab import analysis, plotting

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
REFERENCE = ROOT / "docs/reference.md"


def read_without_code(path):
    return re.sub(r"```.*?```", "", path.read_text(encoding="utf-8"), flags=re.DOTALL)


def list_anchors(path):
    """Return the anchors of a page's headings, as GitHub spells them."""
    page_anchors = []
    for heading in re.findall(r"(?m)^#+ (.*)", read_without_code(path)):
        anchor = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
        page_anchors.append(f"{anchor}-1" if anchor in page_anchors else anchor)
    return page_anchors


def list_links(page):
    """Return the file and the anchor of each relative link."""
    outside_code = re.sub(r"`[^`]*`", "", read_without_code(page))
    matches = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", outside_code)
    return [((page.parent / file).resolve() if file else page, anchor) for file, anchor in matches]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    for file, anchor in list_links(page):
        assert file.exists()
        assert not anchor or anchor in list_anchors(file)


def test_readme_links_to_every_page():
    readme, *pages = PAGES
    assert set(pages) <= {file for file, _ in list_links(readme)}


def test_reference_is_current():
    write_page = runpy.run_path(ROOT / "docs/write_reference.py")["page"]
    assert REFERENCE.read_text(encoding="utf-8") == write_page(), "Run `make reference`."


@pytest.mark.parametrize("package", [collectorlab, analysis, plotting], ids=lambda p: p.__name__)
def test_reference_documents_every_name_and_argument(package):
    page = re.sub(r"(?s)```.*?```", "", runpy.run_path(ROOT / "docs/write_reference.py")["page"]())
    top_level, *parts = re.split(r"(?m)^## (collectorlab\.\w+)$", page)
    section = dict(zip(parts[::2], parts[1::2], strict=True)).get(package.__name__, top_level)
    entries = dict(re.findall(r"(?ms)^### (\w+)$(.*?)(?=^#|\Z)", section))
    constants = re.findall(r"`(\w+)`", "".join(re.findall(r"(?m)^Constants: .*", section)))
    assert sorted([*entries, *constants]) == sorted(package.__all__)
    mismatches = {}
    for name, text in entries.items():
        if inspect.isfunction(function := getattr(package, name)):
            parameter_text = text.partition("**Parameters**")[2].partition("**Returns**")[0]
            heads = " ".join(re.findall(r"(?m)^- (.*?):", parameter_text))
            mismatches[name] = set(re.findall(r"\w+", heads)) ^ set(
                inspect.signature(function).parameters
            )
    assert not {name: arguments for name, arguments in mismatches.items() if arguments}


def list_code_blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def test_python_examples_run(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec("\n".join(list_code_blocks("commands.md", "python")), {})
    assert "'rmse'" in capsys.readouterr().out
    exec("\n".join(list_code_blocks("designs.md", "python")), {})
    assert "draw_out" in capsys.readouterr().out


def test_rig_examples_load_when_merged(tmp_path):
    yaml = YAML()
    rig, arrays, exclude = map(yaml.load, list_code_blocks("rig.md", "yaml"))
    flow, long_logs = map(yaml.load, list_code_blocks("logs.md", "yaml"))
    rig["logs"][0]["columns"].update(flow)
    rig.update(exclude)
    rig.update(arrays)
    del rig["logs"][0]["columns"]["temp_in"]  # The long log brings it.
    rig["logs"] += long_logs
    yaml.dump(rig, tmp_path / "rig.yaml")
    loaded = collectorlab.load_rig(tmp_path / "rig.yaml")
    assert (len(loaded.logs), len(loaded.exclude), len(loaded.arrays)) == (3, 2, 2)


def test_collector_test_page_runs_to_a_datasheet(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    documents = list_code_blocks("collector-test.md", "yaml")
    for name, text in zip(("plate.yaml", "sensors.yaml"), documents, strict=True):
        (tmp_path / name).write_text(text, encoding="utf-8")
    [script] = list_code_blocks("collector-test.md", "sh")
    results = [command(*line.split()[1:], "--json") for line in script.splitlines()]
    assert [result.status for result in results] == [0] * 4
    short, full = (json.loads(result.out) for result in results[1::2])
    assert not all(check["satisfied"] for check in short["coverage"])
    assert all(check["satisfied"] for check in full["coverage"])
    [power] = (row for row in full["power"] if (row["sky"], row["temp_excess"]) == ("blue", 50))
    assert power["low"] < 0.75 * (850 + 0.9 * 150) - 3.5 * 50 - 0.015 * 50**2 < power["high"]
    assert "simulated" in (tmp_path / "datasheet.html").read_text(encoding="utf-8")


def test_sizing_page_runs_from_system_file_to_saved_fit(tmp_path, monkeypatch, command, capsys):
    def run_commands(lines):
        results = [command(*shlex.split(line)[1:], "--json") for line in lines]
        assert [result.status for result in results] == [0] * len(lines)
        return [json.loads(result.out) for result in results]

    monkeypatch.chdir(tmp_path)
    system, fit_line = list_code_blocks("sizing.md", "yaml")
    documents = [system, *list_code_blocks("collector-test.md", "yaml")]
    for name, text in zip(("dairy.yaml", "plate.yaml", "sensors.yaml"), documents, strict=True):
        (tmp_path / name).write_text(text, encoding="utf-8")
    lines = list_code_blocks("sizing.md", "sh")
    _, sweep, optimum, costs = run_commands(lines[:4])
    feasible = [run["metrics"] for run in sweep["runs"] if run["metrics"]["solar_fraction"] >= 0.7]
    assert optimum["metrics"]["solar_fraction"] >= 0.7 and not optimum["at_bound"]
    assert optimum["metrics"]["lcoh"] <= min(metrics["lcoh"] for metrics in feasible)
    assert costs["percentiles"]["10"] < optimum["metrics"]["lcoh"] < costs["percentiles"]["90"]

    best_text = (tmp_path / "best.yaml").read_text(encoding="utf-8")
    (tmp_path / "tested.yaml").write_text(re.sub(r"  rating: .*\n", fit_line, best_text), "utf-8")
    [test_script] = list_code_blocks("collector-test.md", "sh")
    *_, fractions = run_commands([test_script.splitlines()[2], *lines[4:]])
    assert fractions["indices"]["collector.fit"]["total"] > 0.01
    assert fractions["indices"]["economics.collector_price"]["total"] == 0
    exec("\n".join(list_code_blocks("sizing.md", "python")), {})
    assert "collector.count" in capsys.readouterr().out
