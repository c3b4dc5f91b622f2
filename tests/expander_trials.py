"""Measure the expander fit's errors at held-out speeds, and its coverage, on simulated data.

Run it with `python tests/expander_trials.py`. It takes about a minute, so pytest skips it.
"""

import numpy as np
import pandas as pd
from CoolProp.CoolProp import PropsSI
from synthetic_expander import TrueExpander, add_bench_noise, simulate_bench

from collectorlab.physics.expander import compute_expander_performance, compute_vapour_properties
from collectorlab.simulation.expander import Measurements, estimate_posterior, summarize_posterior

PRESSURES = {"R245fa": 12, "R134a": 25, "n-Pentane": 10, "MM": 7, "Water": 10, "Air": 8}
PRESSURES |= {"R1233zd(E)": 14, "Isopentane": 14}
FITTED_SPEEDS = [(1500, 2250), (2250, 3000), (2250,)]
MID_FREQUENCY = 37.5  # rev/s, at the middle speed.


def draw_machine(rng, fluid, pressure):
    """Return a machine whose losses are random fractions of its flow and power."""
    volume, ratio = 10 ** rng.uniform(-5.7, -2.3), 1.5 * 6 ** rng.uniform()
    temp = 40 if fluid == "Air" else PropsSI("T", "P", pressure * 1e5, "Q", 1, fluid) - 253
    vapour = compute_vapour_properties(fluid, pressure, pressure / ratio / 1.3, temp)
    flow = vapour.density * volume * MID_FREQUENCY
    area = flow / np.sqrt(vapour.density * vapour.pressure_in)
    return TrueExpander(
        swept_volume=volume,
        volume_ratio=ratio,
        supply_area=area / np.sqrt(2 * rng.uniform(0.005, 0.07)),
        leak_area=area / 0.62 * 0.04 * 12.5 ** rng.uniform(),
        loss_torque=rng.uniform(0.02, 0.15)
        * flow
        * vapour.isentropic_drop
        / (2 * np.pi * MID_FREQUENCY),
        proportional_loss=rng.uniform(0, 0.2),
        wall=flow * vapour.heat_capacity * rng.uniform(0.1, 0.4),
        room=flow * vapour.heat_capacity * rng.uniform(0.02, 0.1),
    )


def run_trials(seed):
    fluid, pressure = list(PRESSURES.items())[seed % len(PRESSURES)]
    truth = draw_machine(np.random.default_rng(seed), fluid, 0.8 * pressure)
    ratios = (max(1.6, 0.8 * truth.volume_ratio), 2 * truth.volume_ratio)
    true = simulate_bench(fluid, truth, count=45, pressure=pressure, ratios=ratios, seed=seed)
    columns = add_bench_noise(true, seed).to_numpy().T
    measured = Measurements(compute_vapour_properties(fluid, *columns[:3]), *columns[3:])
    for speeds in FITTED_SPEEDS:
        training_mask = np.isin(measured.speed, speeds)
        solution = estimate_posterior(measured.select_rows(training_mask))
        predicted = compute_expander_performance(
            measured.vapour, solution.constants, measured.speed
        )
        intervals = summarize_posterior(solution)
        power_error = (
            abs(predicted.power - true["power"])[~training_mask].sum()
            / abs(true["power"])[~training_mask].sum()
        )
        yield {
            "speeds": speeds,
            "flow": 100 * abs(predicted.mass_flow / true["mass_flow"] - 1)[~training_mask].mean(),
            "power": 100 * power_error,
            "watts": true["power"].max(),
        } | {
            name: intervals[name].low <= getattr(truth, name) <= intervals[name].high
            for name in TrueExpander._fields[:6]
        }


if __name__ == "__main__":
    table = pd.DataFrame([row for seed in range(40) for row in run_trials(seed)])
    print(table.groupby("speeds")[["flow", "power"]].agg(["median", "max"]).round(2))
    print(table.groupby("speeds")[list(TrueExpander._fields[:6])].mean().round(2).to_string())
    print(table["watts"].agg(["min", "max"]))
