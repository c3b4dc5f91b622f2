"""Set the shipped water heater beside PySAM's Swh, at several sites and in three sizes.

    python benchmarks/water_heaters.py .venv-pysam/bin/python [MORE WEATHER FILES]

Each of our variants changes one thing, to show how much of the difference that thing explains.
"""

import json
import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib

import collectorlab as lab

HERE = Path(__file__).resolve().parent
PVLIB = Path(pvlib.__file__).parent / "data"
SITES = [PVLIB / name for name in ("723170TYA.CSV", "703165TY.csv", "12839.tm2")]
SIZES = [(1, 200), (2, 300), (4, 500)]  # Collectors, and litres.
EXAMPLE = lab.load_system(HERE.parent / "data/raw/systems/water_heater.yaml")
# Swh's beam modifier is 0 beyond 60°, and its diffuse one is the beam's at 56.9° for this tilt.
SWH_OPTICS = {
    "b0": 0,
    "kd": 0.834,
    "iam": {a: 1.2 - 0.2 / np.cos(np.radians(a)) for a in range(0, 61, 5)}
    | {60.01: 0, 70: 0, 80: 0, 90: 0},
}


def build_system(count, litres):
    """Return the example without pipes, and with a tank twice as high as wide, as Swh's is."""
    return EXAMPLE.changed(
        collector={"count": count}, loop={"pipe_loss": 0}, tank={"volume": litres, "height": None}
    )


def simulate_without_valve(system, weather):
    """Return a year's totals with the whole draw passing through the tank, as it does in Swh."""
    demand = lab.simulate(system, weather).hours["home_demand"]
    year = lab.simulate(system.changed(home={"supply_temperature": 99}), weather)
    met = np.minimum(year.hours["heat_to_home"], demand)
    return year.totals | {"solar_fraction": met.sum() / demand.sum()}


def simulate_variants(system, weather):
    rating = system.collector.rating
    as_swh = rating.model_dump(exclude_unset=True) | SWH_OPTICS
    variants = {
        "ours": simulate_without_valve(system, weather),
        "Swh's optics": simulate_without_valve(
            system.changed(collector={"rating": as_swh}), weather
        ),
        "one layer": simulate_without_valve(system.changed(tank={"layers": 1}), weather),
        "with valve": lab.simulate(system, weather).totals,
    }
    area = system.collector.count * system.collector.area
    for totals in variants.values():
        totals["transmitted"] = totals["optical_gain"] / rating.eta0b / area
        totals["heat_delivered"] = totals["heat_to_home"]
    return variants


def run_pysam(python, cases):
    home, months = EXAMPLE.home, pd.date_range("2001", periods=8760, freq="h").month
    inputs = {
        "hx_eff": EXAMPLE.loop.exchanger,
        "T_set": home.supply_temperature,
        "custom_mains": home.cold_by_month[months - 1].tolist(),
        "scaled_draw": (home.hot_water * home.draw_fractions).tolist() * 365,
    }
    requests = [
        {"weather": str(path), "count": count, "litres": litres, "inputs": inputs}
        for path, (count, litres) in cases
    ]
    command = [python, HERE / "peers/pysam_heaters.py"]
    return json.loads(subprocess.check_output(command, input=json.dumps(requests), text=True))


def compare_heaters(python, sites):
    cases, rows = list(product(sites, SIZES)), {}
    weathers = {path: lab.read_weather(path) for path in sites}
    for (path, size), peer in zip(cases, run_pysam(python, cases), strict=True):
        for name, totals in (
            {"Swh": peer} | simulate_variants(build_system(*size), weathers[path])
        ).items():
            rows[weathers[path].name[:12], size[0], name] = pd.Series(totals).reindex(list(peer))
    return pd.DataFrame(rows).T.drop(columns="mean_tank").rename_axis(["site", "collectors", ""])


if __name__ == "__main__":
    table = compare_heaters(sys.argv[1], [*SITES, *map(Path, sys.argv[2:])])
    digits = dict.fromkeys(table, 1) | {"solar_fraction": 3}
    print(table.round(digits).to_string(na_rep=""))
