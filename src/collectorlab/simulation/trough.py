"""Predict a parabolic trough from its geometry, at steady operating points."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from collectorlab.errors import InputError
from collectorlab.io.files import normalize_name
from collectorlab.io.header import Dialect
from collectorlab.io.numbers import NumericColumn, parse_numeric_columns
from collectorlab.io.reader import read_columns
from collectorlab.io.table import RawTable, find_non_data_rows
from collectorlab.physics.common import cosd
from collectorlab.physics.flat_plate import compute_transmittance
from collectorlab.physics.fluids import (
    SEA_LEVEL_PRESSURE,
    describe_design_violation,
    interpolate_fluid_properties,
)
from collectorlab.physics.trough import (
    ReceiverConditions,
    ReceiverTube,
    compute_end_loss_factor,
    compute_intercept_factor,
    solve_receiver,
)
from collectorlab.schemas.geometry import Glass, Trough, load_trough
from collectorlab.schemas.units import find_unit

_REQUIRED_RANGES = {
    "dni": (0, 1400),
    "wind_speed": (0, 75),
    "temp_air": (-70, 60),
    "flow_l_min": (1e-3, 1e5),
    "temp_in": (-60, 600),
}
# The log quantity with the same units as each numeric column, and the column's unit.
_UNITS = {
    "dni": ("dni", "W/m2"),
    "wind_speed": ("wind_speed", "m/s"),
    "temp_air": ("temp_air", "degC"),
    "flow_l_min": ("flow", "L/min"),
    "temp_in": ("temp_in", "degC"),
    "aoi": ("aoi", "deg"),
    "temp_out": ("temp_out", "degC"),
    "efficiency_percent": ("focus", "%"),
}
_MAX_POINT_COUNT = 100_000

_RESULT_COLUMNS = ["temp_out", "efficiency_percent", "power_absorbed", "power_useful", "power_lost"]
_L_MIN_PER_M3_S = 60_000


def predict_trough(trough: Trough | str | Path, points: pd.DataFrame | str | Path) -> pd.DataFrame:
    """Predict a parabolic trough from its drawing, at steady operating points.

    Parameters
    ----------
    trough
        A trough, or the path of its file.
    points
        A table or a file with `dni` (W/m²), `wind_speed` (m/s), `temp_air` and `temp_in` (°C) and
        `flow_l_min` (L/min at the inlet). It may have `aoi` (degrees) and `annulus`.

    Returns
    -------
    DataFrame
        The points with `temp_out` (°C), `efficiency_percent` (of `dni` on the aperture),
        `power_absorbed`, `power_useful` and `power_lost` (W), and `warning`. Columns that the
        result would replace are kept, as `measured_…`. Where the liquid would freeze or boil, the
        results are NaN and `warning` gives the cause.
    """
    trough = trough if isinstance(trough, Trough) else load_trough(trough)
    points = points if isinstance(points, pd.DataFrame) else read_trough_points(Path(points))
    _check_points(points)
    rows = []
    for label, point in zip(points.index, points.to_dict("records"), strict=True):
        try:
            rows.append(predict_trough_point(trough, point))
        except InputError as error:
            raise InputError(f"The points, {points.index.name or 'row'} {label}: {error}") from None
    predicted = pd.DataFrame(rows, points.index)
    inputs = points.rename(columns={name: f"measured_{name}" for name in predicted})
    return pd.concat([inputs.loc[:, ~inputs.columns.duplicated()], predicted], axis=1)


def calibrate_trough(trough: Trough, points: pd.DataFrame) -> Trough:
    """Fit the optical factor and an emittance scale to the efficiencies of `points`."""
    emittance = trough.receiver.emittance

    def apply_parameters(parameters: np.ndarray) -> Trough:
        optical_factor, emittance_scale = map(float, parameters)
        scaled = {temp: emittance_scale * value for temp, value in emittance.items()}
        return trough.changed(
            mirror={"optical_factor": optical_factor}, receiver={"emittance": scaled}
        )

    def compute_residuals(parameters: np.ndarray) -> pd.Series:
        predicted = predict_trough(apply_parameters(parameters), points)["efficiency_percent"]
        return predicted - points["efficiency_percent"]

    bounds = [0.1, 0.1], [1, 1 / max(emittance.values())]
    return apply_parameters(
        least_squares(compute_residuals, [0.9, 0.99], bounds=bounds, diff_step=1e-3, xtol=1e-4).x
    )


def predict_trough_point(trough: Trough, point: dict[Any, Any]) -> dict[str, Any]:
    """Return one row of `predict_trough`, for a validated point."""
    if isinstance(annulus := point.get("annulus"), str) and annulus.strip():
        trough = trough.changed(receiver={"annulus": annulus})
    fluid, temp_in = trough.fluid, point["temp_in"]
    if rejected := _reject_phase_change(trough, temp_in):
        return rejected
    exposure = _compute_exposure(trough, point)
    mass_flow = (
        point["flow_l_min"] / _L_MIN_PER_M3_S * interpolate_fluid_properties(fluid, temp_in).density
    )
    balance = solve_receiver(_build_receiver_tube(trough), exposure, fluid, mass_flow, temp_in)
    if rejected := _reject_phase_change(trough, balance.temp_out):
        return rejected
    aperture_power = point["dni"] * trough.mirror.width * trough.mirror.length
    return {
        "temp_out": balance.temp_out,
        "efficiency_percent": 100 * balance.useful_heat / aperture_power
        if aperture_power
        else np.nan,
        "power_absorbed": (exposure.absorber_gain + exposure.glass_gain) * trough.mirror.length,
        "power_useful": balance.useful_heat,
        "power_lost": balance.heat_loss,
        "warning": "",
    }


def compute_optical_factors(trough: Trough, aoi: float = 0) -> dict[str, float]:
    """Return the optical loss factors in order from aperture to absorber, at `aoi` in degrees."""
    mirror, tube = trough.mirror, trough.receiver
    shape = mirror.width, mirror.focal_length
    errors = mirror.slope_error / 1000, mirror.aiming_error / 1000
    glass = _get_glass_envelope(trough)
    glass_iam = compute_transmittance(aoi, 0.9) / compute_transmittance(0, 0.9)
    return {
        "incidence": float(cosd(aoi) * compute_end_loss_factor(*shape, mirror.length, aoi)),
        "mirror": mirror.reflectance,
        "intercept": compute_intercept_factor(*shape, tube.outer_diameter, *errors, aoi),
        "other optics": mirror.optical_factor,
        "glass": float(glass.transmittance * glass_iam) if glass else 1.0,
        "absorptance": tube.absorptance,
    }


def read_trough_points(path: Path) -> pd.DataFrame:
    """Read operating points, indexed by line. Unknown columns are kept as text."""
    layout = read_columns(path, list(_REQUIRED_RANGES), Dialect()).layout
    cells = read_columns(path, None, Dialect(header=(layout.header_index or 0) + 1))
    if cells.malformed.any():
        location = cells.format_location(int(cells.malformed.argmax()))
        raise InputError(f"{location} has too few or too many values.")
    blank, headers = find_non_data_rows(cells)
    cells = cells.filter_rows(~blank & ~headers)
    if len(cells.line_numbers) > _MAX_POINT_COUNT:
        raise InputError(f"{path} has more than the limit of {_MAX_POINT_COUNT:,} points.")
    canonical_names = {normalize_name(name): name for name in [*_UNITS, "annulus"]}
    names = {
        key: canonical_names.get(normalize_name(header), header)
        for key, header in zip(cells.columns, layout.names, strict=False)
        if header
    }
    if len(set(names.values())) < len(names):
        raise InputError(f"{path}: two columns have the same name. Rename one.")
    numbers = parse_numeric_columns(cells, [key for key in names if names[key] in _UNITS], None)
    for key, column in numbers.items():
        _check_cells(column, names[key], cells)
    columns = {
        name: numbers[key].values if key in numbers else cells.columns[key].to_pylist()
        for key, name in names.items()
    }
    return pd.DataFrame(columns, pd.Index(cells.line_numbers, name="line"))


def _check_cells(column: NumericColumn, name: str, cells: RawTable) -> None:
    """Reject cells with text, or with another unit than the column's."""
    for is_text in (column.unparsable, column.boolean_mask):
        if is_text is not None and is_text.any():
            raise InputError(
                f"{cells.format_location(int(is_text.argmax()))}: {name} is not a number."
            )
    quantity, expected = _UNITS[name]
    for text, rows in column.unit_masks.items():
        unit = find_unit(text, quantity)
        if unit is None or unit.name != expected:
            location = cells.format_location(int(rows.argmax()))
            raise InputError(
                f"{location}: {name} is written in {text!r}. Convert it to {expected}."
            )


def _check_points(points: pd.DataFrame) -> None:
    """Raise `InputError` if a required input is missing or out of range."""
    if missing := [name for name in _REQUIRED_RANGES if name not in points]:
        raise InputError(
            f"The points lack {', '.join(missing)}. They need {', '.join(_REQUIRED_RANGES)}."
        )
    for name, (low, high) in (_REQUIRED_RANGES | {"aoi": (0, 90)}).items():
        values = pd.to_numeric(points.get(name, pd.Series(0, points.index)), errors="coerce")
        if (invalid := ~values.between(low, high)).any():
            value = values[invalid].iloc[0]
            raise InputError(
                f"The points, {points.index.name or 'row'} {invalid.idxmax()}: {name} is "
                f"{'missing' if np.isnan(value) else f'{value:g}'}, and must lie between {low:g} "
                f"and {high:g}. Temperatures are in °C."
            )


def _get_glass_envelope(trough: Trough) -> Glass | None:
    """Return the glass envelope, or None if the receiver's `annulus` is "none"."""
    return trough.receiver.glass if trough.receiver.annulus != "none" else None


def _build_receiver_tube(trough: Trough) -> ReceiverTube:
    tube = trough.receiver
    glass = tube.glass or Glass(diameter=1)  # A placeholder, unused for a bare tube.
    return ReceiverTube(
        length=trough.mirror.length,
        outer_diameter=tube.outer_diameter,
        inner_diameter=tube.inner_diameter,
        plug_diameter=tube.plug_diameter,
        conductivity=tube.conductivity,
        emittance=tube.emittance,
        annulus=tube.annulus,
        glass_outer=glass.diameter,
        glass_inner=glass.diameter - 2 * glass.thickness,
        glass_emittance=glass.emittance,
        support_loss=tube.support_loss,
        insulated_fraction=tube.insulated,
    )


def _compute_exposure(trough: Trough, point: dict[Any, Any]) -> ReceiverConditions:
    """Return the power that absorber and glass absorb in W/m, and the point's weather."""
    factors = compute_optical_factors(trough, point.get("aoi", 0))
    optical_fraction = (
        factors["incidence"] * factors["mirror"] * factors["intercept"] * factors["other optics"]
    )
    incident_power = point["dni"] * trough.mirror.width * optical_fraction
    glass = _get_glass_envelope(trough)
    return ReceiverConditions(
        absorber_gain=incident_power * factors["glass"] * factors["absorptance"],
        glass_gain=incident_power * glass.absorptance if glass else 0.0,
        temp_air=point["temp_air"],
        wind_speed=point["wind_speed"],
    )


def _reject_phase_change(trough: Trough, temp: float) -> dict[str, Any] | None:
    """Return a row without results if the fluid is outside its phase range at `temp` in °C."""
    warning = describe_design_violation(trough.fluid, [temp], trough.pressure, SEA_LEVEL_PRESSURE)
    return dict.fromkeys(_RESULT_COLUMNS, np.nan) | {"warning": warning} if warning else None
