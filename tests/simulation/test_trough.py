"""The trough model, against Sandia's tests and its energy balance."""

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from paths import RAW, read_published_table
from pytest import approx

import collectorlab as lab
from collectorlab.physics.common import compute_rmse
from collectorlab.physics.fluids import interpolate_fluid_properties
from collectorlab.simulation.trough import calibrate_trough

LS2 = lab.load_trough(RAW / "troughs/ls2.yaml")
CALPOLY = lab.load_trough(RAW / "troughs/calpoly.yaml")
POINTS = read_published_table("ls2_cermet")


def test_ls2_air_annulus_matches_measurements():
    # Sandia's measurements, second-hand. The limit is the project's target.
    result = lab.predict_trough(LS2, POINTS[POINTS["annulus"] == "air"])
    errors = result["efficiency_percent"] - result["measured_efficiency_percent"]
    assert compute_rmse(errors) <= 1.2


@pytest.mark.slow
def test_vacuum_calibration_reproduces_stored_parameters():
    assumed = LS2.changed(receiver={"emittance": {100: 0.06, 350: 0.14, 500: 0.19}})
    result = calibrate_trough(assumed, POINTS[POINTS["annulus"] == "vacuum"])
    assert result.mirror.optical_factor == approx(LS2.mirror.optical_factor, abs=0.001)
    assert result.receiver.emittance == approx(LS2.receiver.emittance, abs=0.001)


def test_vacuum_loss_is_proportional_to_emittance():
    # Analytic: in a vacuum the loss is radiation, nearly in proportion to a small emittance.
    dark = POINTS[POINTS["annulus"] == "vacuum"][-1:].assign(dni=0)
    low, high = (
        lab.predict_trough(LS2.changed(receiver={"emittance": value}), dark)["power_lost"].item()
        for value in (0.05, 0.1)
    )
    assert high / low == approx(2, rel=0.03)


@given(
    dni=st.floats(100, 1100),
    inlet=st.floats(130, 330),
    wind=st.floats(0, 15),
    flow=st.floats(45, 200),
    annulus=st.sampled_from(["vacuum", "air", "none"]),
    aoi=st.floats(0, 70),
)
def test_trough_conserves_energy_and_efficiency_falls_with_inlet(
    dni, inlet, wind, flow, annulus, aoi
):
    weather = {"dni": dni, "wind_speed": wind, "temp_air": 20, "aoi": aoi, "annulus": annulus}
    points = pd.DataFrame(weather | {"flow_l_min": flow, "temp_in": [inlet, inlet + 30]})
    result = lab.predict_trough(LS2, points)
    outflow = result["power_useful"] + result["power_lost"]
    assert list(outflow) == approx(list(result["power_absorbed"]), rel=1e-5)
    assert result["efficiency_percent"][1] < result["efficiency_percent"][0] < 100
    # The fluid's own balance.
    entering, mean = (
        interpolate_fluid_properties(LS2.fluid, t)
        for t in (inlet, result.loc[0, ["temp_in", "temp_out"]].mean())
    )
    enthalpy_gain = (
        flow / 60_000 * entering.density * mean.heat_capacity * (result["temp_out"][0] - inlet)
    )
    assert enthalpy_gain == approx(result["power_useful"][0], rel=2e-3, abs=1)


@given(
    dni=st.floats(0, 1400),
    inlet=st.floats(21, 95),
    flow=st.floats(-3, 2).map(lambda power: 10**power),
    annulus=st.sampled_from(["vacuum", "air", "none"]),
)
def test_small_trough_conserves_energy_or_reports_boiling(dni, inlet, flow, annulus):
    point = {"dni": dni, "wind_speed": 0, "temp_air": 20, "flow_l_min": flow, "temp_in": inlet}
    result = lab.predict_trough(CALPOLY, pd.DataFrame([point | {"annulus": annulus}])).iloc[0]
    if result["warning"]:
        assert "boil" in result["warning"] and result.filter(regex="power|temp_out").isna().all()
        return
    assert result["power_useful"] + result["power_lost"] == approx(
        result["power_absorbed"], abs=0.01
    )
    assert result["power_useful"] <= dni * 0.6096 * 1.016
    assert result["temp_out"] <= 100


def test_unsolvable_receiver_raises_input_error():
    unsolvable = LS2.changed(
        mirror={"width": 5000, "focal_length": 1, "slope_error": 0}, receiver={"emittance": 0.001}
    )
    with pytest.raises(lab.InputError, match=r"row 0: No .* temperature"):
        lab.predict_trough(unsolvable, POINTS[:1].assign(flow_l_min=0.01))
