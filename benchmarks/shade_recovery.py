"""Whether `fit --shade` recovers the parameters of unshaded, simulated water heaters.

    python benchmarks/shade_recovery.py

Each run simulates 21 days of `data/raw/systems/water_heater.yaml` with its own seed and season.
Every second run has a heavier collector and pipes with heat capacity.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import collectorlab as lab
from collectorlab.diagnostics.baseline import Baseline
from collectorlab.schemas.system import load_system

SYSTEM_PATH = Path(__file__).parents[1] / "data/raw/systems/water_heater.yaml"
RUN_COUNT = 20
START_SPACING = "18D"


def score_heater(start: str, seed: int, is_heavy: bool) -> dict[str, float]:
    """Return the errors of η0b and a1, and the fitted shading loss over the heat, in percent."""
    system = load_system(SYSTEM_PATH)
    if is_heavy:
        rating = system.collector.rating.changed(a5=7000)
        system = system.changed(
            collector=system.collector.changed(rating=rating),
            loop=system.loop.changed(pipe_capacity=8000),
        )
    log = lab.simulate_log(system, start=start, days=21, seed=seed)
    fitted, truth = lab.fit(log, shade=True), log.rig.collector.certificate
    baseline = Baseline.from_log(log, fitted, "The shading loss")
    shade_loss = np.nansum(baseline.collector.shade_map_loss[baseline.is_operating])
    return {
        "eta0b": 100 * (fitted.values["eta0b"] / truth.eta0b - 1),
        "a1": 100 * (fitted.values["a1"] / truth.a1 - 1),
        "shade": 100 * shade_loss / baseline.heat[baseline.is_operating].sum(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first-seed", type=int, default=100)
    first_seed, scores = parser.parse_args().first_seed, []
    starts = pd.date_range("2001-01-01", periods=RUN_COUNT, freq=START_SPACING).strftime("%m-%d")
    for index, start in enumerate(starts):
        scores.append(score_heater(start, first_seed + index, is_heavy=index % 2 == 1))
        print(start, *(f"{name} {value:+.2f} %" for name, value in scores[-1].items()), flush=True)
    print(f"Largest magnitude, in percent:\n{pd.DataFrame(scores).abs().max().round(2)}")


if __name__ == "__main__":
    main()
