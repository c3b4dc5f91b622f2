"""The flat-plate model, against its SRCC rating and its energy balance."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from paths import RAW
from pytest import approx

import collectorlab as lab

EP32 = lab.load_plate(RAW / "plates/ep32.yaml")


def test_ep32_matches_srcc_rating():
    reduced = np.linspace(0, 0.06, 13)
    predicted = lab.predict_plate(EP32, 1000, 20 + 1000 * reduced, 20)["efficiency"]
    assert list(predicted) == approx(list(0.744 - 5.162 * reduced), abs=0.05)


@given(
    irradiance=st.floats(100, 1200),
    excess=st.floats(0, 90),
    air=st.floats(2, 40),
    wind=st.floats(0, 10),
    flow=st.floats(0.002, 0.3),
    emittance=st.floats(0.03, 0.95),
    covers=st.integers(1, 3),
)
def test_plate_conserves_energy_and_efficiency_falls_with_inlet(
    irradiance, excess, air, wind, flow, emittance, covers
):
    plate = EP32.changed(mass_flow=flow, absorber={"emittance": emittance}, cover={"count": covers})
    plate = plate.changed(pressure=200)  # bar, so that the water stays liquid at a low flow.
    predicted = lab.predict_plate(plate, irradiance, air + excess + np.array([0, 20]), air, wind)
    outflow = predicted["power_useful"] + predicted["power_lost"]
    assert list(outflow) == approx(list(predicted["power_absorbed"]), rel=1e-5)
    assert predicted["efficiency"][1] < predicted["efficiency"][0] < 1
