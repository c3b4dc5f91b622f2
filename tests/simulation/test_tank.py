"""The stratified tank, against analytic solutions and a measured tank."""

import numpy as np
import pandas as pd
import pytest
from paths import locate_external_file
from pytest import approx
from scipy import optimize, special

import collectorlab as lab

LOSSLESS = {"volume": 200, "loss": 0, "height": 10}  # So tall that it hardly conducts.
CARNOT = {"volume": 225, "height": 1.02, "loss": 1.4, "inlet_height": 0.62, "layers": 20}


def build_flow_table(seconds, **overrides):
    defaults = {"charge_flow": 0, "charge_in": 60, "draw_flow": 0, "draw_in": 10, "temp_room": 20}
    return pd.DataFrame({"seconds": seconds} | defaults | overrides)


@pytest.mark.parametrize("layers", [1, 10])
def test_idle_tank_cools_exponentially(layers):
    # A cylinder 2 m high of 200 L has 2.442 m². Its layers part a little, since the ends lose more.
    frame = build_flow_table(np.linspace(0, 3 * 86400, 7))
    predicted = lab.predict_tank(
        {"volume": 200, "height": 2, "loss": 1, "layers": layers}, frame, 60
    )
    exact = 20 + 40 * np.exp(-2.442 * frame["seconds"] / (200 * 4190))
    assert predicted.filter(like="layer_").mean(axis=1).to_numpy() == approx(exact, abs=0.15)


@pytest.mark.parametrize("layers", [1, 3, 10])
@pytest.mark.parametrize("row_step", [10, 600])
def test_flows_match_tanks_in_series(layers, row_step):
    seconds, tank = np.arange(0, 4801, row_step), LOSSLESS | {"layers": layers}
    remaining = special.gammaincc(layers, layers * 0.1 * seconds / 200)
    drawn = lab.predict_tank(tank, build_flow_table(seconds, draw_flow=0.1), 60)["draw_out"]
    charged = lab.predict_tank(tank, build_flow_table(seconds, charge_flow=0.1), 10)["charge_out"]
    assert drawn.to_numpy() == approx(10 + 50 * remaining, abs=0.25)
    assert charged.to_numpy() == approx(60 - 50 * remaining, abs=0.25)


def test_layers_converge_to_plug_flow():
    frame = build_flow_table(np.arange(0, 4000, 5), draw_flow=0.1)
    plug = np.where(frame["seconds"] < 2000, 60, 10)
    for layers in (10, 40, 160, 640):
        predicted = lab.predict_tank(LOSSLESS | {"layers": layers}, frame, 60)["draw_out"]
        # Tanks in series miss a step by √(2/πN) of the filling time, which is half of this run.
        assert abs(predicted - plug).mean() == approx(25 * np.sqrt(2 / np.pi / layers), rel=0.05)


def test_cold_charge_mixes_only_below_inlet():
    frame = build_flow_table(np.arange(0, 1001, 100), charge_flow=0.1, charge_in=20)
    predicted = lab.predict_tank(LOSSLESS | {"layers": 10, "inlet_height": 0.49}, frame, 60)
    assert predicted["charge_out"].to_numpy() == approx(
        20 + 40 * np.exp(-frame["seconds"] / 1000), abs=0.1
    )
    assert predicted["draw_out"].to_numpy() == approx(60)


@pytest.mark.parametrize("seed", range(10))
def test_inversion_mixing_matches_isotonic_regression(seed):
    start = np.random.default_rng(seed).uniform(10, 90, 12)
    predicted = lab.predict_tank(LOSSLESS | {"layers": 12}, build_flow_table([0, 1e-3]), start)
    expected = optimize.isotonic_regression(start, increasing=False).x
    assert predicted.filter(like="layer_").iloc[-1].to_numpy() == approx(expected)


def test_conduction_matches_error_function():
    predicted = lab.predict_tank(
        {"volume": 200, "loss": 0, "height": 2, "layers": 100}, build_flow_table([0, 4e4]), [60, 20]
    )
    above_middle = 1 - (np.arange(100) + 0.5) * 0.02
    exact = 40 + 20 * special.erf(above_middle / np.sqrt(4 * 1.2 / 4.19e6 * 4e4))
    assert predicted.filter(like="layer_").iloc[-1].to_numpy() == approx(exact, abs=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"draw_flow": [0, -0.1, 0]}, "row 1: draw_flow is -0.1"),
        ({"charge_flow": [0, 0, 360]}, "row 2: charge_flow is 360, .* kg/s"),
        ({"temp_room": [20, np.nan, 20]}, "row 1: temp_room is nan"),
        ({"draw_in": 283.15}, "row 0: draw_in is 283.15"),
        ({"charge_in": [60, "hot", 60]}, "row 1: charge_in is hot"),
        ({"seconds": [0, 10, 10]}, "row 2: seconds .* rise"),
        ({"seconds": pd.to_timedelta([0, 1, 2], "s")}, "holds times"),
    ],
)
def test_invalid_frame_error_names_row(change, message):
    with pytest.raises(lab.InputError, match=message):
        lab.predict_tank(CARNOT, build_flow_table([0, 10, 20]).assign(**change))


@pytest.mark.parametrize(
    ("change", "message"),
    [({"layers": 0}, "layers"), ({"inlet_height": 62}, "inlet_height"), ({"height": 102}, "in m")],
)
def test_invalid_tank_error_names_key(change, message):
    with pytest.raises(lab.InputError, match=message):
        lab.predict_tank(CARNOT | change, build_flow_table([0, 10]))


@pytest.mark.parametrize("sequence", ["C", "CD", "NA", "NB"])
def test_twenty_layers_match_measured_tank(sequence):
    log = pd.read_csv(locate_external_file(f"tank_{sequence}.csv.gz"))
    predicted = lab.predict_tank(CARNOT, log, log.filter(regex=r"temp_\d").iloc[0])
    errors = [
        (predicted - log)[f"{stream}_out"][log[f"{stream}_flow"] > 0]
        for stream in ("charge", "draw")
    ]
    assert np.sqrt((pd.concat(errors) ** 2).mean()) <= 1.6
    predicted_heat, measured_heat = (
        log["draw_flow"] @ (table["draw_out"] - log["draw_in"]) for table in (predicted, log)
    )
    assert predicted_heat == approx(measured_heat, rel=0.07)
