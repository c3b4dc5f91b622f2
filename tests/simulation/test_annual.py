"""Annual simulation: energy balance, peers, economics and orientation warnings."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from paths import DATA, OHIO, ROOT
from pytest import approx
from synthetic_logs import (
    TRUE_PARAMETERS,
    build_log,
    generate_inputs,
    list_codes,
    simulate_node_chain,
)

import collectorlab as lab
from collectorlab.analysis.orc_year import change_set_temperature
from collectorlab.physics.rankine import compute_carnot_efficiency


def test_simulate_warns_of_poleward_azimuth():
    year = lab.simulate(DATA / "troubles/azimuth_from_south/system.yaml")
    assert "azimuth_poleward" in list_codes(year)
    assert "azimuth_poleward" not in list_codes(lab.simulate(OHIO))


def test_negative_azimuth_error_states_convention():
    with pytest.raises(lab.InputError, match="add 180 to an azimuth that counts from south"):
        lab.load_system(OHIO).changed(collector={"azimuth": -30})


SYSTEM = lab.load_system(OHIO)
HEATER = lab.load_system(ROOT / "benchmarks/water_heater.yaml")
HEAT_SINKS = ("heat_to_cycle", "heat_to_home", "heat_lost", "heat_stored")


@given(
    count=st.integers(1, 18),
    volume=st.floats(30, 5000),
    temperature=st.floats(50, 130),
    fluid=st.sampled_from(["Isobutane", "R245fa", "Isopentane"]),
    air_cooled=st.booleans(),
)
def test_design_conserves_energy_and_obeys_carnot(
    greensboro, count, volume, temperature, fluid, air_cooled
):
    system = change_set_temperature(SYSTEM, temperature).changed(
        collector={"count": count},
        tank={"volume": volume},
        cycle={"fluid": fluid, "air_cooled": air_cooled},
    )
    year = lab.simulate(system, greensboro)
    totals = year.totals
    assert sum(totals[name] for name in HEAT_SINKS) == approx(totals["heat_collected"], rel=1e-6)
    assert totals["electricity"] <= totals["heat_to_cycle"] * compute_carnot_efficiency(
        temperature, 15
    )
    assert totals["heat_collected"] < totals["irradiation"] * count * system.collector.area
    assert year.hours["temp_tank"].max() <= system.tank.max_temperature + 1


def test_electricity_converges_in_step(greensboro):
    coarse, fine = (lab.simulate(SYSTEM, greensboro, step).totals for step in (300, 150))
    assert coarse["electricity"] == approx(fine["electricity"], rel=0.01)


def test_water_heater_matches_pysam(greensboro):
    # PySAM 7.1.1's Swh; see benchmarks/peers/pysam_swh.py.
    totals = lab.simulate(HEATER, greensboro).totals
    assert totals["irradiation"] == approx(1748.3, rel=0.005)
    assert totals["heat_collected"] == approx(3850.4, rel=0.05)


def test_lossless_collector_yields_optical_efficiency(greensboro):
    # Analytic, with a tank so large that it stays cold.
    rating = {"eta0b": 0.7, "a1": 0, "b0": 0}
    system = HEATER.changed(collector={"rating": rating}, tank={"volume": 1e7})
    totals = lab.simulate(system, greensboro).totals
    assert totals["heat_collected"] == approx(0.7 * 5.96 * totals["irradiation"], rel=1e-3)


def test_tank_limit_causes_stagnation(greensboro):
    year = lab.simulate(HEATER.changed(home={"hot_water": 0}), greensboro)
    assert year.totals["stagnation_hours"] > 100
    assert year.hours["temp_tank"].max() == approx(99, abs=0.1)


def test_fitted_collector_matches_true_rating(greensboro, tmp_path):
    fitted = lab.fit(build_log(simulate_node_chain(generate_inputs())))
    lab.save_fit(fitted, path := tmp_path / "fit.json")
    by_fit, by_rating = (
        lab.simulate(HEATER.changed(collector=collector), greensboro).totals["heat_collected"]
        for collector in ({"rating": None, "fit": str(path)}, {"rating": TRUE_PARAMETERS})
    )
    assert by_fit == approx(by_rating, rel=0.003)


def test_year_html_is_labelled_simulated(greensboro):
    year = lab.simulate(HEATER, greensboro)
    html = year._repr_html_()
    assert "simulated in" in html and f">{year.totals['heat_collected']:,.0f}<" in html
