"""Compare `optimize_system` with the best feasible design of a 500-point grid, on five systems.

    python benchmarks/optimum.py

All years are simulated in Greensboro, at assumed prices. The exit status is 1 if an optimum is
worse than its grid's best, or violates its constraint when its saved file is simulated.
"""

import sys
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import collectorlab as lab

SYSTEMS = Path(__file__).resolve().parents[1] / "data/raw/systems"
ECONOMICS = {
    "collector_price": 300,
    "tank_price": 2,
    "cycle_price": 4,
    "installation_price": 3000,
    "heat_price": 0.08,
    "electricity_price": 0.15,
    "discount_rate": 0.05,
    "lifetime": 25,
    "maintenance": 0.01,
}
PROCESS = {"power": 20600, "supply_temperature": 70, "return_temperature": 30, "hours": [8, 17]}


def list_cases():
    """Return each case's system, objective, constrained total with its minimum, and grid axes."""
    heater = lab.load_system(SYSTEMS / "water_heater.yaml").changed(economics=ECONOMICS)
    plant = lab.load_system(SYSTEMS / "ohio.yaml").changed(economics=ECONOMICS)
    process = heater.changed(
        process=PROCESS, home={"hot_water": 0}, tank={"height": None}, loop={"set_temperature": 70}
    )
    tubes = plant.changed(cycle=None, loop={"set_temperature": 55}, tank={"layers": 5})
    return {
        "Heater": (heater, "lcoh", "solar_fraction", 0.8, {
            "collector.count": range(1, 11), "tank.volume": np.linspace(100, 1080, 50),
        }),
        "Process": (process, "lcoh", "solar_fraction", 0.5, {
            "collector.count": range(10, 35), "tank.volume": np.linspace(500, 10000, 20),
        }),
        "Tubes": (tubes, "investment", "solar_fraction", 0.5, {
            "collector.count": range(1, 21), "tank.volume": np.linspace(200, 5000, 25),
        }),
        "Rankine": (plant, "lcoe", "electricity", 1200, {
            "cycle.power": np.linspace(300, 2700, 25),
            "loop.set_temperature": np.linspace(65, 103, 20),
        }),
        "Three keys": (heater, "lcoh", "solar_fraction", 0.85, {
            "collector.count": range(1, 6), "tank.volume": np.linspace(150, 1050, 10),
            "collector.tilt": np.linspace(20, 65, 10),
        }),
    }  # fmt: skip


def compare_with_grid(system, objective, metric, minimum, axes, weather):
    grid = pd.DataFrame(product(*axes.values()), columns=list(axes))
    totals = lab.simulate_batch(system, grid, weather)
    grid_best = totals.loc[totals[metric] >= minimum, objective].min()
    bounds = {key: (min(values), max(values)) for key, values in axes.items()}
    constraint = f"{metric}>={minimum}"
    optimum = lab.optimize_system(
        system, bounds, minimize=objective, require=constraint, weather=weather
    )
    with TemporaryDirectory() as directory:
        optimum.save(path := Path(directory, "best.yaml"))
        saved = lab.simulate(path, weather).totals
    return {
        "objective": objective,
        "grid": grid_best,
        "optimum": saved[objective],
        "difference_percent": 100 * (saved[objective] / grid_best - 1),
        "constraint": constraint,
        "reached": saved[metric],
        "evaluations": len(optimum.evaluations),
        "parameters": list(optimum.parameters.values()),
        "passed": saved[objective] <= grid_best and saved[metric] >= minimum,
    }


def main():
    weather = lab.read_weather()
    rows = {name: compare_with_grid(*case, weather) for name, case in list_cases().items()}
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.to_string())
    return int(not table["passed"].all())


if __name__ == "__main__":
    sys.exit(main())
