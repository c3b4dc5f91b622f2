"""What programs and stored files of a released version rely on. Add here, and never take away."""

import inspect
import json
import shutil
from operator import attrgetter
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import pytest
import typer
from paths import DATA, LOGGERS, ROOT
from pytest import approx
from ruamel.yaml import YAML

import collectorlab as lab
from collectorlab.cli import app
from collectorlab.study.chapter import Chapter
from collectorlab.study.parameters import read_chapter_parameters, read_parameters
from collectorlab.study.thesis.sources import load_plan


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


FIRST = DATA / "format_1"
LOADERS = {
    "rigs": "load_rig",
    "systems": "load_system",
    "troughs": "load_trough",
    "plates": "load_plate",
    "machines": "load_machine",
}
FIRST_SIGNATURES = {
    "load_rig": "path",
    "read_log": "rig files",
    "fit": "log model * irradiance drift wind nodes kelvin where",
    "predict": "log fitted",
    "score": "log prediction where",
    "load_fit": "path",
    "save_fit": "fitted path",
    "plot_fit": "log fitted",
    "power_check": "log formula safety_factor",
    "plot_power_check": "check",
    "heat_uncertainty": "log",
    "solve_cycle": "fluid evaporation condensation expander pump * superheat recuperator pinch "
    "max_pressure_ratio generator motor",
    "load_system": "path",
    "read_weather": "path",
    "simulate": "system weather step",
    "load_trough": "path",
    "predict_trough": "trough points",
    "load_plate": "path",
    "predict_plate": "plate poa_global temp_in temp_air wind_speed aoi",
}


SCORES_0_2 = {
    "hw1": 5.861895,
    "hw2": 5.874690,
    "av2": 5.996915,
    "lm2": 5.958682,
    "steady": 7.609083,
    "quasi-dynamic": 3.520049,
    "dynamic": 2.557471,
}


class Release(NamedTuple):
    """A release's frozen samples. Each dict holds one test case per key."""

    study: Path
    scores: dict
    as_read: dict
    arguments: dict
    members: dict
    commands: dict


# names.json was recorded by introspection, but only what a release's docs show is stable. No page
# shows these members, or a call to the constructor of these result types.
UNDOCUMENTED_MEMBERS = {
    "Chapter.answer", "Chapter.items",
    "Machine.summary_rows", "Options.of", "PowerCheck.in_words", "Readings.complete",
    "Readings.drivers", "Readings.of", "Rig.array", "Weather.on_plane", "Weather.sky_parts",
    "Weather.sun", "Weather.sun_at", "Year.summary_rows",
}  # fmt: skip
UNDOCUMENTED_CONSTRUCTORS = {"Cycle", "PowerCheck", "Report", "Weather"}


# The one changed default: a tank that states no `layers` was mixed up to release 0.3.
STRATIFIED_TANK_DEFAULT = ".tank.layers: 1 is now 10"


def load_release(directory, scores):
    names = read_json(directory / "names.json")
    for name in UNDOCUMENTED_MEMBERS | UNDOCUMENTED_CONSTRUCTORS:
        names["arguments"].pop(name, None)
    names["members"] = {
        owner: [name for name in members if f"{owner}.{name}" not in UNDOCUMENTED_MEMBERS]
        for owner, members in names["members"].items()
    }
    return Release(
        directory / "study",
        {directory / f"fits/{model}.json": rmse for model, rmse in scores.items()},
        read_json(directory / "as_read.json"),
        *(names[key] for key in ("arguments", "members", "commands")),
    )


RELEASES = {
    # Release 0.1 recorded no parsed values, defaults, members or commands.
    "0.1": Release(
        study=DATA / "released_study",
        scores={path: read_json(path)["rmse"] for path in FIRST.glob("*.json")},
        as_read={
            f"{directory}/{path.name}": {}
            for directory in LOADERS
            for path in sorted(DATA.glob(f"released_study/data/raw/{directory}/*"))
        },
        arguments={name: names.split() for name, names in FIRST_SIGNATURES.items()},
        members={},
        commands={},
    ),
    "0.2": load_release(DATA / "release_0.2", SCORES_0_2),
    "0.3": load_release(DATA / "release_0.3", read_json(DATA / "release_0.3/scores.json")),
}


def parametrize_releases(field):
    """Run a test on each `name` and `released` value of this `Release` field, in each `version`."""
    cases = [
        pytest.param(version, name, released, id=f"{version}-{Path(name).name}")
        for version, release in RELEASES.items()
        for name, released in sorted(getattr(release, field).items())
    ]
    return pytest.mark.parametrize(("version", "name", "released"), cases)


def get_public_object(name):
    return attrgetter(name)(SimpleNamespace(Chapter=Chapter) if name.startswith("Chapter") else lab)


def format_declaration(parameter):
    return str(parameter.replace(annotation=parameter.empty))


@parametrize_releases("arguments")
def test_function_signature_is_compatible(version, name, released):
    star = released.index("*") if "*" in released else len(released)
    positional, keyword_only = released[:star], released[star + 1 :]
    current = list(inspect.signature(get_public_object(name)).parameters.values())
    first, later = current[: len(positional)], current[len(positional) :]
    format_parameter = attrgetter("name") if version == "0.1" else format_declaration
    assert list(map(format_parameter, first)) == positional
    assert not any(
        parameter.kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_ONLY) for parameter in first
    )
    assert set(keyword_only) <= set(map(format_parameter, later))
    required = [
        parameter
        for parameter in later
        if "=" not in format_declaration(parameter) and "*" not in format_declaration(parameter)
    ]
    assert set(map(format_declaration, required)) <= set(keyword_only)


@parametrize_releases("members")
def test_class_members_are_compatible(version, name, released):
    public = get_public_object(name)
    fields = [field for base in public.__mro__ for field in inspect.get_annotations(base)]
    assert set(released) <= {*dir(public), *fields}


@parametrize_releases("commands")
def test_command_flags_are_compatible(version, name, released):
    command = typer.main.get_command(app)
    for word in name.split()[1:]:
        command = command.commands[word]
    arguments = [
        parameter for parameter in command.params if parameter.param_type_name == "argument"
    ]
    options = [parameter for parameter in command.params if parameter.param_type_name == "option"]
    count = len(released["arguments"])
    # Users never type a positional argument's name, so it may be renamed.
    expected = [{"folder": "directory"}.get(name, name) for name in released["arguments"]]
    assert [parameter.name for parameter in arguments[:count]] == expected
    assert not any(parameter.required for parameter in arguments[count:])
    flags = {flag for parameter in options for flag in (*parameter.opts, *parameter.secondary_opts)}
    assert set(released["flags"]) <= flags
    assert all(
        set(parameter.opts) & set(released["flags"]) for parameter in options if parameter.required
    )


def iter_differences(released, current, location=""):
    """Yield each released value that is lost or changed. Keys that came later do not count."""
    if isinstance(released, dict) and isinstance(current, dict):
        for key, value in released.items():
            yield from iter_differences(value, current.get(key, "lost"), f"{location}.{key}")
    elif isinstance(released, list) and isinstance(current, list) and len(released) == len(current):
        for number, pair in enumerate(zip(released, current, strict=True)):
            yield from iter_differences(*pair, f"{location}[{number}]")
    elif released != current:
        yield f"{location}: {released} is now {current}"


@parametrize_releases("as_read")
def test_released_file_loads_unchanged(version, name, released, monkeypatch):
    monkeypatch.chdir(RELEASES[version].study)
    loaded = getattr(lab, LOADERS[name.partition("/")[0]])(f"data/raw/{name}")
    stored = YAML(typ="safe").load(Path("data/raw", name))
    assert loaded.name == stored["name"]
    differences = list(iter_differences(released, loaded.model_dump(mode="json")))
    if "layers" not in stored.get("tank", {}):
        differences = [text for text in differences if text != STRATIFIED_TANK_DEFAULT]
    assert differences == []


def upgrade_study(version, directory):
    """Copy a release's stored files beside the current notebooks, as the upgrade steps do."""
    shutil.copytree(ROOT / "notebooks", directory / "notebooks")
    exclude = shutil.ignore_patterns(".dvc", "dvc.yaml")
    shutil.copytree(RELEASES[version].study, directory, ignore=exclude, dirs_exist_ok=True)


@pytest.mark.parametrize("version", RELEASES)
def test_released_parameters_load_unchanged(version, tmp_path, monkeypatch):
    upgrade_study(version, tmp_path)
    monkeypatch.chdir(tmp_path)
    stored = YAML(typ="safe").load(tmp_path / "params.yaml")
    # This also rejects a key that the chapter's `parameters` cell does not assign.
    assert list(iter_differences(stored, read_parameters())) == []
    sections = {name: keys for name, keys in stored.items() if isinstance(keys, dict)}
    assert len(sections) >= 12
    assert (
        list(iter_differences(sections, {name: read_chapter_parameters(name) for name in sections}))
        == []
    )


@pytest.mark.parametrize(
    "version",
    [key for key, parameter in RELEASES.items() if (parameter.study / "thesis.yaml").exists()],
)
def test_released_thesis_plan_loads_unchanged(version, tmp_path, monkeypatch):
    upgrade_study(version, tmp_path)
    monkeypatch.chdir(tmp_path)
    stored = YAML(typ="safe").load(tmp_path / "thesis.yaml")
    assert list(iter_differences(stored, load_plan().model_dump(mode="json"))) == []


@parametrize_releases("scores")
def test_released_fit_round_trips_and_keeps_score(version, name, released, tmp_path):
    fitted, log = lab.load_fit(name), lab.read_log(LOGGERS / "plain.yaml")
    lab.save_fit(fitted, tmp_path / "again.json")
    assert list(iter_differences(read_json(name), read_json(tmp_path / "again.json"))) == []
    assert lab.score(log, lab.predict(log, fitted))["rmse"] == approx(released, rel=0.01)


def test_stored_files_open(monkeypatch):
    assert lab.load_rig(FIRST / "rig.yaml").collector.certificate.a5 == 7313
    assert lab.load_system(FIRST / "system.yaml").cycle.power == 2000
    assert lab.load_trough(FIRST / "trough.yaml").receiver.plug_diameter == 0.0508
    assert lab.load_plate(FIRST / "plate.yaml").gross_area == 3.051
    monkeypatch.chdir(FIRST)
    assert read_parameters()["regression"]["significance"] == 0.05
