"""The evaluation of a trough's test."""

import pandas as pd
import pytest
from paths import RAW, read_published_table
from pytest import approx

import collectorlab as lab
from collectorlab.analysis import (
    compute_trough_balance,
    compute_trough_geometry,
    infer_slope_error,
    summarize_run,
    trim_warm_start,
)

TROUGH = lab.load_trough(RAW / "troughs/calpoly.yaml").changed(mirror={"optical_factor": 1})
INSULATED = TROUGH.changed(receiver={"insulated": 0.4})
TEST_2 = {"dni": 1046, "mass_flow": 0.114, "temp_in": 22.1, "temp_air": 20, "wind_speed": 3}


def test_geometry_matches_calpoly_appendix_a():
    geometry = compute_trough_geometry(TROUGH)
    assert geometry["arc_length"] / 0.0254 == approx(27.55, abs=0.005)
    assert geometry["rim_angle"] == approx(90)
    assert geometry["concentration"] == approx(12.22, abs=0.005)  # 24 in / (π·5/8 in)


def test_trim_warm_start_drops_injected_samples():
    run = pd.DataFrame({"seconds": range(100), "temp_in": [26, 25, 23] + [22.0] * 97})
    assert trim_warm_start(run, 0.2)["seconds"].iloc[0] == 3


def test_trim_warm_start_rejects_run_without_settled_sample():
    with pytest.raises(lab.InputError, match=r"within 0\.2 K"):
        trim_warm_start(pd.DataFrame({"temp_in": [20, 30]}), 0.2)


def test_summarize_run_matches_published_means():
    # Cal Poly, Appendix C.
    summary = summarize_run(read_published_table("calpoly_test_2"))
    assert list(summary[["temp_in", "temp_out"]]) == approx([22.13, 22.68], abs=0.01)


@pytest.mark.parametrize("trough", [TROUGH, INSULATED])
def test_calibrated_balance_conserves_energy(trough):
    # Cal Poly, Appendix C: 1046 W/m² on 24 by 40 inches, and a rise of 0.55 K at 0.114 kg/s.
    calibrated = trough.changed(mirror={"slope_error": infer_slope_error(trough, TEST_2, 0.55)})
    balance = compute_trough_balance(calibrated, TEST_2)
    assert balance.filter(regex="_w$").sum() == approx(648, abs=0.5)
    assert balance["useful_heat_w"] == approx(0.55 * 0.114 * 4183, rel=1e-3)


def test_infer_slope_error_recovers_injected_value():
    rise = compute_trough_balance(TROUGH.changed(mirror={"slope_error": 17}), TEST_2)["rise_k"]
    assert infer_slope_error(TROUGH, TEST_2, rise) == approx(17, abs=0.01)


@pytest.mark.parametrize(("rise", "expected"), [(3.87, 0), (-1, 300)])
def test_infer_slope_error_returns_bound_for_unreachable_rise(rise, expected):
    assert infer_slope_error(TROUGH, TEST_2, rise) == expected


def test_insulation_blocks_direct_beam():
    # A cover over 144° hides sin 72° of the 15.875 mm, along 1.016 m, at an absorptance of 0.95.
    change = compute_trough_balance(TROUGH, TEST_2) - compute_trough_balance(INSULATED, TEST_2)
    blocked = change["useful_heat_w"] + change["heat_loss_w"]
    assert blocked == approx(1046 * 0.951 * 0.015875 * 1.016 * 0.95, rel=1e-3)


def test_insulation_gain_of_hot_pipe_increases_with_wind_speed():
    def compute_gain(wind_speed):
        conditions = TEST_2 | {"temp_in": 80, "wind_speed": wind_speed}
        insulated, bare = (compute_trough_balance(t, conditions) for t in (INSULATED, TROUGH))
        return insulated["useful_heat_w"] - bare["useful_heat_w"]

    assert compute_gain(5) > max(compute_gain(0), 0)
