import json
import shutil

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI
from paths import DATA, OHIO
from pytest import approx
from synthetic_logs import get_message, list_codes
from typer.testing import CliRunner

import collectorlab as lab
from collectorlab.cli import app
from collectorlab.physics.expander import simulate_expander
from collectorlab.schemas.machine import load_machine
from collectorlab.simulation.engine import solve_design_cycle, tabulate_part_load

PATH = OHIO.with_name("ohio_measured.yaml")
SYSTEM, CONSTANT = lab.load_system(PATH), lab.load_system(OHIO)
MACHINE = load_machine(SYSTEM.folder / SYSTEM.cycle.machine)
FROZEN = DATA / "format_1_additions/system_machine.yaml"


def test_part_load_scales_to_rated_power():
    table = tabulate_part_load(SYSTEM)
    assert table["power"].iloc[-1] == approx(SYSTEM.cycle.power)
    assert (table["net_efficiency"].diff().dropna() > 0).all()
    assert table["speed"].iloc[[0, -1]].tolist() == approx(MACHINE.ranges.speed)
    assert table["pressure_ratio"].iloc[0] < table["pressure_ratio"].iloc[-1]


@pytest.mark.parametrize("recuperator", [0, 0.8])
def test_operating_map_matches_solved_cycles(recuperator):
    # Each is solved anew from its pressure and speed, with the cycle that TESPy confirms.
    system = SYSTEM.changed(cycle={"recuperator": recuperator, "min_load": 0.6})
    table = tabulate_part_load(system)
    high = table["pressure_in"].to_numpy()
    evaporation = PropsSI("T", "P", high * 1e5, "Q", 1, "Isobutane") - 273.15
    losses = {"subcooling": 3, "evaporator_drop": 0.02, "condenser_drop": 0.03, "motor": 0.85}
    losses |= {"superheat": (90 - evaporation).clip(0), "recuperator": recuperator}
    low = lab.solve_cycle("Isobutane", evaporation, 15, **losses).pressure_low
    run = simulate_expander(
        "Isobutane", MACHINE.constants, high, low, 90, table["speed"].to_numpy()
    )
    cycle = lab.solve_cycle("Isobutane", evaporation, 15, run.efficiency, 0.8, **losses)
    heat = run.mass_flow * cycle.heat_in
    assert table["load"].to_numpy() == approx(heat / heat[-1], rel=0.005)
    assert (table["power"] / table["heat"]).to_numpy() == approx(cycle.efficiency, abs=3e-4)


@pytest.mark.parametrize("speed", [2000, 2500, 2990])
def test_variable_speed_dominates_fixed_speed(speed):
    free = tabulate_part_load(SYSTEM)
    fixed = tabulate_part_load(SYSTEM.changed(cycle={"min_speed": speed, "max_speed": speed}))
    # At one pressure and speed, two maps of one machine differ by their scale alone.
    full, slow = (
        simulate_expander("Isobutane", MACHINE.constants, 16.42, 2.67, 90, rpm).mass_flow
        for rpm in (MACHINE.ranges.speed[1], speed)
    )
    best = np.interp(fixed["load"] * slow / full, free["load"], free["net_efficiency"])
    assert (fixed["net_efficiency"] <= best + 3e-4).all()


def test_full_load_map_matches_constant_efficiency(greensboro):
    full_load = SYSTEM.changed(cycle={"min_load": 1})
    expander = tabulate_part_load(full_load)["expander_efficiency"].iloc[-1]
    constant = full_load.changed(cycle={"machine": None, "expander": expander})
    by_map, by_constant = (
        lab.simulate(variant, greensboro).totals for variant in (full_load, constant)
    )
    assert by_map == approx(by_constant, rel=2e-3)
    assert solve_design_cycle(full_load.cycle, 95).efficiency == approx(
        by_map["cycle_efficiency"], rel=1e-3
    )


def test_part_load_and_air_cooling_reduce_efficiency(greensboro):
    full_load, modulating, air_cooled = (
        lab.simulate(SYSTEM.changed(cycle={"power": 1000} | change), greensboro).totals
        for change in ({"min_load": 1}, {}, {"air_cooled": True})
    )
    efficiencies = [
        variant["generated"] / variant["heat_to_cycle"]
        for variant in (full_load, modulating, air_cooled)
    ]
    assert efficiencies[0] > efficiencies[1] > efficiencies[2] > 0


def test_electricity_converges_in_step(greensboro):
    coarse, fine = (lab.simulate(SYSTEM, greensboro, step).totals for step in (300, 30))
    assert coarse["electricity"] == approx(fine["electricity"], rel=0.02)


def test_gross_minus_parasitics_equals_net(greensboro):
    # Analytic: at one condensation, every kWh has the design cycle's shares.
    totals = lab.simulate(CONSTANT.changed(cycle={"condenser_power": 10}), greensboro).totals
    cycle = lab.solve_cycle("Isobutane", 90, 15, 0.8, 0.8, generator=0.92, motor=0.85)
    assert totals["feed_pump_use"] / totals["generated"] == approx(cycle.pump_work / cycle.work)
    assert totals["condenser_use"] == approx(0.01 * (totals["heat_to_cycle"] - totals["generated"]))
    uses = sum(totals[name] for name in ("feed_pump_use", "condenser_use", "pump_use"))
    assert totals["electricity_gross"] - uses == approx(totals["electricity"])


def test_format_1_system_reproduces_totals(greensboro):
    # From the first release, for the home without the space heating that it overstated.
    system = lab.load_system(DATA / "format_1/system.yaml").changed(
        home={"heat_loss": 0}, tank={"layers": 1}
    )
    totals = lab.simulate(system, greensboro).totals
    assert (totals["electricity"], totals["heat_collected"]) == approx((1457.3334, 16401.8737))
    assert totals["condenser_use"] == 0


def test_cycle_stays_off_when_parasitics_exceed_output(greensboro):
    year = lab.simulate(SYSTEM.changed(cycle={"condenser_power": 200}), greensboro)
    assert year.totals["heat_to_cycle"] == 0
    assert "condenser" in get_message(year, "cycle_never_starts")


def test_simulate_warns_of_expander_extrapolation(greensboro):
    changed = SYSTEM.changed(cycle={"max_speed": 4000, "volume_ratio": 8, "min_load": 0.1})
    assert set(list_codes(lab.simulate(changed, greensboro))) >= {
        "expander_fluid_changed",
        "expander_scaled",
        "expander_volume_ratio_changed",
        "expander_outside_range",
        "min_load_inefficient",
    }


def test_expander_in_measured_range_has_no_warning(greensboro):
    cycle = {"fluid": "R245fa", "superheat": 30, "condensation": 26, "power": 7000, "min_load": 0.6}
    system = SYSTEM.changed(
        loop={"set_temperature": 129}, tank={"max_temperature": 140}, cycle=cycle
    )
    assert not any(
        code.startswith("expander_") for code in list_codes(lab.simulate(system, greensboro))
    )


@pytest.mark.parametrize(
    ("system", "cycle", "cause"),
    [
        (SYSTEM, {"expander": 0.8}, "either `expander`"),
        (SYSTEM, {"machine": None}, "either `expander`"),
        (SYSTEM, {"generator": 0.9}, "twice"),
        (SYSTEM, {"min_speed": 3000, "max_speed": 2000}, "must not exceed"),
        (SYSTEM, {"machine": "none.json"}, "none.json does not exist"),
        (SYSTEM, {"condensation": 70}, "less than the feed pump"),
        (SYSTEM, {"condensation": 95}, "below the evaporation"),
        (SYSTEM, {"fluid": "CO2"}, "supercritical"),
        (CONSTANT, {"volume_ratio": 3}, "needs a `machine`"),
    ],
)
def test_invalid_engine_error_names_cause(greensboro, system, cycle, cause):
    with pytest.raises(lab.InputError, match=cause):
        lab.simulate(system.changed(cycle=cycle), greensboro)


def test_rewritten_machine_file_is_reloaded(tmp_path):
    system = lab.load_system(shutil.copy(FROZEN, tmp_path))
    content = json.loads(FROZEN.with_suffix(".json").read_text(encoding="utf-8"))
    efficiencies = []
    for leak in (3e-5, 1e-5):
        content["parameters"]["leak_area"]["value"] = leak
        (tmp_path / "system_machine.json").write_text(json.dumps(content))
        efficiencies.append(tabulate_part_load(system)["net_efficiency"].iloc[-1])
    assert efficiencies[0] < efficiencies[1]


def test_frozen_system_loads_all_keys(greensboro):
    system = lab.load_system(FROZEN)
    cycle = system.cycle
    assert (cycle.volume_ratio, cycle.min_speed, cycle.max_speed) == (6, 1500, 3200)
    assert (cycle.subcooling, cycle.evaporator_drop, cycle.condenser_drop) == (4, 0.02, 0.05)
    assert (cycle.condenser_power, system.home.heating_temperatures) == (12, (45, 38))
    assert lab.simulate(system, greensboro).totals["electricity"] > 0


def test_cli_prints_gross_net_and_site():
    output = CliRunner().invoke(app, ["simulate", str(PATH)]).output
    assert "Gross electricity" in output and "Net electricity" in output
    assert "greensboro" in output.lower()
