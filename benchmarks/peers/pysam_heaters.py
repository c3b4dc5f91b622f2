"""PySAM's Swh runs each heater of a JSON list, for ../water_heaters.py."""

import json
import sys
from math import isnan

from pysam_swh import build_heater, compute_totals, simulate_year, sum_valid

WATER = 4182 / 3.6e6  # kWh/K for a litre, as Swh takes it.
CHARGING = (1, 2)  # Swh's modes with the pump on.


def run_case(case):
    model = build_heater(solar_resource_file=case["weather"])
    model.SWH.assign(case["inputs"])
    simulate_year(model, case["count"], case["litres"])
    out, annual_totals = model.Outputs, compute_totals(model)
    # What leaves the tank or stays in it, beyond what entered, from the second hour on.
    imbalance = [
        out_deliv + loss - useful + (after - before) * case["litres"] * WATER
        for out_deliv, loss, useful, before, after in zip(
            out.Q_deliv[1:], out.Q_loss[1:], out.Q_useful[1:], out.T_tank, out.T_tank[1:],
            strict=False,
        )
    ]  # fmt: skip
    modes = zip(imbalance, out.mode[1:], strict=True)
    needed = sum(need for need, aux in zip(out.Q_auxonly, out.Q_aux, strict=True) if not isnan(aux))
    return annual_totals | {
        "solar_fraction": 1 - sum_valid(out.Q_aux) / needed,  # Without the pump's power.
        "empty_hours": sum(map(isnan, out.Q_deliv)),
        "heat_made": sum_valid(imbalance),
        "heat_made_pump_off": sum_valid(heat for heat, mode in modes if mode not in CHARGING),
    }


print(json.dumps([run_case(case) for case in json.load(sys.stdin)]))
