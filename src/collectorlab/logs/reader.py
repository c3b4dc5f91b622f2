"""Read a rig's logs into the clean table and its quality report.

`source_reader` parses each log with `timestamps`, `long_format` and `signals`. `merging` joins the
logs, `derived` adds irradiance, mass flow and heat, and `validation` flags implausible periods.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa

from collectorlab.errors import Diagnostic, InputError
from collectorlab.io.archives import find_files
from collectorlab.logs.derived import (
    add_heat,
    add_irradiance,
    add_mass_flow,
    check_tracker_angle_sign,
    compute_ideal_tracker_angle,
    convert_shaded_to_boolean,
    get_tracker_angle_sign,
)
from collectorlab.logs.log import Log
from collectorlab.logs.merging import (
    convert_held_pulses_to_totals,
    drop_empty_rows,
    list_logged_quantities,
    merge_logs,
)
from collectorlab.logs.meters import METERED_HEAT
from collectorlab.logs.pump import (
    check_pump_coverage,
    reject_inverted_pump_signal,
    zero_pump_standby,
)
from collectorlab.logs.quality_report import QualityRecorder, Report
from collectorlab.logs.signals import find_sensor_faults
from collectorlab.logs.source_reader import (
    build_clean_source,
    read_source_files,
    read_source_frames,
)
from collectorlab.logs.time_axis import flag_excluded_periods, flag_trusted_periods
from collectorlab.logs.validation.plausibility import check_plausibility
from collectorlab.logs.validation.sampling import (
    check_heat_coverage,
    check_lost_heat,
    check_timestamp_alignment,
    find_coarse_irradiance,
)
from collectorlab.logs.validation.suspect_periods import flag_suspect_periods
from collectorlab.logs.validity import list_mask_columns
from collectorlab.schemas.open_keys import GUESS_MARKER
from collectorlab.schemas.rig import Rig, load_rig
from collectorlab.schemas.units import QUANTITIES

_DERIVED_COLUMNS = [
    "solar_zenith",
    "solar_azimuth",
    "lit_share",
    METERED_HEAT,
    "excluded",
    "suspect",
]


def find_log_files(rig: Rig, files: Sequence[str | Path] = ()) -> list[list[Path]]:
    """Return the files of each of the rig's logs. `files` replaces those of the first."""
    if not rig.logs:
        raise InputError(f"The rig {rig.name!r} has no `logs`. `collectorlab init` drafts them.")
    return [
        find_files(files, Path()) if files and index == 0 else find_files(log.files, rig.folder)
        for index, log in enumerate(rig.logs)
    ]


def read_log(rig: Rig | str | Path, *files: str | Path | pd.DataFrame) -> Log:
    """Read a rig's logs into one clean table.

    Parameters
    ----------
    rig
        A rig, or the path of its file.
    *files
        Paths or DataFrames that replace the `files` of the rig's first log. A rig with no `logs`
        takes DataFrames in the names and units of the clean table.

    Returns
    -------
    Log
        The clean table, with the rig and the quality report.
    """
    rig = rig if isinstance(rig, Rig) else load_rig(rig)
    paths, frames = _split_paths_and_frames(files)
    effective_rig = rig
    if frames and not rig.logs:
        effective_rig = rig.model_copy(update={"logs": [build_clean_source(pd.concat(frames))]})
    report = Report()
    effective_rig = _resolve_open_keys(effective_rig, report)
    rig = effective_rig if rig.logs else rig
    if guesses := rig.unchecked_guesses:
        message = (
            f"The rig is still a draft, with guessed values for {', '.join(guesses)}. Check each, "
            f"and delete its {GUESS_MARKER} mark."
        )
        summary = "The rig file is still a draft, and the results depend on its guesses."
        report.diagnostics.append(Diagnostic("draft_rig", message, summary))
    recorder = QualityRecorder(report)

    effective_rig = convert_held_pulses_to_totals(effective_rig)
    tables = _read_sources(effective_rig, paths, frames, recorder)
    coarse_irradiance = find_coarse_irradiance(tables, effective_rig)

    table = merge_logs(tables, effective_rig, report)
    del tables  # Frees a second copy of the data.
    report.sensor_faults = find_sensor_faults(table, effective_rig, recorder.losses.codes)
    logged_quantities = list_logged_quantities(effective_rig)
    table = drop_empty_rows(table, logged_quantities, rig, report)

    if rig.logs and rig.collector.tracking and "tracker_angle" in table:
        table["tracker_angle"] *= get_tracker_angle_sign(rig.collector.tracking)
    zero_pump_standby(table, effective_rig, report)
    add_mass_flow(table, effective_rig, report)
    if rig.exclude:
        table["excluded"] = flag_excluded_periods(table.index, rig, recorder)

    log = derive_and_validate(table, rig, report, set(logged_quantities), recorder)
    report.diagnostics += check_lost_heat(log.table, effective_rig, recorder.losses)
    report.diagnostics += check_heat_coverage(log.table, effective_rig)
    reject_inverted_pump_signal(log.table, rig)
    report.diagnostics += check_pump_coverage(log.table, rig)
    report.diagnostics += check_timestamp_alignment(coarse_irradiance, effective_rig)
    return replace(log, origin=_copy_origin(rig, paths, frames)) if rig.arrays else log


def derive_and_validate(
    table: pd.DataFrame,
    rig: Rig,
    report: Report,
    measured: set[str],
    recorder: QualityRecorder | None = None,
) -> Log:
    """Add the derived columns to a table in clean units, validate it, and return its log."""
    recorder = recorder or QualityRecorder(report)
    add_heat(table, rig)
    convert_shaded_to_boolean(table)
    if rig.exclude and "excluded" not in table:
        table["excluded"] = flag_excluded_periods(table.index, rig, recorder)
    report.derived |= add_irradiance(table, rig)
    if rig.collector.tracking and "tracker_angle" in measured:
        ideal_angle = compute_ideal_tracker_angle(
            rig, *table[["solar_zenith", "solar_azimuth"]].to_numpy().T
        )
        report.diagnostics += check_tracker_angle_sign(table, ideal_angle)
    report.rows_kept = len(table)
    trusted = flag_trusted_periods(table.index, rig, recorder)
    flag_suspect_periods(table, rig, report, measured, trusted)
    report.diagnostics += check_plausibility(table, rig, measured, trusted)
    column_order = [name for name in [*QUANTITIES, *_DERIVED_COLUMNS] if name in table]
    return Log(table[column_order + list_mask_columns(table)], rig, report)


def _resolve_open_keys(rig: Rig, report: Report) -> Rig:
    """Refuse a rig whose clean table needs open keys, and return the rig to read with.

    Only a flow needs the fluid. A home's flow gives no heat without `temp_in` and `temp_out`, and
    `pump` shows when it runs, so it is omitted while the fluid or its unit is open.
    """
    quantities = {name for source in rig.logs for name in source.columns}
    quantities |= {name for array in rig.arrays for name in array.columns}
    flow_keys = [key for key in rig.open_keys if key == "fluid" or key.endswith("flow.unit")]
    flows = quantities & {"flow", "mass_flow"}
    is_flow_optional = {"pump", "temp_absorber"} <= quantities and not (
        {"temp_in", "temp_out"} <= quantities or rig.arrays
    )
    optional_keys = flow_keys if is_flow_optional or not flows else []
    rig.require_keys([key for key in rig.open_keys if key not in optional_keys])
    if not (flows and flow_keys):
        return rig
    message = f"The flow is not read, because these keys are open: {', '.join(flow_keys)}."
    summary = "The flow meter is not used, because the rig file omits its unit or the fluid."
    report.diagnostics.append(Diagnostic("flow_not_read", message, summary))
    sources = [
        source.model_copy(update={"columns": columns})
        for source in rig.logs
        if (columns := {name: spec for name, spec in source.columns.items() if name not in flows})
    ]
    return rig.model_copy(update={"logs": sources})


def _copy_origin(
    rig: Rig, paths: list[str | Path], frames: list[pd.DataFrame]
) -> tuple[Path | pd.DataFrame, ...]:
    """Return frame copies or absolute paths, which survive edits and directory changes."""
    if frames:
        return tuple(frame.copy() for frame in frames)
    return tuple(path.absolute() for path in find_log_files(rig, paths)[0])


def _split_paths_and_frames(files: Sequence[object]) -> tuple[list[str | Path], list[pd.DataFrame]]:
    paths: list[str | Path] = [
        os.fspath(file) for file in files if isinstance(file, str | os.PathLike)
    ]
    frames = [file for file in files if isinstance(file, pd.DataFrame)]
    if len(files) not in (len(paths), len(frames)):
        type_names = ", ".join(dict.fromkeys(type(file).__name__ for file in files))
        raise InputError(
            f"read_log takes either paths or DataFrames, one per argument, but got: {type_names}."
        )
    return paths, frames


def _read_sources(
    rig: Rig, paths: list[str | Path], frames: list[pd.DataFrame], recorder: QualityRecorder
) -> list[pd.DataFrame]:
    """Return a table for each of the rig's logs."""
    area = rig.collector.area
    if frames:
        first_table = read_source_frames(rig.logs[0], frames, area, recorder)
        other_files = [find_files(source.files, rig.folder) for source in rig.logs[1:]]
    else:
        first_files, *other_files = find_log_files(rig, paths)
        first_table = read_source_files(rig.logs[0], first_files, area, recorder)
    tables = [first_table]
    for source, files in zip(rig.logs[1:], other_files, strict=True):
        log_recorder = QualityRecorder(recorder.report, len(tables) + 1, losses=recorder.losses)
        tables.append(read_source_files(source, files, area, log_recorder))
    pa.default_memory_pool().release_unused()  # Arrow's pool would retain the parsed text's memory.
    return tables
