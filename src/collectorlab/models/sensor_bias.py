"""Systematic sensor errors, applied to readings for the sensitivity of a fit."""

from typing import NamedTuple

from collectorlab.models.base import Readings
from collectorlab.schemas.rig import Rig

_GLOBAL_COLUMNS = {"poa_global", "ghi"}


class SensorBias(NamedTuple):
    """Errors of the readings: fractions for irradiance and flow, K and m/s for the others.

    `irradiance` scales every component. `diffuse` and `beam` scale one at a constant sum.
    """

    irradiance: float = 0.0
    diffuse: float = 0.0
    beam: float = 0.0
    flow: float = 0.0
    temp_in: float = 0.0
    temp_out: float = 0.0
    temp_air: float = 0.0
    wind_speed: float = 0.0

    def apply_to(self, readings: Readings) -> Readings:
        """Return biased `readings`, including the derived columns `heat` and `excess` (ΔT)."""
        gain = 1 + self.irradiance
        factors = dict.fromkeys(("poa_global", "poa_direct", "poa_diffuse"), gain)
        factors |= dict.fromkeys(("mass_flow", "heat"), 1 + self.flow)
        offsets = self._asdict() | {"excess": (self.temp_in + self.temp_out) / 2 - self.temp_air}
        if "heat" in readings and self.temp_out != self.temp_in:
            offsets["heat"] = readings.rate(readings["temp_out"]) * (self.temp_out - self.temp_in)
        if "poa_direct" in readings and "poa_diffuse" in readings:
            transfer = self.diffuse * readings["poa_diffuse"] - self.beam * readings["poa_direct"]
            offsets |= {"poa_diffuse": transfer, "poa_direct": -transfer}
        names = {*factors, "excess", "temp_in", "temp_out", "temp_air", "wind_speed"}
        return readings.with_columns(
            **{
                name: readings[name] * factors.get(name, 1) + offsets.get(name, 0)
                for name in names & readings.columns.keys()
            }
        )


def list_sensor_biases(rig: Rig, parameter_names: list[str]) -> dict[str, SensorBias]:
    """Return a bias of +1 `rig.accuracy` for each sensor that affects `parameter_names`."""
    accuracy = rig.accuracy
    biases = {
        "irradiance": SensorBias(irradiance=accuracy.irradiance),
        "temp_in": SensorBias(temp_in=accuracy.temperature),
        "temp_out": SensorBias(temp_out=accuracy.temperature),
        "temp_air": SensorBias(temp_air=accuracy.temperature),
        "flow": SensorBias(flow=accuracy.flow),
        "heat_capacity": SensorBias(flow=accuracy.heat_capacity),  # Only ṁ·cp enters a model.
    }
    logged = {name for source in rig.logs for name in source.columns}
    if "kd" in parameter_names and logged & {"poa_diffuse", "dhi"}:
        biases["diffuse"] = SensorBias(diffuse=accuracy.irradiance)
    elif "kd" in parameter_names and logged & {"poa_direct", "dni"} and logged & _GLOBAL_COLUMNS:
        biases["beam"] = SensorBias(beam=accuracy.irradiance)
    if "a3" in parameter_names:
        biases["wind_speed"] = SensorBias(wind_speed=accuracy.wind_speed)
    return biases
