"""`study params` on the shipped study, with one fault planted at a time."""

import pytest

from collectorlab.study.scaffold import create_study


@pytest.fixture
def params(tmp_path, monkeypatch):
    create_study(tmp_path / "study")
    monkeypatch.chdir(tmp_path / "study")
    return tmp_path / "study/params.yaml"


def set_parameter(params, key, value):
    """Give a dotted key another value, and return its line."""
    *section, name = key.split(".")
    lines = params.read_text(encoding="utf-8").splitlines()
    start = next(n for n, line in enumerate(lines) if line.startswith(f"{key.split('.')[0]}:"))
    number = next(n for n in range(start, len(lines)) if lines[n].strip().startswith(f"{name}:"))
    lines[number] = f"{'  ' * len(section)}{name}: {value}"
    params.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return number + 1


@pytest.mark.parametrize(
    ("key", "value", "remedy"),
    [
        ("rig", "data/raw/rigs/fwh.yaml", "Did you mean 'fhw.yaml'?"),
        ("rig", "data/raw/plates/ep32.yaml", "is unknown"),
        ("stability.days", "[2017-05-19]", "Write 20170519"),
        ("regression.formula", "absorbed + aoi", "a response"),
        ("orc_sizing.recuperator", "80", "less than or equal to 1"),
        ("calpoly_rig.reflectance", "[0.9, 0.6]", "[low, high]"),
        ("orc_sizing.fluid", "R600x", "'R600x' is unknown"),
        ("orc_sizing.evaporation", "150", "below 134.7 °C"),
        ("orc_sizing.condensation", "95", "below evaporation"),
        ("orc_sizing.expander", "0.01", "Raise `expander`"),
        ("orc_sizing.temp_out", "10", "above temp_in"),
        ("trough_test.inner_diameter", "0.02", "below outer_diameter"),
        ("solar_orc_year.system", "data/raw/troughs/ls2.yaml", "is unknown"),
        ("solar_orc_year.measured_system", "data/raw/systems/ohio.yaml", "`cycle.machine`"),
        ("solar_orc_year.fluids", "[R245fa, R600x]", "'R600x' is unknown"),
        ("collector_design.plate", "none.yaml", "there is no file"),
        ("collector_design.trough", "data/raw/plates/ep32.yaml", "is unknown"),
        ("collector_test.criteria", "{max_aio: 60}", "Did you mean 'max_aoi'?"),
        ("collector_test.accuracy", "{irradiance: 3}", "less than or equal to 1"),
        ("process_heat.system", "data/raw/systems/water_heater.yaml", "has no `process`"),
        ("process_heat.target_fraction", "50", "less than 1"),
        ("process_heat.count_range", "[120, 10]", "[low, high]"),
        ("plant_report.weather", "README.md", "README.md"),
        ("measured_machine.trough", "none.yaml", "there is no file"),
    ],
)
def test_invalid_value_reports_line_and_remedy(params, command, key, value, remedy):
    line = set_parameter(params, key, value)
    checked = command("study", "params")
    assert checked.status != 0
    assert f"params.yaml, line {line}, {key}" in checked.err
    assert remedy in checked.err


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("stability.days", '["2017-05-19", 20170520]'),
        ("orc_sizing.fluid", "r600a"),
        ("solar_orc_year.fluids", "[CO2, R245fa]"),
        ("solar_orc_year.counts", "[6, 500]"),
        ("measured_machine.boilers", "[90, 300]"),
    ],
)
def test_valid_value_is_accepted(params, command, key, value):
    set_parameter(params, key, value)
    assert command("study", "params").status == 0


@pytest.mark.parametrize(
    ("value", "remedy"),
    [
        ("2017-05-19 10:00:00", "in quotes"),
        ("{2017-05-19: 1}", "in quotes"),
        ("{1: 2, a: 3}", "in quotes"),
        ("!!set {a, b}", "Remove the tag"),
        ("\xa03.5", "no-break spaces"),
    ],
)
def test_dvc_incompatible_value_is_rejected(params, command, value, remedy):
    command("study", "add", "mine")
    line = set_parameter(params, "mine.heat_loss", value)
    checked = command("study", "params")
    assert checked.status != 0
    assert f"line {line}" in checked.err
    assert remedy in checked.err


def test_non_utf8_file_is_rejected(params, command):
    params.write_bytes(params.read_text(encoding="utf-8").encode("cp1252", "replace"))
    assert "Save it as UTF-8" in command("study", "params").err


def test_shipped_values_are_accepted(params, command):
    result = command("study", "params")
    assert (result.status, result.err) == (0, "")
