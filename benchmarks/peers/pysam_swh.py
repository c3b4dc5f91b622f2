"""PySAM's Swh runs the heater of water_heater.yaml, and then many designs of it.

The arguments are a TMY3 file and the step between tank volumes in L: 20 gives 100 designs.

The collector and the tank are SAM's residential defaults. What our model lacks is switched off:
the heat exchanger, the pipes' detail, and the mains' and the draw's own profiles.

The weather is in memory and the model is built before the clock starts. Within the sweep, only
one total is read from each run.
"""

import csv
import json
import sys
import time
from itertools import product
from math import isnan
from pathlib import Path

from PySAM import Swh

TEST_FLOW = 0.045528  # kg/s through each collector
COLUMNS = {
    "gh": "GHI (W/m^2)",
    "dn": "DNI (W/m^2)",
    "df": "DHI (W/m^2)",
    "tdry": "Dry-bulb (C)",
    "wspd": "Wspd (m/s)",
}


def read_tmy3(path):
    """Return a TMY3 file as SAM's table. Its timestamps end their hours, and SAM's begin them."""
    with Path(path).open(newline="") as file:
        *_, zone, latitude, longitude, altitude = next(csv.reader(file))
        rows = list(csv.DictReader(file))
    dates = [[int(part) for part in row["Date (MM/DD/YYYY)"].split("/")] for row in rows]
    site = {"tz": zone, "lat": latitude, "lon": longitude, "elev": altitude}
    return {
        **{name: float(value) for name, value in site.items()},
        **dict(zip(("month", "day", "year"), zip(*dates, strict=True), strict=True)),
        "hour": [int(row["Time (HH:MM)"][:2]) - 1 for row in rows],
        "minute": [30] * len(rows),
        **{name: [float(row[column]) for row in rows] for name, column in COLUMNS.items()},
    }


def build_heater(**weather):
    model = Swh.default("SolarWaterHeatingResidential")
    model.SolarResource.assign(weather)
    model.SWH.assign(
        {
            "FRta": 0.689, "FRUL": 3.85, "iam": 0.2, "area_coll": 2.98, "test_flow": TEST_FLOW,
            "tilt": 30, "azimuth": 180, "albedo": 0.2, "sky_model": 1, "irrad_mode": 0,
            "fluid": 0, "test_fluid": 0, "hx_eff": 1, "pipe_length": 1e-3,
            "U_tank": 1, "tank_h2d_ratio": 2, "T_room": 20, "T_set": 55, "T_tank_max": 99,
            "use_custom_mains": 1, "custom_mains": [15] * 8760,
            "scaled_draw": [200 / 16 * (6 <= hour < 22) for hour in range(24)] * 365,
        }
    )  # fmt: skip
    return model


def simulate_year(model, count, litres):
    model.SWH.assign({"ncoll": count, "mdot": count * TEST_FLOW, "V_tank": litres / 1000})
    model.execute()
    return model.Outputs.annual_Q_deliv


def sum_valid(values):
    """Return the sum of the hours that have a value. Swh leaves a few without."""
    return sum(value for value in values if not isnan(value))


def compute_totals(model):
    out = model.Outputs
    return {
        "irradiation": sum_valid(out.I_incident) / 1000,
        "transmitted": sum_valid(out.I_transmitted) / 1000,
        "heat_collected": sum_valid(out.Q_useful),
        "heat_delivered": sum_valid(out.Q_deliv),
        "heat_lost": sum(out.Q_loss),
        "mean_tank": sum(out.T_tank) / 8760,
    }


if __name__ == "__main__":
    # The totals are from the file. SAM takes a table's hours as instants, so irradiance is 0 for
    # the few whose sun is just below the horizon.
    from_file = build_heater(solar_resource_file=sys.argv[1])
    simulate_year(from_file, 2, 300)
    reference = compute_totals(from_file)
    model = build_heater(solar_resource_data=read_tmy3(sys.argv[1]))
    simulate_year(model, 2, 300)
    reference["heat_delivered_from_memory"] = compute_totals(model)["heat_delivered"]
    volume_step = int(sys.argv[2])
    start = time.process_time()
    for count, litres in product(range(1, 5), range(200, 700, volume_step)):
        simulate_year(model, count, litres)
    print(json.dumps({"seconds": time.process_time() - start} | reference))
