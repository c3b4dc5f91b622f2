"""The results of a plant assessment, and their JSON form."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from collectorlab.diagnostics.arrays import ArrayComparison
from collectorlab.diagnostics.change_points import Change
from collectorlab.diagnostics.controller import ControllerOperation
from collectorlab.diagnostics.fit_quality import FitDefect, HoldoutScore
from collectorlab.diagnostics.losses import LOSS_CAUSES, LossBreakdown
from collectorlab.diagnostics.output_steps import OutputSteps
from collectorlab.diagnostics.power_check import PowerCheck
from collectorlab.diagnostics.tank import TankResults, compute_tank_heat_coverage
from collectorlab.diagnostics.totals import HeatTotals, serialize_totals
from collectorlab.errors import ConvergenceError
from collectorlab.logs.log import Log
from collectorlab.schemas.fit import Fit
from collectorlab.weather.year import Weather


@dataclass
class Assessment:
    """The results of `plant_report`. A result that the log cannot support is None, or empty.

    Attributes
    ----------
    log, true_log
        The log as it was read, and with its clock jumps corrected.
    heat
        The measured heat of the valid samples, in kWh. It is None if nothing measures it.
    totals
        That heat as `valid`, with its `coverage`; the plain sum as `logged`; and the heat
        `estimated` for the invalid samples.
    fitted, unseen
        The fit, and its score on a held-out test set.
    misfit
        Why the fit is unreliable, if it is. Losses are then not attributed to causes.
    check
        The ISO 24194 power check.
    account
        The `expected` heat and the `losses` by cause, in kWh.
    changes
        The dated steps in output, outages, and clock jumps.
    tank
        The tank's heat loss and the estimated range of the solar heat, if a tank sensor is logged.
    operation
        The analysis of a controller's absorber, tank and pump: its `counts`, `signs` and `clock`.
    yields
        The annual yield in kWh/m² at 25, 50 and 75 °C, if a weather year was given.
    arrays
        The comparison of the rig's arrays: their `results` by name, their relative `changes`,
        and the `gap` between the sum of their meters and the plant's meter.
    missing
        The reason for each omitted result, under heat, clock, fit, unseen, check, stops,
        losses, steps or yields, and for each loss cause that the log cannot establish.
    """

    log: Log
    true_log: Log
    weather: Weather | None = None
    heat: float | None = None
    fitted: Fit | None = None
    unseen: HoldoutScore | None = None
    check: PowerCheck | None = None
    account: LossBreakdown | None = None
    steps: OutputSteps | None = None
    changes: list[Change] = field(default_factory=list)
    yields: dict[str, Any] | None = None
    missing: dict[str, str] = field(default_factory=dict)
    misfit: FitDefect | None = None
    arrays: ArrayComparison | None = None
    tank: TankResults | None = None
    operation: ControllerOperation | None = None
    totals: HeatTotals | None = None

    @property
    def is_fit_unconverged(self) -> bool:
        """Whether the fit was refused because its solver did not converge."""
        return self.missing.get("fit", "").startswith(ConvergenceError.PREFIX)

    @property
    def is_home(self) -> bool:
        """Whether the log is from a controller and has no heat or no irradiance."""
        return self.operation is not None and not (
            self.log.has("heat") and self.log.has("poa_direct")
        )

    def as_dict(self) -> dict[str, Any]:
        """Return the findings as `report --json` prints them."""
        times, check, account = self.log.table.index, self.check, self.account
        arrays = self.arrays or ArrayComparison({}, [], None)
        changes = sorted(self.changes + arrays.changes, key=lambda change: change.start)
        periods = self.operation.periods if self.operation else {}
        if self.tank and self.tank.heat:
            periods = periods | {"tank_heat_estimate": compute_tank_heat_coverage(self.true_log)}
        return {
            "name": self.log.rig.name,
            "start": times[0].isoformat(),
            "end": times[-1].isoformat(),
            **serialize_totals(self.totals, "heat", **periods),
            "expected": account.expected if account else None,
            "losses": account.losses if account else dict.fromkeys(LOSS_CAUSES, 0.0),
            "hours_without_data": account.hours_without_data if account else None,
            "changes": [_serialize_change(change) for change in changes],
            "arrays": [result.as_dict() for result in arrays.results.values()],
            "arrays_sum": arrays.gap and vars(arrays.gap),
            "suspect": [period.as_dict() for period in self.log.report.suspect],
            "tank": self.tank and self.tank.as_dict(),
            "operation": self.operation and self.operation.counts,
            "findings": self.operation.list_findings() if self.operation else [],
            "yields": self.yields,
            "check": check and check.as_dict(),
            "fit": self.fitted and self.fitted.model_dump(mode="json", exclude={"shade", "seen"}),
            "unseen": self.unseen and vars(self.unseen),
            "missing": self.missing,
            "warnings": self.log.report.warnings,
            "diagnostics": [diagnostic.as_dict() for diagnostic in self.log.report.diagnostics],
        }


def _serialize_change(change: Change) -> dict[str, Any]:
    return {
        key: value.isoformat() if isinstance(value, datetime) else value
        for key, value in vars(change).items()
    }
