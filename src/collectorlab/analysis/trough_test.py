"""Evaluation of a parabolic trough's test: its geometry, its temperature rise and its losses."""

from collections.abc import Mapping
from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from collectorlab.errors import InputError
from collectorlab.models.covariance import estimate_mean_interval
from collectorlab.physics.convection import solve_siphon_velocity
from collectorlab.physics.fluids import interpolate_fluid_properties
from collectorlab.physics.trough import (
    compute_arc_length,
    compute_concentration_ratio,
    compute_rim_angle,
)
from collectorlab.schemas.geometry import Trough
from collectorlab.simulation.trough import compute_optical_factors, predict_trough_point

__all__ = [
    "compute_siphon_velocity",
    "compute_trough_balance",
    "compute_trough_geometry",
    "infer_slope_error",
    "summarize_run",
    "trim_warm_start",
]

_MAX_SLOPE_ERROR = 300.0  # mrad; the upper bound of a trough file's `slope_error`.
_SIPHON_PIPES = [(3.0, 7e-6), (1.0, 1.5e-6)]  # Length and roughness in m: plastic, then copper.
_WATER_VISCOSITY = 1.004e-6  # m²/s at 20 °C
_L_MIN_PER_M3_S = 60_000


def compute_trough_geometry(trough: Trough) -> pd.Series:
    """Compute the quantities that follow from a trough's dimensions.

    Parameters
    ----------
    trough
        A trough from `load_trough`.

    Returns
    -------
    Series
        `aperture_area` (m²), `focal_length` and `arc_length` (m), `rim_angle` (degrees), and
        `concentration`, the aperture area over the absorber's surface.
    """
    mirror = trough.mirror
    values = {
        "aperture_area": mirror.width * mirror.length,
        "focal_length": mirror.focal_length,
        "arc_length": compute_arc_length(mirror.width, mirror.focal_length),
        "rim_angle": compute_rim_angle(mirror.width, mirror.focal_length),
        "concentration": compute_concentration_ratio(mirror.width, trough.receiver.outer_diameter),
    }
    return pd.Series(values)


def compute_siphon_velocity(head: float, diameter: float, minor_loss: float) -> float:
    """Compute the velocity of water at 20 °C through 3 m of plastic hose and 1 m of copper pipe.

    The head loss is that of Darcy–Weisbach, with Colebrook's friction factor.

    Parameters
    ----------
    head, diameter
        The siphon's head and inner diameter, in m.
    minor_loss
        The sum of the fittings' loss coefficients, including the exit's.

    Returns
    -------
    float
        The mean velocity, in m/s.
    """
    return solve_siphon_velocity(head, diameter, _SIPHON_PIPES, minor_loss, _WATER_VISCOSITY)


def trim_warm_start(run: pd.DataFrame, tolerance: float) -> pd.DataFrame:
    """Drop a run's samples before its inlet temperature first comes near its median.

    Parameters
    ----------
    run
        Samples in order of time, with `temp_in` in °C.
    tolerance
        The largest distance from the median that ends the warm start, in K.

    Returns
    -------
    DataFrame
        The remaining samples.
    """
    is_settled = (run["temp_in"] - run["temp_in"].median()).abs() <= tolerance + 1e-9
    if not is_settled.any():
        raise InputError(f"No inlet temperature lies within {tolerance:g} K of the run's median.")
    return run.iloc[int(is_settled.argmax()) :]


def summarize_run(run: pd.DataFrame) -> pd.Series:
    """Estimate a run's mean temperature rise, allowing for serial correlation.

    Parameters
    ----------
    run
        Samples with `seconds`, and `temp_in` and `temp_out` in °C.

    Returns
    -------
    Series
        `start` (s), the means `temp_in` and `temp_out` (°C) and `rise_k`, and `random_error_k`, the
        half-width of the rise's 95 % confidence interval. It excludes the sensors' bias.
    """
    rises = (run["temp_out"] - run["temp_in"]).to_numpy()
    rise, random_error = estimate_mean_interval(rises, run["seconds"].to_numpy(float))
    means = run[["temp_in", "temp_out"]].mean().to_dict()
    start = run["seconds"].iloc[0]
    return pd.Series({"start": start, **means, "rise_k": rise, "random_error_k": random_error})


def compute_trough_balance(trough: Trough, conditions: Mapping[str, float]) -> pd.Series:
    """Compute the steady energy balance of a trough that faces the sun.

    Parameters
    ----------
    trough
        A trough from `load_trough`. Insulation on its receiver also blocks the direct beam.
    conditions
        `dni` (W/m²), `mass_flow` (kg/s), `temp_in` and `temp_air` (°C), and `wind_speed` (m/s).

    Returns
    -------
    Series
        `rise_k`, `intercept_factor`, and five powers in W that add up to the beam on the aperture:
        `mirror_loss_w`, `spillage_w`, `other_optical_loss_w`, `heat_loss_w` and `useful_heat_w`.
    """
    mirror, receiver = trough.mirror, trough.receiver
    mass_flow, temp_in = conditions["mass_flow"], conditions["temp_in"]
    if mass_flow <= 0:
        raise InputError(f"`mass_flow` is {mass_flow:g} kg/s, and must be positive.")
    fluid = interpolate_fluid_properties(trough.fluid, temp_in)
    flow = mass_flow / fluid.density * _L_MIN_PER_M3_S
    point = predict_trough_point(trough, {**conditions, "flow_l_min": flow})
    intercept_factor = compute_optical_factors(trough)["intercept"]
    incident = conditions["dni"] * mirror.width * mirror.length
    reflected = incident * mirror.reflectance
    shaded_width = receiver.outer_diameter * np.sin(np.pi * receiver.insulated)
    shaded = conditions["dni"] * shaded_width * mirror.length * receiver.absorptance
    values = {
        "rise_k": point["temp_out"] - temp_in - shaded / (mass_flow * fluid.heat_capacity),
        "intercept_factor": intercept_factor,
        "mirror_loss_w": incident - reflected,
        "spillage_w": reflected * (1 - intercept_factor),
        "other_optical_loss_w": reflected * intercept_factor - point["power_absorbed"] + shaded,
        "heat_loss_w": point["power_lost"],
        "useful_heat_w": point["power_useful"] - shaded,
    }
    return pd.Series(values)


def infer_slope_error(trough: Trough, conditions: Mapping[str, float], rise: float) -> float:
    """Infer the mirror's slope error from a measured temperature rise.

    Parameters
    ----------
    trough, conditions
        As for `compute_trough_balance`.
    rise
        The measured rise, in K.

    Returns
    -------
    float
        The slope error in mrad. It is the nearer of 0 and 300 if none between them gives `rise`.
    """

    @cache  # The root finder evaluates both bounds again.
    def compute_residual(slope_error: float) -> float:
        candidate = trough.changed(mirror={"slope_error": slope_error})
        return compute_trough_balance(candidate, conditions)["rise_k"] - rise

    if compute_residual(0.0) <= 0:
        return 0.0
    if compute_residual(_MAX_SLOPE_ERROR) >= 0:
        return _MAX_SLOPE_ERROR
    return brentq(compute_residual, 0.0, _MAX_SLOPE_ERROR, xtol=0.005)
