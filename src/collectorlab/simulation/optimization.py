"""Constrained mixed-integer optimization of a system's annual totals."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from collectorlab.errors import Diagnostic, InputError, format_suggestion, get_messages
from collectorlab.physics.common import Array
from collectorlab.schemas.html_table import render_html_table
from collectorlab.schemas.system import System, load_system
from collectorlab.schemas.system_writer import rebase_path, write_system
from collectorlab.simulation.annual import Year, simulate
from collectorlab.simulation.batch import (
    MAX_BATCH_SIZE,
    BatchSimulator,
    apply_variation,
    check_keys,
    is_integer_key,
)
from collectorlab.weather.year import Weather

_EVALUATIONS_PER_KEY = 300
_POPULATION_PER_KEY = 8
_MAX_GENERATIONS = 15
_SIGNIFICANT_DIGITS = 5
# Differential evolution samples this far beyond the unit cube, and so reaches a bound exactly.
_BOUND_PADDING = 0.1
_BOUND_TOLERANCE = 0.002  # In the unit cube.
# The local search aims at this relative slack, so that its rounded result meets each constraint.
_CONSTRAINT_SLACK = 1e-4
_CONSTRAINT = re.compile(r"(\w+)\s*([<>]=?|[≤≥])\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d\d?)?)")

type _Design = tuple[float, ...]


@dataclass(frozen=True)
class Optimum:
    """The best design that `optimize_system` found.

    Attributes
    ----------
    system
        The system with the optimal values.
    parameters
        The optimal value of each dotted key.
    year, metrics
        Its simulated year, and that year's totals.
    at_bound
        The keys whose optimal value lies on a bound of their range.
    evaluations
        Each simulated design in order: its keys, its totals, `error` if it cannot be simulated, and
        `feasible` if it has a finite objective and meets the constraints.
    warnings, diagnostics
        Those of the search and of the year, as messages and with their codes.
    """

    system: System
    parameters: dict[str, float]
    year: Year
    at_bound: list[str]
    evaluations: pd.DataFrame
    diagnostics: list[Diagnostic]
    _original: System

    @property
    def metrics(self) -> dict[str, float]:
        return self.year.totals

    @property
    def warnings(self) -> list[str]:
        return get_messages(self.diagnostics)

    def save(self, path: str | Path) -> None:
        """Write the optimal system, with the comments and other keys of the original file.

        Parameters
        ----------
        path
            The YAML file, which must not be an input. Relative paths in it are rewritten to start
            from its directory.
        """
        write_system(self.system, Path(path), template=self._original)

    def list_summary_rows(self) -> list[list[Any]]:
        """Return the optimal values and the main totals as rows of label, value and unit."""
        return [
            [key, value, "at a bound" if key in self.at_bound else ""]
            for key, value in self.parameters.items()
        ] + self.year.list_summary_rows()

    def _repr_html_(self) -> str:
        caption = f"The best of {len(self.evaluations)} simulated designs"
        return render_html_table(caption, self.list_summary_rows(), warnings=self.warnings)


class _Constraint(NamedTuple):
    """The condition `sign * (metric - threshold) >= 0`."""

    text: str
    metric: str
    sign: int
    threshold: float


def _parse_constraint(text: str) -> _Constraint:
    if not (match := _CONSTRAINT.fullmatch(text := str(text).strip())):
        raise InputError(
            f"The constraint {text!r} must be a metric, one of >=, <=, > and <, and a number, as "
            'in "solar_fraction>=0.5". In a shell, put it in quotes.'
        )
    metric, operator, threshold = match[1], match[2], float(match[3])
    sign = 1 if operator[0] in ">≥" else -1
    if operator in ("<", ">"):
        threshold += sign * 1e-12 * (abs(threshold) or 1)
    return _Constraint(text, metric, sign, threshold)


class _Range(NamedTuple):
    """A key's range, mapped to the unit interval: logarithmically if it is positive."""

    low: float
    high: float
    is_integer: bool

    def normalize_value(self, value: float) -> float:
        if self.low > 0:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def denormalize_value(self, coordinate: float) -> float:
        """Return the value, rounded before it is simulated so that a file holds it exactly."""
        low, high = self.low, self.high
        if not 0 < (coordinate := float(coordinate)) < 1:
            return low if coordinate <= 0 else high
        value = low * (high / low) ** coordinate if low > 0 else low + coordinate * (high - low)
        if self.is_integer:
            return round(value)
        magnitude = math.floor(math.log10(min(high - low, value if low > 0 else math.inf)))
        return min(max(round(value, _SIGNIFICANT_DIGITS - 1 - magnitude), low), high)

    def is_at_bound(self, value: float) -> bool:
        coordinate = self.normalize_value(value)
        return min(coordinate, 1 - coordinate) <= (0 if self.is_integer else _BOUND_TOLERANCE)


def _parse_range(system: System, key: str, limits: Any) -> _Range:
    is_integer = is_integer_key(system, key)
    try:
        low, high = map(float, limits)
    except TypeError, ValueError:
        low = high = math.nan
    if not math.isfinite(high - low):
        raise InputError(f"The range of {key} must be two finite numbers, not {limits!r}.")
    if low >= high:
        raise InputError(
            f"The range of {key}, {low:g} to {high:g}, is {'reversed' if low > high else 'empty'}. "
            "Give the lower bound first, and then a greater upper bound."
        )
    if not is_integer:
        return _Range(low, high, False)
    if not (low.is_integer() and high.is_integer()):
        raise InputError(f"{key} is an integer, so its bounds cannot be {low:g} and {high:g}.")
    return _Range(int(low), int(high), True)


def check_metric(metric: str, names: Collection[str]) -> None:
    """Raise `InputError` unless `metric` is one of the `names` of a system's totals."""
    if metric not in names:
        hint = "" if "investment" in names else "Costs need `economics` in the system file. "
        raise InputError(
            f"This system has no metric {metric!r}. {hint}{format_suggestion(metric, names)}"
        )


class _EvaluationLimitError(Exception):
    """The search has simulated `max_evaluations` designs."""


class _Problem:
    """The objective and the constraints on the unit cube. Each design is simulated once."""

    def __init__(
        self,
        simulator: BatchSimulator,
        ranges: dict[str, _Range],
        terms: list[_Constraint],
        max_evaluations: int,
    ) -> None:
        """`terms` holds the objective, whose `sign * metric` is minimized, then the constraints."""
        self.simulator, self.ranges, self.terms = simulator, ranges, terms
        self.max_evaluations = max_evaluations
        self.totals: dict[_Design, dict[Any, Any]] = {}
        # A design's scaled objective, then its scaled slack in each constraint. NaN if undefined.
        self.scores: dict[_Design, Array] = {}
        self.scales: Array | None = None

    def evaluate_points(self, points: Array) -> Array:
        """Return a row of `scores` for each row of `points`."""
        ranges = list(self.ranges.values())
        designs = [tuple(map(_Range.denormalize_value, ranges, row, strict=True)) for row in points]
        uncached = [design for design in dict.fromkeys(designs) if design not in self.scores]
        if permitted := uncached[: self.max_evaluations - len(self.scores)]:
            self._simulate_designs(permitted)
        if len(permitted) < len(uncached):
            raise _EvaluationLimitError
        return np.reshape([self.scores[design] for design in designs], (-1, len(self.terms)))

    def _simulate_designs(self, designs: list[_Design]) -> None:
        table = self.simulator.simulate(pd.DataFrame(designs, columns=list(self.ranges)))
        _, metrics, signs, thresholds = zip(*self.terms, strict=True)
        values = table.reindex(columns=list(metrics)).to_numpy(float)
        values = np.where(np.isfinite(values), values, np.nan)
        if self.scales is None and not table["error"].all():
            for metric in metrics:
                check_metric(metric, list(table.columns.drop("error")))
            self.scales = np.abs(np.nan_to_num(values)).max(axis=0)
            self.scales[self.scales == 0] = 1
        scores = signs * (values - thresholds) / (1 if self.scales is None else self.scales)
        self.scores.update(zip(designs, scores, strict=True))
        self.totals.update(zip(designs, table.to_dict("records"), strict=True))

    def find_best_design(self) -> _Design:
        """Return the design with the least violation and, among those, the least objective."""
        scores = np.array(list(self.scores.values()))
        return list(self.scores)[np.lexsort([scores[:, 0], _sum_violations(scores)])[0]]


def _sum_violations(scores: Array) -> Array:
    """Return each row's total constraint violation, which is infinite if a score is undefined."""
    violations = np.maximum(-scores[:, 1:], 0).sum(axis=1)
    return np.where(np.isnan(scores).any(axis=1), np.inf, violations)


def _search_globally(problem: _Problem, seed: int) -> None:
    """Run differential evolution on at most half of the evaluations."""

    def evaluate_columns(points: Array) -> Array:
        return problem.evaluate_points(np.atleast_2d(points.T))

    key_count = len(problem.ranges)
    generation_count = problem.max_evaluations // (2 * _POPULATION_PER_KEY * key_count)
    optimize.differential_evolution(
        lambda points: evaluate_columns(points)[:, 0],
        [(-_BOUND_PADDING, 1 + _BOUND_PADDING)] * key_count,
        constraints=optimize.NonlinearConstraint(
            lambda points: _sum_violations(evaluate_columns(points)).reshape(1, *points.shape[1:]),
            -np.inf,
            0,
        ),
        popsize=_POPULATION_PER_KEY,
        maxiter=int(np.clip(generation_count - 1, 0, _MAX_GENERATIONS)),
        tol=1e-3,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=seed,
    )


def _polish_continuous_keys(problem: _Problem, start: _Design) -> None:
    """Run COBYQA from `start`, with the integer keys fixed."""
    point = np.array(list(map(_Range.normalize_value, problem.ranges.values(), start, strict=True)))
    is_free = np.array([not limits.is_integer for limits in problem.ranges.values()])

    def evaluate_point(coordinates: Array) -> Array:
        point[is_free] = coordinates
        return problem.evaluate_points(point[None])[0]

    if np.isnan(evaluate_point(point[is_free])).any() or not is_free.any():
        return
    # An undefined design gets finite penalties, which keep the quadratic models well-conditioned.
    optimize.minimize(
        lambda coordinates: np.nan_to_num(evaluate_point(coordinates)[0], nan=2),
        point[is_free],
        method="COBYQA",
        bounds=optimize.Bounds(0, 1),
        constraints=[
            optimize.NonlinearConstraint(
                lambda coordinates, index=index: np.nan_to_num(
                    evaluate_point(coordinates)[index], nan=-1
                ),
                _CONSTRAINT_SLACK,
                np.inf,
            )
            for index in range(1, len(problem.terms))
        ],
        options={"initial_tr_radius": 0.05, "final_tr_radius": 1e-3, "maxfev": 25 * is_free.sum()},
    )


def _search_locally(problem: _Problem) -> None:
    """Run a compass search over the integer keys, and polish the other keys at each step."""
    ranges = list(problem.ranges.values())
    integer_indices = [index for index, limits in enumerate(ranges) if limits.is_integer]
    visited = set()
    for relative_step in (0.06, 0.02, 0):
        center = None
        while center != (center := problem.find_best_design()):
            starts = [center]
            for index, sign in product(integer_indices, (-1, 1)):
                value = center[index] + sign * max(1, round(relative_step * center[index]))
                value = min(max(value, ranges[index].low), ranges[index].high)
                starts.append((*center[:index], value, *center[index + 1 :]))
            for start in starts:
                if (integers := tuple(start[index] for index in integer_indices)) not in visited:
                    visited.add(integers)
                    _polish_continuous_keys(problem, start)


def _require_feasible_design(problem: _Problem, design: _Design) -> None:
    """Raise `InputError` with the cause if `design`, the best one, is infeasible."""
    scores, prefix = problem.scores[design], f"None of {len(problem.scores)} designs in the ranges"
    if problem.scales is None:
        raise InputError(f"{prefix} can be simulated: {problem.totals[design]['error']}")
    if np.isnan(scores).any():
        metrics = " and ".join(dict.fromkeys(term.metric for term in problem.terms))
        raise InputError(f"{prefix} has a finite {metrics}. Check the loads, prices and ranges.")
    if (scores[1:] < 0).any():
        constraints = problem.terms[1:]
        reached = {term.metric: problem.totals[design][term.metric] for term in constraints}
        parameters = dict(zip(problem.ranges, design, strict=True))
        raise InputError(
            f"{prefix} meets {' and '.join(term.text for term in constraints)}. The best reaches "
            f"{_format_values(reached)}, at {_format_values(parameters)}. Widen the ranges, or "
            "relax the constraint."
        )


def _format_values(values: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in values.items())


def optimize_system(
    system: System | str | Path,
    bounds: Mapping[str, tuple[float, float]],
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    require: Iterable[str] | str = (),
    weather: Weather | str | Path | None = None,
    seed: int = 0,
    max_evaluations: int | None = None,
) -> Optimum:
    """Find the values of a system's keys that optimize an annual total, subject to constraints.

    Differential evolution (Storn and Price, 1997) searches the ranges. COBYQA (Ragonneau, 2022)
    then refines the continuous keys at the best integer values and their neighbours. Designs that
    cannot be simulated are skipped. The result is the best feasible design that was simulated.

    Parameters
    ----------
    system
        A system, or the path of its file.
    bounds
        The lower and upper bound of each dotted key, as in `{"collector.count": (1, 8)}`.
    minimize, maximize
        The objective: a name in `Year.totals`. Give at most one. The default minimizes `lcoh`.
    require
        Constraints on totals, such as `"solar_fraction>=0.5"`, with `>=`, `<=`, `>` or `<`.
    weather
        As for `simulate`. A path becomes the `weather` key of the optimal system.
    seed
        The seed of the differential evolution.
    max_evaluations
        The maximum number of designs to simulate. The default is 300 for each key.

    Returns
    -------
    Optimum
        The optimal system, its totals, and the keys that lie on a bound.
    """
    original = system = system if isinstance(system, System) else load_system(system)
    if minimize and maximize:
        raise InputError(f"Give one objective, not minimize {minimize} and maximize {maximize}.")
    if not bounds:
        raise InputError("Give the range of at least one key, such as collector.count.")
    check_keys(system, bounds)
    ranges = {key: _parse_range(system, key, limits) for key, limits in bounds.items()}
    if max_evaluations is None:
        max_evaluations = _EVALUATIONS_PER_KEY * len(ranges)
    if not 1 <= max_evaluations <= MAX_BATCH_SIZE:
        raise InputError(f"max_evaluations is {max_evaluations}, not 1 to {MAX_BATCH_SIZE:,}.")
    if seed < 0:
        raise InputError(f"seed is {seed}, and must not be negative.")
    terms = [
        _Constraint("", maximize or minimize or "lcoh", -1 if maximize else 1, 0),
        *map(_parse_constraint, [require] if isinstance(require, str) else require),
    ]
    simulator = BatchSimulator(system, weather)
    problem = _Problem(simulator, ranges, terms, int(max_evaluations))
    with suppress(_EvaluationLimitError):
        _search_globally(problem, seed)
        _search_locally(problem)
    _require_feasible_design(problem, design := problem.find_best_design())

    parameters = dict(zip(ranges, design, strict=True))
    system = apply_variation(system, parameters)
    if isinstance(weather, str | Path):
        system = system.changed(weather=rebase_path(weather, Path(), system.folder))
    year = simulate(system, simulator.weather)
    at_bound = [key for key, value in parameters.items() if ranges[key].is_at_bound(value)]
    evaluations = pd.DataFrame(
        dict(zip(ranges, design, strict=True)) | totals for design, totals in problem.totals.items()
    ).assign(feasible=_sum_violations(np.array(list(problem.scores.values()))) == 0)
    diagnostics = _check_search(evaluations, {key: parameters[key] for key in at_bound}, problem)
    return Optimum(
        system, parameters, year, at_bound, evaluations, [*diagnostics, *year.diagnostics], original
    )


def _check_search(
    evaluations: pd.DataFrame, bound_values: dict[str, float], problem: _Problem
) -> Iterable[Diagnostic]:
    if bound_values:
        yield Diagnostic(
            "optimum_at_bound",
            f"The optimum lies on a bound: {_format_values(bound_values)}. A wider range may "
            "contain a better design.",
        )
    if len(evaluations) == problem.max_evaluations:
        yield Diagnostic(
            "evaluation_limit_reached",
            f"The search stopped at max_evaluations, {len(evaluations)} designs. A higher limit "
            "may give a better design.",
        )
    if errors := [error for error in evaluations["error"] if error]:
        message = (
            f"{len(errors)} of {len(evaluations)} designs were skipped. The first: {errors[0]}"
        )
        yield Diagnostic("designs_skipped", message, severity="info")
