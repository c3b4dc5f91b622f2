"""No output replaces a file that an input names."""

import shutil
from pathlib import Path

import pytest
from paths import LOGGERS, ROOT

import collectorlab as lab
from collectorlab.cli import main

MACHINE = min(ROOT.glob("data/raw/machines/*.json"))


@pytest.fixture(autouse=True)
def copy_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("plain.yaml", "plain.csv"):
        shutil.copy(LOGGERS / name, name)
    shutil.copy("plain.csv", "june.csv")


def assert_refused(capsys, arguments, protected):
    before = Path(protected).read_bytes()
    with pytest.raises(SystemExit, match="2"):
        main(list(map(str, arguments)))
    assert "one of the inputs" in capsys.readouterr().err
    assert Path(protected).read_bytes() == before


@pytest.mark.parametrize("output", ["plain.csv", "june.csv", "plain.yaml", "soft.csv", "hard.csv"])
def test_read_refuses_named_files_and_links(capsys, output):
    Path("soft.csv").symlink_to("plain.csv")
    Path("hard.csv").hardlink_to("plain.csv")
    assert_refused(capsys, ["read", "plain.yaml", "june.csv", "-o", output], output)


def test_simulated_log_does_not_replace_its_system_file(capsys):
    shutil.copy(ROOT / "data/raw/systems/water_heater.yaml", "rig.yaml")
    assert_refused(capsys, ["simulate", "rig.yaml", "--log", ".", "--days", "1"], "rig.yaml")


def test_simulated_log_replaces_simulated_log_that_was_read():
    system = ROOT / "data/raw/systems/water_heater.yaml"
    for days in (1, 2):
        lab.simulate_log(lab.load_system(system), folder="out", days=days)
        assert len(lab.read_log("out/rig.yaml").table) == days * 1440


def test_function_replaces_only_a_file_of_its_own_kind():
    lab.load_rig("plain.yaml")
    machine = lab.load_machine(shutil.copy(MACHINE, "machine.json"))
    with pytest.raises(lab.InputError, match="one of the inputs"):
        lab.save_machine(machine, "plain.csv")
    lab.save_machine(machine.changed(name="Renamed"), "machine.json")
    assert lab.load_machine("machine.json").name == "Renamed"
