"""Predict a flat-plate collector from its geometry, by the Hottel–Whillier–Bliss model."""

from pathlib import Path

import numpy as np
import pandas as pd

from collectorlab.errors import InputError
from collectorlab.physics.collector import compute_flow_factor
from collectorlab.physics.common import Values
from collectorlab.physics.convection import compute_internal_convection
from collectorlab.physics.flat_plate import (
    compute_effective_incidence_angles,
    compute_efficiency_factor,
    compute_fin_efficiency,
    compute_tau_alpha,
    compute_top_loss_coefficient,
    compute_wind_coefficient,
)
from collectorlab.physics.fluids import (
    LOOP_PRESSURE,
    describe_design_violation,
    interpolate_fluid_properties,
)
from collectorlab.schemas.geometry import Plate, load_plate

_INPUT_RANGES = {
    "poa_global": (0, 2000),
    "temp_in": (-40, 250),
    "temp_air": (-60, 60),
    "wind_speed": (0, 10),  # Klein's top loss correlation is only valid up to 10 m/s.
    "aoi": (0, 90),
}


def compute_plate_tau_alpha(plate: Plate, aoi: Values) -> Values:
    """Return the transmittance–absorptance product (τα) at `aoi` in degrees."""
    cover = plate.cover
    return compute_tau_alpha(aoi, cover.transmittance, plate.absorber.absorptance, cover.count)


def compute_absorbed_irradiance(
    plate: Plate, direct: Values, sky: Values, ground: Values, aoi: Values
) -> Values:
    """Return S in W/m² of aperture, from beam, sky and ground irradiance (Arizona eq. 8)."""
    sky_angle, ground_angle = compute_effective_incidence_angles(plate.tilt)
    components = [(direct, aoi), (sky, sky_angle), (ground, ground_angle)]
    return sum(
        irradiance * compute_plate_tau_alpha(plate, angle) for irradiance, angle in components
    )


def _compute_plate_factors(
    plate: Plate, temp_plate: float, temp_fluid: float, temp_air: float, wind_speed: float
) -> dict[str, float]:
    risers, casing, area = plate.risers, plate.casing, plate.aperture_area
    emittances = plate.absorber.emittance, plate.cover.emittance
    h_wind = compute_wind_coefficient(wind_speed)
    losses = {
        "top_loss": compute_top_loss_coefficient(
            temp_plate, temp_air, plate.cover.count, plate.tilt, *emittances, h_wind
        ),
        "back_loss": 1 / casing.back_resistance,
        "edge_loss": casing.edge_area / casing.edge_resistance / area,
    }
    loss, fluid = sum(losses.values()), interpolate_fluid_properties(plate.fluid, temp_fluid)
    length = area / (risers.count * risers.spacing)
    h_fluid = compute_internal_convection(
        fluid, plate.mass_flow / risers.count, risers.inner_diameter, 0, length
    )
    resistance = 1 / risers.bond_conductance + 1 / (np.pi * risers.inner_diameter * h_fluid)
    dimensions = risers.spacing, risers.outer_diameter
    fin = compute_fin_efficiency(
        loss, plate.absorber.conductivity * plate.absorber.thickness, *dimensions
    )
    f_prime = compute_efficiency_factor(loss, fin, *dimensions, resistance)
    capacity_rate = plate.mass_flow * fluid.heat_capacity / area
    flow = compute_flow_factor(f_prime * loss, capacity_rate)
    factors = {"UL": loss, "fin_efficiency": fin, "F_prime": f_prime, "flow_factor": flow}
    return losses | factors | {"FR": f_prime * flow, "rate": capacity_rate}


def _predict_point(
    plate: Plate, poa_global: float, temp_in: float, temp_air: float, wind_speed: float, aoi: float
) -> dict[str, float]:
    """Solve one point by fixed-point iteration on the plate temperature, which sets U_L."""
    absorbed = poa_global * float(compute_plate_tau_alpha(plate, aoi))
    temp_plate, temp_out = temp_in + 10, temp_in
    for _ in range(200):
        factors = _compute_plate_factors(
            plate, temp_plate, (temp_in + temp_out) / 2, temp_air, wind_speed
        )
        heat = factors["FR"] * (absorbed - factors["UL"] * (temp_in - temp_air))
        next_plate = temp_in + heat * (1 - factors["FR"]) / (factors["FR"] * factors["UL"])
        next_out = temp_in + heat / factors["rate"]
        change = abs(next_plate - temp_plate) + abs(next_out - temp_out)
        temp_plate, temp_out = (temp_plate + next_plate) / 2, next_out  # Under-relaxation.
        if change < 1e-6:
            break
    else:
        raise InputError(
            f"The plate's temperature does not settle at {poa_global:g} W/m² and {temp_in:g} °C."
        )
    gross_heat = heat * plate.aperture_area / plate.gross_area
    return {
        "efficiency": gross_heat / poa_global if poa_global else np.nan,
        "temp_out": temp_out,
        "temp_plate": temp_plate,
        "power_absorbed": absorbed * plate.aperture_area,
        "power_useful": heat * plate.aperture_area,
        "power_lost": factors["UL"] * (temp_plate - temp_air) * plate.aperture_area,
    } | factors


def predict_plate(
    plate: Plate | str | Path,
    poa_global: Values,
    temp_in: Values,
    temp_air: Values,
    wind_speed: Values = 3.0,
    aoi: Values = 0.0,
) -> pd.DataFrame:
    """Predict a flat plate from its drawing, at steady points given as numbers or arrays.

    Parameters
    ----------
    plate
        A plate, or the path of its file.
    poa_global
        The irradiance in the collector's plane, in W/m².
    temp_in, temp_air
        The inlet and air temperatures, in °C.
    wind_speed
        In m/s, at most 10.
    aoi
        The angle of incidence, in degrees.

    Returns
    -------
    DataFrame
        A row for each point, with `efficiency` (a fraction, on the gross area), `temp_out` and
        `temp_plate` (°C), `power_absorbed`, `power_useful` and `power_lost` (W), `UL` and its parts
        (W/m²K), and the factors `fin_efficiency`, `F_prime`, `flow_factor` and `FR`. If the fluid
        would freeze or boil at a point, its results are NaN and a column `warning` says so.
    """
    plate = plate if isinstance(plate, Plate) else load_plate(plate)
    inputs = np.broadcast_arrays(
        *map(np.atleast_1d, (poa_global, temp_in, temp_air, wind_speed, aoi))
    )
    points = pd.DataFrame(dict(zip(_INPUT_RANGES, inputs, strict=True)), dtype=float)
    for name, (low, high) in _INPUT_RANGES.items():
        if (invalid := ~points[name].between(low, high)).any():
            raise InputError(
                f"{name} is {points[name][invalid].iloc[0]:g}, and must be {low} to {high}."
            )
    rows = [_predict_point(plate, *point) for point in points.itertuples(index=False)]
    results = pd.DataFrame(rows)
    warnings = [
        describe_design_violation(plate.fluid, temps, plate.pressure, LOOP_PRESSURE)
        for temps in zip(points["temp_in"], results["temp_out"], strict=True)
    ]
    predicted = points.join(results[[not warning for warning in warnings]])
    return predicted.assign(warning=warnings) if any(warnings) else predicted
