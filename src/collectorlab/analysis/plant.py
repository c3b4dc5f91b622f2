"""Tables of a plant's assessment: power check, change points, arrays and annual yield."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from collectorlab.diagnostics.arrays import ArrayComparison
from collectorlab.diagnostics.assessment import Assessment
from collectorlab.diagnostics.change_points import Change
from collectorlab.diagnostics.power_check import PowerCheck
from collectorlab.diagnostics.valid_hours import compute_hourly_means
from collectorlab.errors import InputError, NotEnoughData, format_suggestion
from collectorlab.logs.log import Log

__all__ = ["require_result", "tabulate_arrays", "tabulate_changes", "tabulate_valid_hours"]

_ATTRIBUTES = {
    "check": "check",
    "losses": "account",
    "steps": "steps",
    "arrays": "arrays",
    "yields": "yields",
}
# The label of each kind of change, and the factor that converts its size to the label's unit.
_CHANGE_KINDS = {
    "output": ("Step in output (%)", 100),
    "stopped": ("Outage (kWh missed)", 1),
    "clock": ("Clock jump (minutes)", 1),
}


def require_result(assessment: Assessment, name: str) -> Any:
    """Return one result of an assessment, or raise `NotEnoughData` with the reason for its absence.

    Parameters
    ----------
    assessment
        The result of `plant_report`.
    name
        One of "check", "losses", "steps", "arrays" and "yields".

    Returns
    -------
    Any
        The attribute of `assessment` of that name, which is `account` for "losses".
    """
    if name not in _ATTRIBUTES:
        raise InputError(f"The result {name!r} is unknown. {format_suggestion(name, _ATTRIBUTES)}")
    if (result := getattr(assessment, _ATTRIBUTES[name])) is not None:
        return result
    if name == "yields" and assessment.weather is None:
        raise NotEnoughData("The annual yield needs a typical year's file as `weather`.")
    raise NotEnoughData(assessment.missing.get(name, f"The rig file lists no `{name}`."))


def tabulate_valid_hours(log: Log, check: PowerCheck) -> pd.DataFrame:
    """Tabulate the logged means of each valid hour of a power check.

    Parameters
    ----------
    log
        The log that was checked.
    check
        The result of `power_check` with formula 2 or 3.

    Returns
    -------
    DataFrame
        By the hour's start in UTC: `poa_direct` and `poa_diffuse` (W/m²; the second is 0 in formula
        3), the beam incidence angle modifier `kb`, the mean fluid temperature above the air's
        `temp_excess` (K), its rate of change `warming` (K/s), and the `measured` and `estimated`
        power (W/m²).
    """
    if (certificate := log.rig.collector.certificate) is None or check.formula == 1:
        raise InputError("`check` must use formula 2 or 3, on a `log` with a certificate.")
    hours = compute_hourly_means(log, certificate, check.formula).loc[check.table.index]
    hours["temp_excess"] = hours["temp_mean"] - hours["temp_air"]
    columns = ["poa_direct", "poa_diffuse", "kb", "temp_excess", "warming"]
    return hours.reindex(columns=columns, fill_value=0.0).join(check.table)


def tabulate_changes(changes: Sequence[Change]) -> pd.DataFrame:
    """Tabulate steps in output, outages and clock jumps.

    Parameters
    ----------
    changes
        The `changes` of an `Assessment`, or of its `arrays`.

    Returns
    -------
    DataFrame
        A row for each change, in order. `change` names its kind and unit, `array` its array if any,
        and `start` and `end` are text in UTC. `size` has the 95 % interval `low` to `high`, if any.
    """
    rows = []
    for change in changes:
        label, factor = _CHANGE_KINDS[change.kind]
        times = [f"{time:%Y-%m-%d %H:%M}" for time in (change.start, change.end)]
        sizes = factor * pd.Series([change.size, change.low, change.high], dtype=float)
        rows.append([label, change.array, *times, *sizes])
    return pd.DataFrame(rows, columns=["change", "array", "start", "end", "size", "low", "high"])


def tabulate_arrays(arrays: ArrayComparison) -> pd.DataFrame:
    """Tabulate how each array compares with the others.

    Parameters
    ----------
    arrays
        The `arrays` of an `Assessment`.

    Returns
    -------
    DataFrame
        For each `array`, the compared quantity `basis` ("heat", or the temperature "rise"), the
        count of `days`, and the weighted median `deviation_percent` from the other arrays. If no
        array could be compared, `NotEnoughData` is raised.
    """
    results = list(arrays.results.values())
    if all(result.daily is None for result in results):
        reasons = dict.fromkeys(result.missing for result in results if result.missing)
        raise NotEnoughData(" ".join(["No array could be compared.", *reasons]))
    deviations = pd.Series([result.against_others for result in results], dtype=float)
    return pd.DataFrame(
        {
            "array": [result.name for result in results],
            "basis": [result.basis for result in results],
            "days": [result.days for result in results],
            "deviation_percent": 100 * deviations,
        }
    )
