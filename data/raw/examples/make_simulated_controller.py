"""Write simulated_controller.csv beside this script, from the tests' simulator of a home."""

import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parents[2] / "tests"))

from synthetic_home import Fault, simulate_home  # noqa: E402

FAULTS = [Fault("no_flow", "2021-04-12", days=2), Fault("dark_pump", "2021-04-22", days=3)]
COLUMN_NAMES = {
    "temp_absorber": "Sensor 1 [°C]",
    "temp_tank_bottom": "Sensor 2 [°C]",
    "temp_tank_top": "Sensor 3 [°C]",
    "unused": "Sensor 4 [°C]",
    "pump": "Relay 1 [%]",
}
DESIGN = {"site": "greensboro", "area": 4.0, "tilt": 35, "azimuth": 180, "volume": 300.0}
DESIGN |= {"loss": 2.4, "limit": 75.0, "hot_water": 200.0, "backup": 0.0}
DESIGN |= {"night_cooling": False, "speed_control": True}

home = simulate_home(7, FAULTS, start="2021-04-01", days=25, minutes=5, **DESIGN)
table = home.frame.assign(unused=888.8).astype({"pump": int})[list(COLUMN_NAMES)]
table.rename(columns=COLUMN_NAMES).to_csv(
    HERE / "simulated_controller.csv", index_label="Time", date_format="%Y-%m-%d %H:%M"
)
print(f"Solar heat {home.solar_heat:.0f} kWh, loss {home.loss} W/K. Faults: {home.observable_days}")
