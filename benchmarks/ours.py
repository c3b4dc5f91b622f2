"""Our side of the timed jobs. As for the peers, the clock starts after a first, warming run."""

import json
import os
import sys
import time
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

import collectorlab as lab

HERE = Path(__file__).parent


def time_cycle_sweep():
    lab.solve_cycle("Isobutane", 60, 15, 0.8, 0.8)
    start = time.perf_counter()
    efficiency = lab.solve_cycle("Isobutane", np.linspace(60, 120, 1000), 15, 0.8, 0.8).efficiency
    return {"seconds": time.perf_counter() - start, "mean_efficiency": efficiency.mean()}


def time_annual_sweep(reuse_irradiance=False, layers=1):
    """Run 100 heaters. PySAM recomputes solar position and POA irradiance for each.

    We keep both with the weather object, so each run gets a copy of that unless it may share them.
    """
    system, weather = lab.load_system(HERE / "water_heater.yaml"), lab.read_weather()
    system = system.changed(tank={"layers": layers})
    reference = lab.simulate(system, replace(weather)).totals
    weather = replace(weather)  # Even the reused irradiance is computed in the timed section.
    start = time.process_time()
    for count, litres in product(range(1, 5), range(200, 700, 20)):
        design = system.changed(collector={"count": count}, tank={"volume": litres})
        lab.simulate(design, weather if reuse_irradiance else replace(weather))
    return {"seconds": time.process_time() - start} | reference


def get_cpu_seconds():
    """Return the user and system time of all threads and of finished child processes."""
    return sum(os.times()[:4])


def time_layered_batch():
    """Run 1,000 heaters with ten layers as one batch, which computes their irradiance once."""
    system, weather = lab.load_system(HERE / "water_heater.yaml"), lab.read_weather()
    system = system.changed(tank={"layers": 10})
    lab.simulate(system, replace(weather))
    variations = [
        {"collector.count": count, "tank.volume": litres}
        for count, litres in product(range(1, 5), range(200, 700, 2))
    ]
    start = get_cpu_seconds()
    totals = lab.simulate_batch(system, variations, replace(weather))
    seconds = get_cpu_seconds() - start
    if errors := set(totals["error"]) - {""}:
        sys.exit(f"Infeasible designs invalidate the timing: {errors}")
    return {"seconds": seconds, "mean_heat_to_home": totals["heat_to_home"].mean()}


def time_simulation(system, weather):
    start = time.perf_counter()
    lab.simulate(system, weather)
    return time.perf_counter() - start


def time_machine_year():
    """Time the Ohio year with its constant and with a machine in turn, and a first year's map."""
    directory, weather = HERE.parent / "data/raw/systems", lab.read_weather()
    systems = [lab.load_system(directory / name) for name in ("ohio.yaml", "ohio_measured.yaml")]
    rounds = [[time_simulation(system, weather) for system in systems] for _ in range(101)]
    constant, machine = np.median(rounds[1:], axis=0)
    with_map = time_simulation(systems[1].changed(cycle={"air_cooled": True}), weather)
    return {
        "constant": constant,
        "machine": machine,
        "ratio": machine / constant,
        "air_cooled_map": with_map - machine,
    }


JOBS = {
    "cycle_sweep": time_cycle_sweep,
    "annual_sweep": time_annual_sweep,
    "annual_sweep_shared": lambda: time_annual_sweep(reuse_irradiance=True),
    "layered_sweep": lambda: time_annual_sweep(layers=10),
    "layered_batch": time_layered_batch,
    "machine_year": time_machine_year,
}
print(json.dumps(JOBS[sys.argv[1]]()))
