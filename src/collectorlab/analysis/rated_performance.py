"""A fit's rating, and the power, incidence angle modifier and yield that follow from it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from collectorlab.models.iso9806 import has_biaxial_iam
from collectorlab.models.parameters import (
    TRANSVERSAL_IAM_ANGLES,
    ParameterSpec,
    get_parameter_specs,
)
from collectorlab.models.registry import get_model
from collectorlab.physics.collector import (
    SKIES,
    TEST_WIND,
    compute_iam,
    convert_to_inlet_rating,
)
from collectorlab.physics.common import WATER_HEAT_CAPACITY, Array, Values
from collectorlab.schemas.collector import Certificate, Mount
from collectorlab.schemas.fit import AngleTables, Estimate, Fit
from collectorlab.simulation.collector_field import YIELD_ALBEDO
from collectorlab.weather.year import Weather

_IAM_ANGLES = np.arange(0.0, 91, 5)
_MIN_LINE_SPAN = 10.0  # K
_MAX_B0 = 0.5
_OPTICS_KEYS = {"kd", "a5", "b0", "b1", "units", *AngleTables.model_fields}


def get_assumed_optics(fitted: Fit, certificate: Certificate | None) -> dict[str, ParameterSpec]:
    """Return the priors of the incidence angle modifiers that a steady fit lacks."""
    if "eta0hem" not in fitted.parameters:
        return {}
    names = ["b0", "kd", *(TRANSVERSAL_IAM_ANGLES if fitted.kind == "tubes" else ())]
    return get_parameter_specs(names, certificate, fitted.kind)


def _compute_mean_iam(values: dict[str, float], periods: pd.DataFrame) -> float:
    """Return eta0hem / eta0b in `periods`. An unknown angle is 0°, and an unknown sky is blue."""
    direct, diffuse, _ = SKIES["blue"]
    fraction = (periods["poa_diffuse"] / periods["irradiance"]).fillna(diffuse / (direct + diffuse))
    # The periods have no transversal angle, on which the modifier of tubes depends.
    kb = 1 if has_biaxial_iam(values) else compute_iam(periods["aoi"].fillna(0), values["b0"])
    return float(np.mean(kb * (1 - fraction) + values["kd"] * fraction))


def build_rating(fitted: Fit, values: dict[str, float], periods: pd.DataFrame) -> dict[str, Any]:
    """Return a certificate's keys for the fit of `periods`, with `values` as its parameters."""
    if "eta0hem" in values:
        values = values | {"eta0b": values["eta0hem"] / _compute_mean_iam(values, periods), "a5": 0}
    estimates = {
        name: Estimate(value=value, low=value, high=value) for name, value in values.items()
    }
    keys = get_model("quasi-dynamic").rating(fitted.model_copy(update={"parameters": estimates}))
    if "eta0hem" in values:
        del keys["a5"]
    return keys | {"wind_reference": 0, "units": "si"}


def format_rating(keys: dict[str, Any], *, allow_b1: bool = True) -> dict[str, Any]:
    """Return `keys` with five digits and no unused terms, as a rig or a system file takes them."""
    required = {"kd", "a1", "a2", "b0"}
    if keys.get("a3") or keys.get("a6"):
        required.add("wind_reference")
    if 0 < keys.get("a2", 0) < 1e-8:  # The solver stops just short of the bound at 0.
        keys = keys | {"a2": 0}
    keys = {name: value for name, value in keys.items() if value or name in required}
    # A file's b0 outside the usual range is rejected as a likely misreading, and a table is not.
    if not (allow_b1 if "b1" in keys else 0 <= keys.get("b0", 0) <= _MAX_B0):
        iam = compute_iam(_IAM_ANGLES, keys.pop("b0"), keys.pop("b1", 0)).clip(max=3)
        keys["iam"] = dict(zip(_IAM_ANGLES, iam, strict=True))
    for name in keys.keys() & AngleTables.model_fields:
        keys[name] = {angle: round(value, 3) for angle, value in keys[name].items()}
    return _round_value({name: keys[name] for name in Certificate.model_fields if name in keys})


def _round_value(value: Any) -> Any:
    if isinstance(value, dict):
        return {_round_value(key): _round_value(item) for key, item in value.items()}
    if isinstance(value, str):
        return value
    rounded = float(f"{value:.5g}")
    return int(rounded) if rounded.is_integer() else rounded


def compute_power(rating: Certificate, sky: str, temp_excess: Values) -> Array:
    """Return the steady-state power in W/m² under one of `SKIES`, in the test's wind."""
    direct, diffuse, net_longwave = SKIES[sky]
    gain = rating.compute_gain(1, direct, diffuse, net_longwave=net_longwave)
    return gain - rating.compute_loss(np.asarray(temp_excess, float), wind=TEST_WIND)


def tabulate_iam(rating: Certificate) -> pd.DataFrame:
    """Return the beam incidence angle modifier's `value` by `plane` and `angle`."""
    normal = np.zeros_like(_IAM_ANGLES)
    planes = {"transversal": (_IAM_ANGLES, normal), "longitudinal": (normal, _IAM_ANGLES)}
    if not rating.iam_transversal:
        planes = {"all": (normal, normal)}
    return pd.DataFrame(
        {
            "plane": np.repeat(list(planes), len(_IAM_ANGLES)),
            "angle": np.tile(_IAM_ANGLES, len(planes)),
            "value": np.concatenate(
                [rating.compute_beam_iam(_IAM_ANGLES, *angles) for angles in planes.values()]
            ),
        }
    )


def get_reference_irradiance(fitted: Fit) -> float:
    """Return the blue sky's irradiance in W/m², which for a concentrator is the beam alone."""
    direct, diffuse, _ = SKIES["blue"]
    return direct if fitted.kind == "concentrating" else direct + diffuse


def build_inlet_rating(rating: Certificate, fitted: Fit, max_excess: float) -> dict[str, Any]:
    """Return the least-squares line through the blue sky's curve, on the inlet temperature.

    The line spans 0 to `max_excess` K. `test_flow` is the flow of water with the test's ṁ·cp/A.
    """
    excess, rate = np.linspace(0, max(max_excess, _MIN_LINE_SPAN), 21), fitted.conditions["rate"]
    slope, intercept = np.polyfit(excess, compute_power(rating, "blue", excess), 1)
    frta, frul = convert_to_inlet_rating(intercept / get_reference_irradiance(fitted), -slope, rate)
    optics = rating.model_dump(include=_OPTICS_KEYS, exclude_unset=True)
    if fitted.kind == "concentrating":  # `frta` includes the diffuse gain.
        optics["kd"] = 0
    line = {"frta": frta, "frul": frul, "test_flow": rate / WATER_HEAT_CAPACITY}
    return _round_value(line) | format_rating(optics, allow_b1=False)


def prepare_yield_site(
    weather: Weather, mount: Mount | None, test_latitude: float, fitted: Fit
) -> tuple[Weather, Mount]:
    """Return `weather` with the standard albedo, and the mount of the yields at its site.

    That is `mount`, mirrored in the other hemisphere. Without one, the tilt is the latitude.
    """
    latitude = weather.site.latitude
    if mount is None:
        mount, test_latitude = Mount(tilt=round(abs(latitude)), azimuth=180), 1
    keys: dict[str, Any] = {name: getattr(mount, name) for name in Mount.model_fields}
    keys["kind"] = fitted.kind
    if latitude * test_latitude < 0:
        if mount.azimuth is not None:
            keys["azimuth"] = (180 - mount.azimuth) % 360
        if axis := mount.tracking:
            keys["tracking"] = axis.changed(axis_azimuth=(180 - axis.axis_azimuth) % 360)
    site = weather.site.changed(albedo=YIELD_ALBEDO)
    return replace(weather, site=site), Mount.model_construct(**keys)
