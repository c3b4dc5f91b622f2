"""Store the Ohio plant's results in Columbus: python benchmarks/columbus.py WEATHER_FILE

The file is NREL's typical year (TMY3) of Port Columbus, station 724280, as EPW or CSV. The systems
and the reflectance are those of `solar_orc_year` in params.yaml.
"""

import json
import sys

from collectorlab import System, load_system, read_weather
from collectorlab.analysis.orc_year import (
    compute_design_point,
    compute_fingerprint,
    simulate_variants,
)
from collectorlab.case_studies.ohio import simulate_summer
from collectorlab.study.parameters import read_chapter_parameters
from collectorlab.study.paths import find_study_root

OUTPUT_FILE = "data/raw/weather/columbus_results.json"
COLUMNS = {"electricity_kwh": "net_kwh", "starts": "starts", "irradiation_kwh_m2": "irradiation"}


def build_systems(plant: System, measured: System, reflectance: float) -> dict[str, System]:
    """Return the variants that `solar_orc_year` and `measured_machine` look up."""
    stratified = plant.changed(tank={"layers": 10})
    outlet = min(plant.loop.set_temperature + 15, plant.tank.max_temperature)
    no_machine = dict.fromkeys(["machine", "volume_ratio", "min_speed", "max_speed"])
    constant = measured.changed(cycle=no_machine | {"expander": 0.8, "generator": 0.92})
    point = compute_design_point(constant)
    sized_power = round(point["field_heat_w"] * point["cycle_percent"] / 100)
    return {
        "As given": plant,
        "Tank of 10 layers": stratified,
        "Tank of 20 layers": plant.changed(tank={"layers": 20}),
        f"10 layers, outlet at {outlet:g} °C": stratified.changed(
            loop={"outlet_temperature": outlet}
        ),
        f"Reflector of {100 * reflectance:g} %": plant.changed(
            collector={"reflector": {"reflectance": reflectance}}
        ),
        "Measured machine": measured,
        "Assumed constant, sized": constant.changed(cycle={"power": sized_power}),
    }


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    weather, parameters = read_weather(sys.argv[1]), read_chapter_parameters("solar_orc_year")
    if "columbus" not in weather.name.lower():
        sys.exit(f"This is the weather of {weather.name}, and not of Columbus. Nothing is stored.")
    plant, measured = (
        load_system(find_study_root() / parameters[key]) for key in ("system", "measured_system")
    )
    systems = build_systems(plant, measured, parameters["reflectance"])
    years = simulate_variants(systems, weather)[list(COLUMNS)].rename(columns=COLUMNS)
    records = years.round(1).reset_index().to_dict("records")
    summer = simulate_summer(plant, weather).round(3).to_dict("records")
    content = {
        "command": "python benchmarks/columbus.py WEATHER_FILE",
        "weather": weather.name,
        "years": dict(zip(map(compute_fingerprint, systems.values()), records, strict=True)),
        "summers": {compute_fingerprint(plant): summer},
    }
    text = json.dumps(content, indent=2, ensure_ascii=False)
    (find_study_root() / OUTPUT_FILE).write_text(text + "\n", encoding="utf-8")
