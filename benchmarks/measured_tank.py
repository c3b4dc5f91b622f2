"""Score the stratified tank on CARNOT's test sequences, given the directory of tank_*.csv.gz."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import collectorlab as lab

TANK = {"volume": 225, "height": 1.02, "loss": 1.4, "inlet_height": 0.62}


def compute_rmse(errors):
    return np.sqrt((errors**2).mean())


logs = [pd.read_csv(path) for path in sorted(Path(sys.argv[1]).glob("tank_*.csv.gz"))]
for layers in (1, 10, 20):
    errors, drawn = [], []
    for log in logs:
        start = log.filter(regex=r"temp_\d").iloc[0]
        predicted = lab.predict_tank(TANK | {"layers": layers}, log, start)
        outlets = [
            (predicted - log)[f"{port}_out"][log[f"{port}_flow"] > 0] for port in ("charge", "draw")
        ]
        errors.append(pd.concat(outlets))
        predicted_heat, measured_heat = (
            log["draw_flow"] @ (t["draw_out"] - log["draw_in"]) for t in (predicted, log)
        )
        drawn += [f"{predicted_heat / measured_heat - 1:.1%}"] if measured_heat else []
    pooled, worst = compute_rmse(pd.concat(errors)), max(map(compute_rmse, errors))
    print(f"{layers} layers: {pooled:.2f} K, at worst {worst:.2f} K; drawn heat {', '.join(drawn)}")
