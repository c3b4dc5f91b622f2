"""Derived columns (mass flow, heat, solar angles, irradiance) and operating-state masks."""

import numpy as np
import pandas as pd
from pvlib import tracking

from collectorlab.errors import Diagnostic
from collectorlab.logs.meters import METERED_HEAT
from collectorlab.logs.quality_report import Report
from collectorlab.logs.time_axis import compute_median_step, is_after_gap, to_unix_time
from collectorlab.logs.validity import flag_invalid, get_flag_column, mark_invalid
from collectorlab.physics.collector import compute_useful_heat
from collectorlab.physics.common import Array, cosd, sind
from collectorlab.physics.irradiance import (
    SolarGeometry,
    complete_irradiance,
    compute_poa_direct,
    estimate_poa_direct,
    transpose_irradiance,
)
from collectorlab.physics.solar_position import compute_solar_position
from collectorlab.schemas.collector import Tracking
from collectorlab.schemas.rig import Rig

SETTLING_SECONDS = 15 * 60
COARSE_STEP = 5 * 60  # s
_SHORT_SETTLING_SECONDS = 2 * 60  # For a short-cycling pump.
MIN_SOLAR_ELEVATION = 10.0  # Degrees. Below it, horizon and cosine errors dominate.
_MIN_FLOW_FRACTION = 0.2
_MIN_SPECIFIC_FLOW = 1e-4  # kg/s m², a two-hundredth of the standard test flow.

_POA_COLUMNS = ("poa_global", "poa_direct", "poa_diffuse")
_HORIZONTAL_COLUMNS = ("ghi", "dni", "dhi")
IRRADIANCE_COLUMNS = _POA_COLUMNS + _HORIZONTAL_COLUMNS
_HEAT_INPUTS = ("mass_flow", "temp_in", "temp_out")
DIFFUSE_UNKNOWN = "as 0, since only the beam is logged"

_EAST_WEST_TOLERANCE = 10  # Degrees within which an axis counts as east-west.
_MIN_TRACKER_ANGLE = 10  # Degrees. The sign of a smaller angle is unreliable.


class _DerivedColumns:
    """Adds missing columns to a table, and records each one's method in `derived`."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table
        self.derived: dict[str, str] = {}

    def add(self, name: str, values: Array, method: str) -> None:
        if name not in self.table:
            self.table[name], self.derived[name] = values, method

    def get_values(self, name: str) -> Array | None:
        has_values = name in self.table and self.table[name].notna().any()
        return self.table[name].to_numpy() if has_values else None


def add_mass_flow(table: pd.DataFrame, rig: Rig, report: Report) -> None:
    """Replace the logged flow by `mass_flow`, using the density at the flow meter."""
    for name, spec in (item for log in rig.logs for item in log.columns.items()):
        if name not in ("flow", "mass_flow"):
            continue
        flow = table.pop(name)
        if spec.resolve_unit(name).kind == "volume flow":
            temperature_column = "temp_in" if spec.at == "inlet" else "temp_out"
            if temperature_column not in table:
                report.derived["mass_flow"] = (
                    f"with the density at 20 °C, in the absence of {temperature_column}"
                )
            flow = flow * rig.liquid.density(table.get(temperature_column, 20.0))
        if spec.column is None and "pump" in table:
            flow = flow * np.sign(table["pump"])  # NaN where the pump state is NaN.
            density_method = report.derived.get("mass_flow")
            method = "from the stated flow, while the pump runs"
            report.derived["mass_flow"] = (
                f"{method}, {density_method}" if density_method else method
            )
        table["mass_flow"] = flow


def add_heat(table: pd.DataFrame, rig: Rig) -> None:
    """Add `heat` from the flow and the temperature rise, unless a meter gives it."""
    if "heat" not in table and {"mass_flow", "temp_in", "temp_out"} <= set(table):
        table["heat"] = compute_useful_heat(
            table["mass_flow"], table["temp_in"], table["temp_out"], rig.liquid, rig.collector.area
        )


def propagate_masks(table: pd.DataFrame, rig: Rig, measured: set[str]) -> None:
    """Invalidate each column that is not `measured` wherever one of its inputs is invalid."""

    def flag_inputs(*names: str) -> Array:
        return flag_invalid(table, *names) & ~is_excluded_by_rig(table)

    for name, spec in (item for log in rig.logs for item in log.columns.items()):
        if (
            name == "flow"
            and "mass_flow" in table
            and spec.resolve_unit(name).kind == "volume flow"
        ):
            rows = flag_inputs("temp_in" if spec.at == "inlet" else "temp_out")
            mark_invalid(table, ["mass_flow"], rows & (table["mass_flow"].to_numpy() != 0))
    inputs = {"heat": _HEAT_INPUTS, METERED_HEAT: ("heat",)}
    logged = [name for name in IRRADIANCE_COLUMNS if name in measured and table[name].notna().any()]
    for name, columns in (inputs | _list_irradiance_inputs(logged, rig)).items():
        if name not in measured:
            mark_invalid(table, [name], flag_inputs(*columns))


def _list_irradiance_inputs(logged: list[str], rig: Rig) -> dict[str, tuple[str, ...]]:
    """Return the inputs from which `add_irradiance` derives each column that is not `logged`."""
    in_plane = tuple(name for name in logged if name in _POA_COLUMNS)
    horizontal = tuple(name for name in logged if name in _HORIZONTAL_COLUMNS)
    if "dni" in logged and rig.collector.effective_kind == "concentrating":
        beam: tuple[str, ...] = ("dni",)
    elif len(in_plane) == 2:
        beam = in_plane
    elif "poa_global" in logged:
        beam = (
            "poa_global",
            *(("dni",) if "dni" in logged else horizontal * (len(horizontal) > 1)),
        )
    else:
        beam = ("dni",) if "dni" in logged else horizontal
    return {
        "poa_direct": beam,
        "poa_global": in_plane if len(in_plane) == 2 else in_plane + horizontal,
        "poa_diffuse": ("poa_global", "poa_direct"),
        "ghi": ("dni", "dhi"),
    }


def is_excluded(table: pd.DataFrame) -> Array:
    """Mask the rows in which a term of the collector's heat balance is invalid or excluded."""
    return flag_invalid(table, "heat", *_HEAT_INPUTS, "temp_air", *_POA_COLUMNS)


def is_excluded_by_rig(table: pd.DataFrame) -> Array:
    """Mask the rows in the rig's `exclude` periods."""
    return get_flag_column(table, "excluded")


def is_suspect(table: pd.DataFrame) -> Array:
    """Mask the rows in the suspect periods, whichever columns those concern."""
    return get_flag_column(table, "suspect")


def compute_typical_flow(table: pd.DataFrame) -> float:
    """Return the flow-weighted median of the mass flow, in kg/s."""
    flow = table["mass_flow"].to_numpy()
    flow = np.sort(flow[(flow > 0) & ~flag_invalid(table, "mass_flow")])
    if not len(flow):
        return 0.0
    # Capping the weights limits the influence of outliers.
    weights = np.minimum(flow, flow[int(0.995 * (len(flow) - 1))]).cumsum()
    return float(flow[np.searchsorted(weights, weights[-1] / 2)])


def has_valid_flow(
    table: pd.DataFrame,
    area: float,
    min_flow: float | None = None,
    min_fraction: float = _MIN_FLOW_FRACTION,
) -> Array:
    """Mask the rows that have the pump on, by a valid flow."""
    return is_pump_on(table, area, min_flow, min_fraction) & ~flag_invalid(table, "mass_flow")


def is_pump_on(
    table: pd.DataFrame,
    area: float,
    min_flow: float | None = None,
    min_fraction: float = _MIN_FLOW_FRACTION,
) -> Array:
    """Mask flows above `min_flow` in kg/s, or else above `min_fraction` of the typical flow."""
    threshold = min_flow or max(
        min_fraction * compute_typical_flow(table), _MIN_SPECIFIC_FLOW * area
    )
    return table["mass_flow"].to_numpy() > threshold


def compute_pump_run_time(table: pd.DataFrame, is_on: Array) -> Array:
    """Return the seconds since the pump started; infinite if it started in a logging gap."""
    seconds = to_unix_time(table.index)
    if not len(seconds):
        return seconds
    stopped = ~is_on & table["mass_flow"].notna().to_numpy()
    row = np.arange(len(is_on))
    last_stop = np.maximum.accumulate(np.where(stopped, row, -1))
    segment_start = np.maximum.accumulate(np.where(is_after_gap(seconds), row, 0))
    return np.where(last_stop >= segment_start, seconds - seconds[last_stop], np.inf)


def is_short_cycling(is_on: Array, run_time: Array) -> bool:
    """Return whether under 10 % of the pump-on rows come after the settling time."""
    return bool((run_time[is_on] >= SETTLING_SECONDS).sum() < is_on.sum() / 10)


def is_flagged_shaded(table: pd.DataFrame) -> Array:
    """Mask the rows that the log flags as shaded."""
    return get_flag_column(table, "shaded")


def is_shaded(table: pd.DataFrame) -> Array:
    """Mask the rows that the log flags as shaded, or that the rig's rows or horizon shade."""
    if "lit_share" not in table:
        return is_flagged_shaded(table)
    return is_flagged_shaded(table) | (table["lit_share"].to_numpy() < 1)


def is_operating(
    table: pd.DataFrame,
    area: float,
    min_flow: float | None = None,
    min_elevation: float = MIN_SOLAR_ELEVATION,
) -> Array:
    """Mask the valid, unshaded daytime rows after the pump's settling time."""
    is_on = is_pump_on(table, area, min_flow)
    run_time = compute_pump_run_time(table, is_on)
    settling = _SHORT_SETTLING_SECONDS if is_short_cycling(is_on, run_time) else SETTLING_SECONDS
    settled = is_on & (run_time >= settling)
    if compute_median_step(to_unix_time(table.index)) > COARSE_STEP:
        # A coarse row may be a mean that mixes flow and standstill next to a stop.
        settled &= np.append(True, is_on[:-1]) & np.append(is_on[1:], True)
    sun_is_up = table["solar_zenith"].to_numpy() < 90 - min_elevation
    return settled & sun_is_up & ~is_shaded(table) & ~is_excluded(table)


def compute_collector_geometry(
    rig: Rig, index: pd.DatetimeIndex, tracker_angle: Array | None = None
) -> SolarGeometry:
    """Return solar position and surface orientation. `tracker_angle` defaults to the ideal."""
    zenith, azimuth = compute_solar_position(
        to_unix_time(index), rig.site.latitude, rig.site.longitude
    )
    if axis := rig.collector.tracking:
        if tracker_angle is None:
            tracker_angle = compute_ideal_tracker_angle(rig, zenith, azimuth)
        orientation = tracking.calc_surface_orientation(
            tracker_angle, axis.axis_tilt, axis.axis_azimuth
        )
        tilt, surface_azimuth = orientation["surface_tilt"], orientation["surface_azimuth"]
    elif rig.collector.is_dual_axis:
        tilt, surface_azimuth = np.minimum(zenith, 90), azimuth
    else:
        tilt = np.full(len(index), rig.collector.tilt)
        surface_azimuth = np.full(len(index), rig.collector.azimuth)
    return SolarGeometry(
        zenith, azimuth, tilt, surface_azimuth, index.day_of_year.to_numpy(), rig.site.albedo
    )


def compute_ideal_tracker_angle(rig: Rig, zenith: Array, azimuth: Array) -> Array:
    assert rig.collector.tracking is not None
    ideal = tracking.singleaxis(zenith, azimuth, **dict(rig.collector.tracking), backtrack=False)
    return np.nan_to_num(ideal["tracker_theta"])


def add_irradiance(table: pd.DataFrame, rig: Rig) -> dict[str, str]:
    """Add the missing solar angles and irradiances, and return each one's method."""
    columns = _DerivedColumns(table)
    geometry = compute_collector_geometry(rig, table.index, columns.get_values("tracker_angle"))
    _add_angles(columns, rig, geometry)
    measured = [name for name in IRRADIANCE_COLUMNS if columns.get_values(name) is not None]
    kind = rig.collector.effective_kind
    uses_beam_only = kind == "concentrating" or (kind is None and rig.collector.tracking)
    if "dni" in measured and (kind == "concentrating" or (uses_beam_only and measured == ["dni"])):
        beam = compute_poa_direct(table["dni"].to_numpy(), table["aoi"].to_numpy(), geometry.zenith)
        columns.add("poa_direct", beam, "as dni times the cosine of aoi")
    if uses_beam_only and measured and set(measured) <= {"dni", "poa_direct"}:
        _add_beam_only_irradiance(columns)
    else:
        _add_poa_components(columns, geometry)
    return columns.derived


def get_tracker_angle_sign(axis: Tracking) -> int:
    """Return the factor from a logged angle to pvlib's, which is right-handed about the axis.

    A logged angle is positive to the west, or on an axis from east to west, to the south.
    """
    westward, southward = -cosd(axis.axis_azimuth), sind(axis.axis_azimuth)
    toward = westward if abs(westward) > sind(_EAST_WEST_TOLERANCE) else southward
    return 1 if toward > 0 else -1


def check_tracker_angle_sign(table: pd.DataFrame, ideal_angle: Array) -> list[Diagnostic]:
    """Warn if the logged tracker angle has the opposite sign of `ideal_angle`."""
    logged_angle = table["tracker_angle"].to_numpy()
    rows = np.minimum(abs(ideal_angle), abs(logged_angle)) > _MIN_TRACKER_ANGLE
    rows &= ~flag_invalid(table, "tracker_angle")
    rows &= table["solar_zenith"].to_numpy() < 90 - MIN_SOLAR_ELEVATION
    if rows.sum() < 5:
        return []
    error = abs(logged_angle - ideal_angle)[rows]
    mirrored_error = abs(logged_angle + ideal_angle)[rows]
    if np.median(mirrored_error) >= np.median(error) / 3:
        return []
    message = (
        "tracker_angle runs against the sun. It must be positive to the west, or on an axis from "
        "east to west, to the south. Negate it with `calibration: {linear: {slope: -1}}`, or check "
        "`axis_azimuth`."
    )
    summary = "The logged tracker angle has the opposite sign of the sun's position."
    return [Diagnostic("tracker_angle_sign", message, summary, columns=("tracker_angle",))]


def convert_shaded_to_boolean(table: pd.DataFrame) -> None:
    """Convert the `shaded` column, if any, to a nullable Boolean."""
    if "shaded" in table:
        table["shaded"] = (table["shaded"] > 0).astype("boolean").mask(table["shaded"].isna())


def _add_angles(columns: _DerivedColumns, rig: Rig, geometry: SolarGeometry) -> None:
    table, mount = columns.table, rig.collector
    table["solar_zenith"], table["solar_azimuth"] = geometry.zenith, geometry.solar_azimuth
    if mount.tracking and "tracker_angle" not in table:
        ideal = compute_ideal_tracker_angle(rig, geometry.zenith, geometry.solar_azimuth)
        columns.add("tracker_angle", ideal, "by ideal tracking")
    method = (
        "for a collector that faces the sun" if mount.is_dual_axis else "from the sun's position"
    )
    columns.add("aoi", geometry.aoi, method)
    if mount.rows or rig.site.horizon:
        rotation = columns.get_values("tracker_angle")
        if mount.tracking and rotation is None:
            rotation = compute_ideal_tracker_angle(rig, geometry.zenith, geometry.solar_azimuth)
        unshaded_fraction = mount.compute_unshaded_fraction(
            rig.site.horizon, geometry.zenith, geometry.solar_azimuth, rotation
        )
        columns.add("lit_share", unshaded_fraction, "from the rows and the horizon")


def _add_beam_only_irradiance(columns: _DerivedColumns) -> None:
    """Set `poa_global` to `poa_direct` and `poa_diffuse` to 0, as for a concentrator."""
    if (poa_direct := columns.get_values("poa_direct")) is not None:
        columns.add("poa_global", poa_direct, "as poa_direct, since only the beam is logged")
        columns.add("poa_diffuse", poa_direct * 0, DIFFUSE_UNKNOWN)


def _add_poa_components(columns: _DerivedColumns, geometry: SolarGeometry) -> None:
    add, get_values = columns.add, columns.get_values
    poa_global, poa_direct, poa_diffuse = map(get_values, _POA_COLUMNS)
    ghi, dni, dhi = map(get_values, _HORIZONTAL_COLUMNS)
    method = "from the other two in-plane parts"
    if poa_global is None and poa_direct is not None and poa_diffuse is not None:
        poa_global = poa_direct + poa_diffuse
    elif poa_global is None:
        if (horizontal := complete_irradiance(geometry, ghi, dni, dhi)) is None:
            return
        transposed_beam, transposed_diffuse = transpose_irradiance(geometry, *horizontal)
        poa_direct = transposed_beam if poa_direct is None else poa_direct
        poa_global = poa_direct + (transposed_diffuse if poa_diffuse is None else poa_diffuse)
        measured = " and ".join(
            name for name in _HORIZONTAL_COLUMNS if get_values(name) is not None
        )
        split = ", split by Erbs" if measured == "ghi" else ""
        method = f"from {measured}{split}, transposed by Hay and Davies"
    elif poa_direct is None and poa_diffuse is not None:
        poa_direct = np.maximum(poa_global - poa_diffuse, 0)
    elif poa_direct is None:
        poa_direct, method = _estimate_poa_direct(geometry, poa_global, ghi, dni, dhi)
    add("poa_global", poa_global, method)
    add("poa_direct", poa_direct, method)
    add("poa_diffuse", poa_global - poa_direct, "as poa_global less poa_direct")
    if ghi is None and (horizontal := complete_irradiance(geometry, None, dni, dhi)):
        add("ghi", horizontal[0], "from dni and dhi")


def _estimate_poa_direct(
    geometry: SolarGeometry,
    poa_global: Array,
    ghi: Array | None,
    dni: Array | None,
    dhi: Array | None,
) -> tuple[Array, str]:
    """Return the beam part of `poa_global` and its method: from dni, ghi and dhi, or Erbs."""
    method = "from dni"
    if (
        dni is None
        and dhi is not None
        and (horizontal := complete_irradiance(geometry, ghi, None, dhi))
    ):
        dni, method = horizontal[1], "from ghi and dhi"
    if dni is None:
        return estimate_poa_direct(geometry, poa_global), "from poa_global, split by Erbs"
    poa_direct = compute_poa_direct(dni, geometry.aoi, geometry.zenith)
    return np.minimum(poa_direct, np.maximum(poa_global, 0)), method
