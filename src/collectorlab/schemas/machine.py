"""The machine file: a fitted expander model, stored as JSON."""

from pathlib import Path
from typing import Self

from pydantic import Field, field_validator, model_validator

from collectorlab.errors import Diagnostic
from collectorlab.io.files import serialize_json, unregister_inputs, write_text_atomically
from collectorlab.io.yaml import Count, NonNegative, Schema
from collectorlab.physics.expander import ExpanderParameters
from collectorlab.schemas.fit import (
    DiagnosedDocument,
    Estimate,
    load_json_document,
    tabulate_estimates,
)
from collectorlab.schemas.html_table import render_html_table

EXPANDER_UNITS = {
    "swept_volume": "m3",
    "volume_ratio": "",
    "supply_area": "m2",
    "leak_area": "m2",
    "loss_torque": "N m",
    "proportional_loss": "",
    "standing_loss": "W",
    "drag": "N m s",
    "heat_loss": "W/K",
    "leak_growth": "m2/Pa",
}
Interval = tuple[float, float]


class OperatingRanges(Schema):
    """Minimum and maximum of the training points, in rpm, bar, °C, kg/s and W."""

    speed: Interval
    pressure_in: Interval
    pressure_out: Interval
    pressure_ratio: Interval
    temp_in: Interval
    mass_flow: Interval
    power: Interval
    efficiency: Interval

    @field_validator("*")
    @classmethod
    def _check_order(cls, interval: Interval) -> Interval:
        if interval[0] > interval[1]:
            raise ValueError("give the lowest value first.")
        return interval


class PredictionErrors(Schema):
    """Cross-validated mean absolute percentage errors."""

    mass_flow_percent: NonNegative
    power_percent: NonNegative


class Machine(DiagnosedDocument):
    """An expander's fitted parameters, training ranges and cross-validated errors.

    Its attributes are a machine file's keys.
    """

    name: str = ""
    credit: str = ""
    fluid: str
    points: Count
    parameters: dict[str, Estimate]
    ranges: OperatingRanges
    errors: PredictionErrors  # Four-fold cross-validation by row number.
    errors_by_speed: PredictionErrors | None = None  # Holding out the extreme speeds.
    warnings: list[str] = []
    diagnostics: list[Diagnostic] = Field(default=[], validate_default=True)

    @field_validator("parameters")
    @classmethod
    def _check_parameters(cls, parameters: dict[str, Estimate]) -> dict[str, Estimate]:
        for name, estimate in parameters.items():
            if (unit := EXPANDER_UNITS.get(name)) is None:
                raise ValueError(f"{name!r} is unknown. Choose from: {', '.join(EXPANDER_UNITS)}.")
            if estimate.unit not in ("", unit):
                raise ValueError(f"{name} is in {estimate.unit!r}. Give it in {unit!r}.")
            if estimate.value < 0:
                raise ValueError(f"{name} cannot be negative.")
        available = parameters | ExpanderParameters._field_defaults
        if missing := [name for name in EXPANDER_UNITS if name not in available]:
            raise ValueError(f"add {', '.join(missing)}.")
        return {name: parameters[name] for name in EXPANDER_UNITS if name in parameters}

    @model_validator(mode="after")
    def _check_physical_limits(self) -> Self:
        constants = self.constants
        if not (constants.swept_volume > 0 and constants.supply_area > 0):
            raise ValueError("swept_volume and supply_area must be above 0.")
        if constants.volume_ratio < 1 or constants.proportional_loss >= 1:
            raise ValueError("volume_ratio must be at least 1, and proportional_loss below 1.")
        return self

    @property
    def constants(self) -> ExpanderParameters:
        """The parameter values, as input to the expander equations."""
        return ExpanderParameters(**{name: item.value for name, item in self.parameters.items()})

    def summary(self) -> str:
        """Return one sentence with the fluid, the point count and the cross-validated errors."""
        return (
            f"{self.name or 'An expander'} on {self.fluid}, {self.points:,} points. On points left "
            f"out, the mean absolute error is {self.errors.mass_flow_percent:.2f} % in flow and "
            f"{self.errors.power_percent:.2f} % in power."
        )

    def __repr__(self) -> str:
        return f"<Machine: {self.summary()}>"

    def _repr_html_(self) -> str:
        header, *rows = tabulate_estimates(self.parameters)
        return render_html_table(self.summary(), rows, header=header, warnings=self.warnings)


def load_machine(path: str | Path) -> Machine:
    """Read and check a machine file.

    Parameters
    ----------
    path
        A JSON file that `save_machine` or `collectorlab expander fit -o` wrote.

    Returns
    -------
    Machine
        The machine as it was saved.
    """
    return load_json_document(Machine, Path(path), "machine file", "expander fit -o")


def save_machine(machine: Machine, path: str | Path) -> None:
    """Write a machine as JSON, for `load_machine`, `expander predict` and system files.

    Parameters
    ----------
    machine
        A machine from `fit_expander` or `load_machine`.
    path
        The file to write. It is replaced whole or not at all.
    """
    unregister_inputs(path, kind="Machine")
    write_text_atomically(path, serialize_json(machine.model_dump(mode="json")))
