"""The protocol of a collector model, with its input and result types."""

from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic, InputError
from collectorlab.logs.time_axis import to_unix_time
from collectorlab.physics.collector import compute_capacity_rate
from collectorlab.physics.common import Array, Values
from collectorlab.schemas.collector import Kind
from collectorlab.schemas.fit import AngleTables, DriftPoint, Estimate, Fit, ShadeMap
from collectorlab.schemas.rig import Rig

REQUIRED_INPUTS = ("temp_in", "temp_air", "mass_flow")  # Inputs of every model.
_MAX_INTERPOLATED_GAP = 300.0  # s
_GEOMETRY_COLUMNS = ("aoi", "solar_zenith", "solar_azimuth", "tracker_angle", "lit_share")
_OPTICS_COLUMNS = ("across", "along", "tabled_kb", "focus")  # Only for some kinds of collector.


@dataclass(frozen=True)
class Readings:
    """The clean table as NumPy arrays for a model: `readings["heat"]` is an array.

    Attributes
    ----------
    columns
        The arrays by column name, in the clean table's units.
    seconds
        Each row's Unix time, in s.
    places
        Each row's integer index in the log.
    rig
        The log's rig.
    """

    columns: dict[str, Array]
    seconds: Array
    places: Array
    rig: Rig

    @classmethod
    def from_table(cls, table: pd.DataFrame, rig: Rig) -> Self:
        """Convert the numeric and boolean columns of a clean table to float arrays."""
        numeric = table.select_dtypes(["number", "bool", "boolean"])
        return cls(
            columns={str(name): numeric[name].to_numpy(float, na_value=np.nan) for name in numeric},
            seconds=to_unix_time(table.index),
            places=np.arange(len(table)),
            rig=rig,
        )

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __len__(self) -> int:
        return len(self.seconds)

    def rows(self, mask: Array) -> Readings:
        """Return the rows selected by `mask`."""
        columns = {name: values[mask] for name, values in self.columns.items()}
        return Readings(columns, self.seconds[mask], self.places[mask], self.rig)

    def with_columns(self, **columns: Array) -> Readings:
        """Return a copy with `columns` added or replaced."""
        return Readings(self.columns | columns, self.seconds, self.places, self.rig)

    def is_complete(self, names: list[str]) -> Array:
        """Return a mask of the rows with no NaN in the columns `names`."""
        return np.all([~np.isnan(self[name]) for name in names], axis=0)

    def rate(self, temp_out: Values) -> Array:
        """Return the capacity rate ṁ·cp/A in W/m²K, for the outlet temperature `temp_out`."""
        liquid, area = self.rig.liquid, self.rig.collector.area
        return compute_capacity_rate(self["mass_flow"], self["temp_in"], temp_out, liquid, area)

    def select_inputs(self, names: list[str]) -> Readings:
        """Return the complete rows of `names`, `REQUIRED_INPUTS` and the geometry columns.

        Gaps of up to five minutes are interpolated linearly first.
        """
        optional_names = [name for name in (*_GEOMETRY_COLUMNS, *_OPTICS_COLUMNS) if name in self]
        if not self.rig.collector.tracking:
            optional_names = [name for name in optional_names if name != "tracker_angle"]
        columns = {
            name: _interpolate_short_gaps(self[name], self.seconds)
            for name in [*REQUIRED_INPUTS, *names, *optional_names]
        }
        columns["mass_flow"] = columns["mass_flow"].clip(0)
        interpolated = Readings(columns, self.seconds, self.places, self.rig)
        return interpolated.rows(interpolated.is_complete(list(columns)))


def _interpolate_short_gaps(values: Array, unix_time: Array) -> Array:
    valid, gaps = np.flatnonzero(~np.isnan(values)), np.flatnonzero(np.isnan(values))
    if len(valid) < 2 or not len(gaps):
        return values
    after = np.searchsorted(valid, gaps).clip(1, len(valid) - 1)
    gaps = gaps[unix_time[valid[after]] - unix_time[valid[after - 1]] <= _MAX_INTERPOLATED_GAP]
    filled = values.copy()
    filled[gaps] = np.interp(unix_time[gaps], unix_time[valid], values[valid], np.nan, np.nan)
    return filled


@dataclass(frozen=True)
class Options:
    """The options of `fit`, as passed to a model.

    Attributes
    ----------
    irradiance, drift, wind, nodes, kelvin, shade
        The arguments of `fit`.
    fixed, free
        The values of the parameters that the user fixes, and the names of those that stay free.
    kind, longwave, angle_tables
        The kind of collector, whether the longwave term `a4` is fitted, and any fixed tables of
        incidence angle modifiers.
    """

    irradiance: str = "poa_global"
    drift: bool = False
    wind: bool = False
    nodes: int = 20
    kelvin: bool = False
    shade: bool = False
    # Derived from the rig and its data.
    kind: Kind | None = None
    longwave: bool = False
    angle_tables: AngleTables | None = None
    fixed: dict[str, float] = field(default_factory=dict)
    free: tuple[str, ...] = ()

    @classmethod
    def from_fit(cls, fitted: Fit) -> Options:
        """Return the options with which `fitted` predicts."""
        return cls(
            irradiance=fitted.irradiance,
            drift=bool(fitted.drift),
            wind=any(fitted.values.get(name, 0) != 0 for name in ("a3", "a6")),
            nodes=fitted.nodes,
            kelvin=fitted.kelvin,
            shade=fitted.shade is not None,
            kind=fitted.kind,
            longwave=fitted.values.get("a4", 0) != 0,
            angle_tables=fitted.angle_tables,
        )


@dataclass(frozen=True)
class Solution:
    """The result of a model's `fit`.

    Attributes
    ----------
    parameters
        An `Estimate` for each parameter, by name.
    used
        The readings that were fitted.
    drift, shade, warnings, diagnostics
        Optional, and passed on to the `Fit`. `warnings` are messages without a code.
    uncertainty
        Optional: the `covariance`, `sensor_shifts` and `fixed_shifts` of the `Fit`, by name.
    """

    parameters: dict[str, Estimate]
    used: Readings
    drift: list[DriftPoint] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    shade: ShadeMap | None = None
    diagnostics: list[Diagnostic] = field(default_factory=list)
    uncertainty: dict[str, Any] = field(default_factory=dict)


class Model(Protocol):
    """A collector model. A subclass defines `name`, `constants`, `fit` and `outlet`.

    Attributes
    ----------
    name
        The model's name in `fit` and in a saved fit.
    constants
        The names of the parameters that a saved fit must contain.
    """

    name: str
    constants: tuple[str, ...]
    takes: tuple[str, ...] = ()  # Supported options, out of `ghi`, `drift`, `wind` and `shade`.
    has_kinds: bool = False  # Parameters and bounds depend on the kind of collector.
    has_memory: bool = False  # Stateful: receives every row, and warms up after each gap.
    models_shade: bool = False  # Applies the rig's row and horizon shading to the irradiance.
    follows_fluid: bool = False  # Predicts the outlet with the pump off, and fits single rows.

    def inputs(self, options: Options) -> list[str]:
        """Return the input columns besides `temp_in`, `temp_air` and `mass_flow`."""
        return [options.irradiance]

    def fit(self, readings: Readings, rows: Array, options: Options) -> Solution:
        """Estimate the parameters from `rows`, a mask of complete rows in operation."""

    def outlet(self, drivers: Readings, fitted: Fit) -> Array:
        """Return the outlet temperature in °C. `drivers` has no measured outlet or heat."""

    def rating(self, fitted: Fit) -> dict[str, Any]:
        """Return a fit's parameters as a certificate's keys, for a system file."""
        raise InputError(f"A {self.name} fit cannot serve as a rating. Fit the dynamic model.")

    def check(self, fitted: Fit) -> None:
        """Raise `InputError` if the model cannot predict with `fitted`."""
        if missing := [name for name in self.constants if name not in fitted.parameters]:
            raise InputError(f"a {self.name} fit needs {', '.join(missing)} in its `parameters`.")
