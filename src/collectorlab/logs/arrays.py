"""The clean table of one array of a plant: its own columns, and those shared with the plant."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from collectorlab.errors import Diagnostic, InputError
from collectorlab.io.archives import find_files
from collectorlab.logs.derived import (
    IRRADIANCE_COLUMNS,
    add_heat,
    add_irradiance,
    add_mass_flow,
    compute_collector_geometry,
    convert_shaded_to_boolean,
    get_tracker_angle_sign,
)
from collectorlab.logs.merging import (
    align_extra_columns,
    convert_held_pulses_to_totals,
    list_logged_quantities,
)
from collectorlab.logs.meters import METERED_HEAT
from collectorlab.logs.pump import zero_pump_standby
from collectorlab.logs.quality_report import QualityRecorder, Report
from collectorlab.logs.signals import find_sensor_faults
from collectorlab.logs.source_reader import read_source_files, read_source_frames
from collectorlab.logs.time_axis import flag_trusted_periods
from collectorlab.logs.validation.plausibility import check_plausibility
from collectorlab.logs.validation.suspect_periods import flag_suspect_periods
from collectorlab.logs.validity import MASK_PREFIX, flag_invalid, mark_invalid
from collectorlab.physics.common import cosd
from collectorlab.physics.irradiance import transpose_irradiance
from collectorlab.schemas.rig import Rig, RigArray

FLOW_AND_HEAT = {"flow", "mass_flow", "heat", METERED_HEAT}
IN_PLANE = {"poa_global", "poa_direct", "poa_diffuse"}
_MOUNT_QUANTITIES = {"aoi", "tracker_angle", "shaded", "focus"}

_MAX_AOI = 80.0  # Degrees. At a larger angle of incidence, dni is ill-conditioned.

Origin = Sequence[Path | pd.DataFrame]
_IRRADIANCE_QUANTITIES = {*IN_PLANE, "ghi", "dni", "dhi", "aoi", "tracker_angle"}
_NON_GEOMETRIC_KEYS = {
    "area",
    "gross_area",
    "certificate",
    "tau_alpha",
}  # These do not affect irradiance.


def has_same_orientation(plant: Rig, array: RigArray) -> bool:
    collector = array.resolve_collector(plant.collector)
    keys = ("tilt", "azimuth", "tracking")
    return all(getattr(collector, key) == getattr(plant.collector, key) for key in keys)


def build_array_rig(plant: Rig, array: RigArray) -> Rig:
    """Return the rig that describes the array as if it were the whole plant."""
    dropped = _list_unshared_quantities(plant, array)
    columns = [
        {quantity: spec for quantity, spec in log.columns.items() if quantity not in dropped}
        for log in plant.logs
    ]
    columns[0] |= array.columns
    logs = [
        log.model_copy(update={"columns": log_columns})
        for log, log_columns in zip(plant.logs, columns, strict=True)
        if log_columns
    ]
    name, collector = f"{plant.name}: {array.name}", array.resolve_collector(plant.collector)
    return plant.model_copy(
        update={"name": name, "collector": collector, "logs": logs, "arrays": []}
    )


def read_validated_array(
    plant_table: pd.DataFrame, plant: Rig, plant_report: Report, origin: Origin, name: str
) -> tuple[pd.DataFrame, Rig, Report]:
    """Return the array's table, rig and report, with its suspect periods flagged."""
    table, rig, report = read_array(plant_table, plant, plant_report, origin, name)
    measured = set(list_logged_quantities(rig))
    trusted = flag_trusted_periods(table.index, rig, QualityRecorder(report))
    flag_suspect_periods(table, rig, report, measured, trusted)
    report.diagnostics += check_plausibility(table, rig, measured, trusted)
    return table, rig, report


def read_array(
    plant_table: pd.DataFrame, plant: Rig, plant_report: Report, origin: Origin, name: str
) -> tuple[pd.DataFrame, Rig, Report]:
    """Return the array's table, rig and report, with only the plant's weather masks."""
    array = plant.get_array(name)
    rig, report = build_array_rig(plant, array), Report()
    array_columns = _read_array_columns(
        rig, array, origin, pd.DatetimeIndex(plant_table.index), report
    )
    dropped = _list_unshared_quantities(plant, array) | {"suspect"}
    needs_irradiance = bool(
        dropped & _IRRADIANCE_QUANTITIES or array.collector.keys() - _NON_GEOMETRIC_KEYS
    )
    if needs_irradiance:
        dropped |= plant_report.derived.keys()
    # The plant's fluid temperatures are validated in pairs, so an array does not inherit the masks.
    masks = [MASK_PREFIX + column for column in (*dropped, "temp_in", "temp_out")]
    table = plant_table.drop(columns=[*dropped, *masks], errors="ignore").assign(**array_columns)
    report.derived = {
        column: method for column, method in plant_report.derived.items() if column not in dropped
    }
    shared = plant_report.own_steps.keys() - dropped - array.columns.keys()
    report.own_steps |= {name: plant_report.own_steps[name] for name in sorted(shared)}
    if "shaded" in array_columns:
        convert_shaded_to_boolean(table)
    if "tracker_angle" in array_columns and rig.collector.tracking:
        table["tracker_angle"] *= get_tracker_angle_sign(rig.collector.tracking)
    zero_pump_standby(table, rig, report)
    add_mass_flow(table, rig, report)
    add_heat(table, rig)
    if needs_irradiance:
        report.derived |= _add_array_irradiance(table, rig, plant_table, plant)
    # The plant's report accounts for the rows, and this one for the array's own values.
    entries = [entry for entry in plant_report.entries if entry.effect.startswith("rows")]
    entries += [entry for entry in report.entries if not entry.effect.startswith("rows")]
    report.diagnostics += _check_array_inputs(plant, array, array_columns)
    report.entries, report.rows_read, report.rows_kept = entries, plant_report.rows_read, len(table)
    return table, rig, report


def _list_unshared_quantities(plant: Rig, array: RigArray) -> set[str]:
    """Return the plant's quantities that do not apply to the array."""
    names = FLOW_AND_HEAT | array.columns.keys()
    if not has_same_orientation(plant, array):
        return names | IN_PLANE | _MOUNT_QUANTITIES
    # In-plane components from different sensors would not sum to poa_global.
    return names | IN_PLANE if names & IN_PLANE else names


def _add_array_irradiance(
    table: pd.DataFrame, rig: Rig, plant_table: pd.DataFrame, plant: Rig
) -> dict[str, str]:
    """Add the array's irradiance columns, and return each one's method."""
    measured = [name for name in (*IN_PLANE, "ghi", "dni", "dhi") if name in table]
    if any(table[name].notna().any() for name in measured if name != "dni"):
        return add_irradiance(table, rig)
    if "poa_direct" not in plant_table or rig.collector.effective_kind == "concentrating":
        return add_irradiance(table, rig)
    sky_irradiance = _invert_transposition(plant_table, plant)
    table[sky_irradiance.columns] = sky_irradiance
    method = "from the plant's in-plane irradiance"
    derived = dict.fromkeys(sky_irradiance, method) | add_irradiance(table, rig)
    invalid = flag_invalid(plant_table, *IN_PLANE) & ~flag_invalid(plant_table)
    mark_invalid(table, [name for name in IRRADIANCE_COLUMNS if name in derived], invalid)
    return derived


def _invert_transposition(table: pd.DataFrame, rig: Rig) -> pd.DataFrame:
    """Return the `dni` and `dhi` that transpose to the table's plane-of-array irradiance."""
    angle = table["tracker_angle"].to_numpy() if "tracker_angle" in table else None
    geometry = compute_collector_geometry(rig, table.index, angle)
    cos_aoi = np.where(geometry.aoi < _MAX_AOI, cosd(geometry.aoi), np.nan)
    dni = np.where(geometry.zenith < 90, table["poa_direct"].clip(lower=0) / cos_aoi, 0)
    beam = dni * np.maximum(cosd(geometry.zenith), 0)
    # poa_global is linear in dhi, so two evaluations determine it.
    poa_at_zero, poa_at_one = (
        np.add(*transpose_irradiance(geometry, beam + dhi, dni, np.full(len(dni), dhi)))
        for dhi in (0.0, 1.0)
    )
    dhi = (table["poa_global"] - poa_at_zero) / np.where(
        poa_at_one > poa_at_zero, poa_at_one - poa_at_zero, np.nan
    )
    return pd.DataFrame({"dni": dni, "dhi": dhi.clip(lower=0).where(geometry.zenith < 90, 0)})


def _read_array_columns(
    rig: Rig, array: RigArray, origin: Origin, index: pd.DatetimeIndex, report: Report
) -> pd.DataFrame:
    if all(spec.column is None for spec in array.columns.values()):
        raise InputError(f"The array {array.name!r} names no column of the log. Give it a sensor.")
    array_only_rig = rig.model_copy(
        update={"logs": [rig.logs[0].model_copy(update={"columns": array.columns})]}
    )
    source = convert_held_pulses_to_totals(array_only_rig).logs[0]
    frames = [item for item in origin if isinstance(item, pd.DataFrame)]
    paths = [item for item in origin if isinstance(item, Path)]
    recorder = QualityRecorder(report)
    try:
        if frames:
            table = read_source_frames(source, frames, rig.collector.area, recorder)
        else:
            paths = paths or find_files(source.files, rig.folder)
            table = read_source_files(source, paths, rig.collector.area, recorder)
    except InputError as error:
        raise InputError(f"The array {array.name!r} cannot be read. {error}") from None
    pa.default_memory_pool().release_unused()
    table = align_extra_columns(table, source, index, rig, report)
    report.sensor_faults = find_sensor_faults(table, array_only_rig, recorder.losses.codes)
    return table


def _check_array_inputs(plant: Rig, array: RigArray, table: pd.DataFrame) -> Iterator[Diagnostic]:
    subject = f"The array {array.name!r}"
    for name in array.columns:
        if table[name].isna().all():
            message = f"{subject} has no values of {name}."
            summary = f"{subject} has a sensor with no readings."
            yield Diagnostic("empty_column", message, summary, columns=(name,))
    if not FLOW_AND_HEAT & array.columns.keys():
        return
    if "area" not in array.collector and len(plant.arrays) > 1:
        message = f"{subject} states no `area`, so its heat per m² refers to the whole plant's."
        yield Diagnostic("array_area_missing", message, message.replace("`", ""))
    if not array.columns.keys() & {"temp_out", "heat"}:
        message = (
            f"{subject} has no outlet sensor, so its heat uses the plant's outlet temperature."
        )
        yield Diagnostic("array_outlet_missing", message, message)
