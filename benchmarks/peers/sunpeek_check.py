"""SunPeek reads the FHW year from its CSV, and runs the power check by formula 2.

The plant is SunPeek's own demo, less the humidity, which the check does not use. It then reads the
same ten columns as we do.
"""

import json
import sys
from pathlib import Path

from sunpeek.common.config_parser import make_full_plant
from sunpeek.common.utils import DatetimeTemplates
from sunpeek.components import FluidFactory
from sunpeek.core_methods.power_check.wrapper import run_power_check
from sunpeek.data_handling.wrapper import use_csv
from sunpeek.definitions import collectors, fluid_definitions
from sunpeek.demo import DEMO_CONFIG_PATH

config = json.loads(Path(DEMO_CONFIG_PATH).read_bytes())["plant"]
del config["sensor_map"]["rh_amb"]
config["raw_sensors"] = [
    sensor for sensor in config["raw_sensors"] if sensor["raw_name"] != "rh_amb"
]
plant = make_full_plant({"plant": config})
plant.arrays[0].collector = collectors.get_definition("Arcon 3510")
plant.fluid_solar = FluidFactory(fluid=fluid_definitions.get_definition("Pekasolar_FHW"))
use_csv(
    plant,
    csv_files=[sys.argv[1]],
    timezone="utc",
    datetime_template=DatetimeTemplates.year_month_day,
)
output = run_power_check(plant, method=["iso"], formula=[2], use_wind=[True]).output.plant_output
ratio = output.tp_sp_measured.mean() / output.tp_sp_estimated.mean()
print(json.dumps({"hours": int(output.n_intervals), "ratio": float(ratio.magnitude)}))
