"""The clean table, with its rig and its quality report."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from collectorlab.errors import NotEnoughData
from collectorlab.logs.arrays import read_validated_array
from collectorlab.logs.meters import METERED_HEAT
from collectorlab.logs.quality_report import Report
from collectorlab.logs.source_reader import CLEAN_UNITS
from collectorlab.logs.time_axis import to_unix_time
from collectorlab.logs.validity import flag_valid, list_mask_columns
from collectorlab.physics.common import Array
from collectorlab.physics.solar_position import compute_solar_date
from collectorlab.schemas.html_table import render_html_table
from collectorlab.schemas.rig import Rig

_UNITS = CLEAN_UNITS | {
    "solar_zenith": "deg",
    "solar_azimuth": "deg",
    METERED_HEAT: "Wh/m2",
}
_REQUIRED_INPUTS = {
    "heat": ["temp_in", "temp_out", "flow"],
    "mass_flow": ["flow"],
    **{f"poa_{part}": ["poa_global or ghi"] for part in ("global", "direct", "diffuse")},
}


@dataclass(frozen=True)
class Log:
    """A plant's measurements, as `read_log` returns them.

    Attributes
    ----------
    table
        The clean table, indexed by UTC. Temperatures are in °C, `mass_flow` in kg/s, `heat` and
        irradiances in W/m², and angles in degrees.
    rig
        The rig that it was read with.
    report
        The quality report of the read.
    origin
        The files or frames of the rig's first log, from which `array` reads.
    array_name
        The array's name, if this is the log of one array of a plant.
    """

    table: pd.DataFrame
    rig: Rig
    report: Report
    origin: tuple[Path | pd.DataFrame, ...] = field(default=(), compare=False)
    array_name: str | None = None

    @cached_property
    def seconds(self) -> Array:
        return to_unix_time(self.table.index)

    @cached_property
    def days(self) -> pd.DatetimeIndex:
        """Each row's date by local solar time."""
        return pd.DatetimeIndex(
            compute_solar_date(self.seconds, self.rig.site.longitude), name="day"
        )

    def __repr__(self) -> str:
        return f"<Log of {self._format_summary()}>"

    def _repr_html_(self) -> str:
        rows = []
        for name in self.table.columns.drop(list_mask_columns(self.table)):
            values = self.table[name].astype(float)
            origin = "derived" if name in self.report.derived else ""
            statistics = [values.min(), values.mean(), values.max()]
            rows.append([name, _UNITS.get(name), values.count(), *statistics, origin])
        header = ["column", "unit", "values", "lowest", "mean", "highest", ""]
        return render_html_table(self._format_summary(), rows, header, self.report.warnings)

    def _format_summary(self) -> str:
        times = self.table.index
        if times.empty:
            return f"{self.rig.name}: no rows"
        period = f"{times[0]:%Y-%m-%d %H:%M} to {times[-1]:%Y-%m-%d %H:%M} UTC"
        return f"{self.rig.name}: {len(times):,} rows, {period}"

    def select(self, mask: Array | pd.Series) -> Log:
        """Return the log of the rows where `mask` is true."""
        return replace(self, table=self.table[mask])

    def array(self, name: str) -> Log:
        """Read the columns of one of the rig's `arrays`, and return its log."""
        parts = read_validated_array(self.table, self.rig, self.report, self.origin, name)
        return Log(*parts, array_name=name)

    def flag_valid(self, *columns: str) -> Array:
        """Mask the rows in which all `columns` have a value that is valid.

        A derived column is invalid where its inputs are, and every column under `exclude`.
        """
        return flag_valid(self.table, *columns)

    def has(self, name: str) -> bool:
        return name in self.table and bool(self.table[name].notna().any())

    def require(self, purpose: str, *names: str) -> None:
        """Raise `NotEnoughData` if any of the columns `names` has no values, or no valid ones."""
        if missing := [name for name in names if not self.has(name)]:
            if self.array_name and {"heat", "mass_flow"} & {*missing} and not self.has("mass_flow"):
                raise NotEnoughData(
                    f"{purpose} needs the flow, and the array {self.array_name!r} has none of its "
                    "own. Its fraction of the plant's flow is unknown, so its temperatures give no "
                    "heat. Add `flow` to its `columns`, or let `report` compare the arrays' "
                    "temperature rises."
                )
            required_inputs = dict.fromkeys(
                part for n in missing for part in _REQUIRED_INPUTS.get(n, [n])
            )
            missing_inputs = [
                n for n in required_inputs if not self.has("mass_flow" if n == "flow" else n)
            ]
            raise NotEnoughData(
                f"{purpose} needs {', '.join(missing)}, and the log of {self.rig.name!r} has no "
                "such values. Under `columns`, the rig must give: "
                f"{', '.join(missing_inputs or required_inputs)}."
            )
        table = self.table.drop(columns="excluded", errors="ignore")
        if invalid := [name for name in names if not flag_valid(table, name).any()]:
            causes = [
                item.message
                for item in self.report.diagnostics
                if item.columns and not any(flag_valid(table, n).any() for n in item.columns)
            ]
            raise NotEnoughData(
                f"{purpose} needs {', '.join(invalid)}, and every such sample of {self.rig.name!r} "
                f"is invalid. {' '.join(causes)} If they are right, list them under `trust`."
            )
