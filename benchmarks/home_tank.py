"""How well a tank's loss and the solar heat come back from simulated logs of homes.

    python benchmarks/home_tank.py --first-seed 7000 --runs 40

Each seed draws a home of `tests/synthetic_home.py`, with an unlogged room at 10 to 25 °C and
rows 1 to 15 minutes apart. The last cases come from `simulate_log`, whose draws never pause by day.
A home is logged for eight weeks unless its case says otherwise.
A run that gives no figure counts as a miss.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import collectorlab as lab
from collectorlab.diagnostics.tank import assess_tank
from collectorlab.simulation.tank import build_tank_layers

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

from synthetic_home import simulate_home  # noqa: E402

NO_TOP = ["temp_tank_top"]
HOMES = {
    "A year": {"days": 365},
    "Four weeks": {"days": 28},
    "A mixed tank": {"layers": 1},
    "80 % of the draws by day": {"daytime_share": 0.8},
    "A backup heater from 10 to 16 h": {"backup": 55.0, "backup_hours": (10, 16)},
    "A mixed tank with one sensor": {"layers": 1, "without": NO_TOP},
    "A layered tank with only its bottom sensor": {"without": NO_TOP},
}


def simulate_home_case(seed, without=(), days=56, **design):
    """Return a log, the true loss in W/K, and the true solar heat in kWh."""
    generator = np.random.default_rng([seed, 9])
    design |= {"room": generator.uniform(10, 25), "minutes": generator.choice([1, 5, 10, 15])}
    if days < 365:
        design["start"] = f"2021-{generator.integers(3, 10):02}-01"
    result = simulate_home(seed, days=days, **design)
    return result.log(without), result.loss, result.solar_heat


def simulate_heater_case(seed, layers):
    """The same for the shipped heater. Without a loss from its pipes, the loop's heat is true."""
    generator = np.random.default_rng([seed, 9])
    system = lab.load_system(ROOT / "data/raw/systems/water_heater.yaml")
    system = system.changed(
        home=system.home.changed(hot_water=generator.uniform(100, 300)),
        loop=system.loop.changed(pipe_loss=0),
        tank=system.tank.changed(layers=layers, room_temperature=generator.uniform(10, 25)),
    )
    exact = {name: {"noise": 0, "bias_spread": 0} for name in ("temp_in", "temp_out", "mass_flow")}
    start = f"{generator.integers(1, 12):02}-01"
    log, tank = (
        lab.simulate_log(system, start=start, seed=seed, errors=exact),
        build_tank_layers(system.tank),
    )
    heat = log.table["heat"].clip(lower=0).sum() * log.rig.collector.area / 60_000
    return log, tank.layer_count * tank.wall_loss + 2 * tank.lid_loss, heat


def score_run(log, loss, heat):
    result = assess_tank(log).as_dict()
    missing_range = {"low": np.nan, "high": np.nan}
    losses, heats = result["loss_range"] or missing_range, result["heat_estimate"] or missing_range
    return {
        "loss within 15 %": abs((result["loss"] or np.nan) / loss - 1) <= 0.15,
        "loss in range": losses["low"] <= loss <= losses["high"],
        "heat in range": heats["low"] <= heat <= heats["high"],
        "low": heats["low"] / heat,
        "high": heats["high"] / heat,
    }


def summarize_runs(runs):
    scores = pd.DataFrame([score_run(*run) for run in runs])
    ends = scores[["low", "high"]].assign(width=scores["high"] / scores["low"])
    return scores.select_dtypes(bool).sum().to_dict() | ends.median().round(2).to_dict()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=7000)
    parser.add_argument("--runs", type=int, default=40)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.runs)
    for name, design in HOMES.items():
        print(
            name, summarize_runs(simulate_home_case(seed, **design) for seed in seeds), flush=True
        )
    for layers in (10, 1):
        runs = (simulate_heater_case(seed, layers) for seed in seeds)
        print(f"water_heater.yaml, layers: {layers}", summarize_runs(runs), flush=True)
