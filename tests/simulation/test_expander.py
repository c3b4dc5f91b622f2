"""Fitting and predicting an expander, on synthetic and measured bench points."""

import json

import numpy as np
import pandas as pd
import pytest
from paths import DATA, RAW, locate_external_file
from synthetic_expander import TrueExpander, add_bench_noise, simulate_bench

import collectorlab as lab
from collectorlab.physics.expander import compute_expander_performance, compute_vapour_properties
from collectorlab.simulation.expander import Measurements, estimate_posterior, summarize_posterior

SHIPPED = RAW / "machines/orcmkit_r245fa.json"
INPUTS = ["pressure_in", "pressure_out", "temp_in", "speed"]


def to_measurements(fluid, points):
    columns = points.to_numpy().T
    return Measurements(compute_vapour_properties(fluid, *columns[:3]), *columns[3:])


@pytest.fixture(scope="module")
def points():
    return add_bench_noise(simulate_bench("R245fa", TrueExpander(), speeds=[3000], count=12))


def test_measured_expander_fit_matches_shipped_file():
    """The limits were set before the model was written."""
    machine = lab.fit_expander(locate_external_file("expander_r245fa.csv"), "R245fa")
    assert machine.errors.mass_flow_percent <= 1 and machine.errors.power_percent <= 2.5
    shipped = list(lab.load_machine(SHIPPED).constants)
    assert list(machine.constants) == pytest.approx(shipped, rel=0.01)


@pytest.mark.parametrize("size", [0.3, 30])
@pytest.mark.parametrize("fluid", ["R245fa", "Water"])
def test_fit_recovers_true_parameters(fluid, size):
    truth = TrueExpander().scale_size(size)
    result = summarize_posterior(
        estimate_posterior(to_measurements(fluid, simulate_bench(fluid, truth)))
    )
    limits = {"swept_volume": 0.02, "volume_ratio": 0.02}
    for name in TrueExpander._fields[:6]:
        assert result[name].value == pytest.approx(getattr(truth, name), rel=limits.get(name, 0.1))


def test_fit_extrapolates_to_held_out_speed():
    truth = TrueExpander(volume_ratio=8, wall=25, room=5)
    true = simulate_bench("n-Pentane", truth, ratios=(1.3, 6))
    training_mask, test_set = (
        true["speed"] < 3000,
        to_measurements("n-Pentane", true[true["speed"] == 3000]),
    )
    constants = estimate_posterior(
        to_measurements("n-Pentane", add_bench_noise(true)[training_mask])
    ).constants
    result = compute_expander_performance(test_set.vapour, constants, test_set.speed)
    assert true["power"].min() < 0
    # The limits are those set for the measured machine.
    assert np.abs(result.mass_flow / test_set.mass_flow - 1).mean() <= 0.01
    assert np.abs(result.power - test_set.power).mean() <= 0.025 * np.abs(test_set.power).mean()


def test_cli_fits_and_predicts(points, command, tmp_path):
    input_path, machine, out = tmp_path / "p.csv", tmp_path / "m.json", tmp_path / "out.csv"
    notes = ["=1+1", "007", *"abcdefghij"]
    table = points.assign(note=notes)
    table.loc[4, "mass_flow"] *= 1.4
    table.to_csv(input_path, index=False)
    plot = tmp_path / "parity.png"
    options = ["--fluid", "r245fa", "-o", machine, "--plot", plot, "--json"]
    process = command("expander", "fit", input_path, *options)
    assert json.loads(process.out) == json.loads(machine.read_text()) and plot.stat().st_size
    assert "One speed" in process.err and "line 6 (data row 5): mass_flow is" in process.err

    table.assign(speed=[3000] * 11 + [4000]).to_csv(input_path, index=False)
    assert (
        "1 of 12 points are outside"
        in command("expander", "predict", machine, input_path, "-o", out).err
    )
    result = pd.read_csv(out)
    assert (
        list(result["outside"]) == [False] * 11 + [True] and "speed 4000" in result["warning"][11]
    )
    assert list(result["note"]) == ["'=1+1", *notes[1:]]
    assert list(result["power_measured"]) == pytest.approx(list(points["power"]))
    assert list(result["power"][:11]) == pytest.approx(list(points["power"][:11]), rel=0.05)
    assert command("expander", "predict", machine, input_path, "-o", input_path).status == 2


def test_predict_ignores_measurements_and_keeps_columns(points):
    baseline = lab.predict_expander(SHIPPED, points[INPUTS])
    result = lab.predict_expander(SHIPPED, points.assign(power=np.nan, efficiency=7, power_pump=3))
    assert result["power"].equals(baseline["power"])
    assert (result["efficiency_given"] == 7).all() and (result["power_pump"] == 3).all()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("temp_in", 40, "liquid"),
        ("temp_in", 390, "kelvin"),
        ("pressure_out", 20, "below pressure_in"),
        ("pressure_out", -0.2, "absolute"),
        ("pressure_in", 9e5, "looks like Pa"),
        ("pressure_in", 900, "looks like kPa"),
        ("speed", 0, "above 0"),
        ("mass_flow", np.nan, "empty"),
        ("power", 1e5, "isentropic"),
    ],
)
def test_invalid_point_error_names_line(points, tmp_path, column, value, message):
    invalid = points.copy()
    invalid.loc[3, column] = value
    invalid.to_csv(tmp_path / "p.csv", index=False)
    with pytest.raises(lab.InputError, match=rf"line 5 \(data row 4\): .*{message}"):
        lab.fit_expander(tmp_path / "p.csv", "R245fa")


def test_fit_rejects_unusable_points(points):
    with pytest.raises(lab.NotEnoughData, match="too few points"):
        lab.fit_expander(pd.concat([points[:4]] * 3), "R245fa")
    with pytest.raises(lab.InputError, match="kW"):
        lab.fit_expander(points.assign(power=points["power"] / 1000), "R245fa")
    with pytest.raises(lab.InputError, match="R245fa"):
        lab.fit_expander(points, "R254fa")


def test_predict_refuses_possible_kelvin(points):
    steam = lab.load_machine(SHIPPED).changed(fluid="Water")
    points = points.assign(temp_in=470)
    with pytest.raises(lab.InputError, match=r"`temp_in \[K\]`"):
        lab.predict_expander(steam, points)
    assert len(lab.predict_expander(steam, points.rename(columns={"temp_in": "temp_in [degC]"})))


def test_frozen_machine_round_trips(tmp_path):
    frozen = DATA / "format_1_additions/machine.json"
    machine = lab.load_machine(frozen)
    lab.save_machine(machine, tmp_path / "m.json")
    saved = json.loads((tmp_path / "m.json").read_text())
    assert saved.items() >= json.loads(frozen.read_text()).items()
    assert "&lt;b&gt;" in machine.changed(name="<b>")._repr_html_()


@pytest.mark.parametrize(
    ("change", "message"),
    [({"unit": "cm3"}, "Give it in 'm3'"), ({"value": 0}, "above 0"), ({"value": -1}, "negative")],
)
def test_load_machine_rejects_invalid_parameter(tmp_path, change, message):
    content = json.loads(SHIPPED.read_text())
    content["parameters"]["swept_volume"] |= change
    (tmp_path / "m.json").write_text(json.dumps(content))
    with pytest.raises(lab.InputError, match=message):
        lab.load_machine(tmp_path / "m.json")
