"""Quasi-random samples of a system's uncertain inputs."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import pandas as pd
from scipy import optimize, stats

from collectorlab.errors import InputError
from collectorlab.models.parameters import get_parameter_specs
from collectorlab.physics.common import Array
from collectorlab.schemas.collector import Certificate
from collectorlab.schemas.fit import Fit
from collectorlab.schemas.system import System
from collectorlab.schemas.uncertainty import Distribution, Normal
from collectorlab.simulation.batch import check_keys, is_integer_key
from collectorlab.simulation.collector_field import convert_fit_to_rating

FIT_KEY, RATING_KEY = "collector.fit", "collector.rating"
_OPEN_BOUND_MARGIN = 1e-12
_JITTER = 1e-9  # On the diagonal of a correlation matrix, which may be singular.


_get_json_schema = cache(System.model_json_schema)


def _get_valid_range(key: str) -> tuple[float, float]:
    """Return the lowest and highest number that the dotted `key` of a system accepts."""
    limits = schema = _get_json_schema()
    for name in key.split("."):
        member = limits["properties"][name]
        member = member.get("anyOf", [member])[0]
        limits = schema["$defs"].get(member.get("$ref", "").rpartition("/")[2], member)
    above = limits.get("exclusiveMinimum", -np.inf) + _OPEN_BOUND_MARGIN
    below = limits.get("exclusiveMaximum", np.inf) - _OPEN_BOUND_MARGIN
    return limits.get("minimum", above), limits.get("maximum", below)


@dataclass(frozen=True)
class KeyInput:
    """One numeric key, with the range `low` to `high` and an optional `normal` density in it."""

    key: str
    low: float
    high: float
    normal: Normal | None
    is_integer: bool
    dimension_count = 1

    @classmethod
    def from_distribution(cls, system: System, key: str, distribution: Distribution) -> Self:
        """Check `distribution` against the type and the valid range of `key`."""
        check_keys(system, [key])
        is_integer = is_integer_key(system, key)
        low, high = _get_valid_range(key)
        if is_integer:
            low, high = np.ceil(low), np.floor(high)
        stated = (distribution.mean,) if isinstance(distribution, Normal) else distribution
        for value in stated:
            if not low - _OPEN_BOUND_MARGIN <= value <= high + _OPEN_BOUND_MARGIN:
                raise InputError(f"uncertainty: {value:g} is outside the valid range of {key}.")
        if isinstance(distribution, Normal):
            return cls(key, low, high, distribution, is_integer)
        if is_integer and any(value % 1 for value in distribution):
            raise InputError(f"uncertainty: {key} is an integer, so its range needs integers.")
        return cls(key, *distribution, None, is_integer)

    def transform_points(self, points: Array) -> pd.DataFrame:
        """Map `points` of the unit interval to values, by the inverse distribution function."""
        margin = 0.5 * self.is_integer  # Rounding then gives each integer a whole unit.
        low, high = self.low - margin, self.high + margin
        if self.normal:
            mean, std = self.normal.mean, self.normal.std
            values = stats.truncnorm.ppf(points, (low - mean) / std, (high - mean) / std, mean, std)
        else:
            values = low + points * (high - low)
        values = values.clip(self.low, self.high)
        return pd.DataFrame(
            values.round().astype(int) if self.is_integer else values, columns=[self.key]
        )


class FitInput:
    """The parameters of a saved fit, jointly normal with its total covariance."""

    key = FIT_KEY

    def __init__(self, fitted: Fit) -> None:
        self.fitted, self.covariance = fitted, fitted.compute_total_covariance()
        self.names = list(self.covariance)
        self.dimension_count = len(self.names)

    def _get_bounds(self, name: str) -> tuple[float, float]:
        """Return the range of `name` that both the fit and a rating allow."""
        spec = get_parameter_specs([name], None, self.fitted.kind).get(name)
        name = "eta0b" if name == "eta0hem" else name
        low, high = -np.inf, np.inf
        if name in Certificate.model_fields:
            low, high = _get_valid_range(f"{RATING_KEY}.{name}")
        return (max(low, spec.lower), min(high, spec.upper)) if spec else (low, high)

    def transform_points(self, points: Array) -> pd.DataFrame:
        """Map `points` of the unit cube to parameter values, and to the rating that they give.

        A draw outside the bounds moves to the nearest valid point by Mahalanobis distance, so
        correlated parameters compensate. Clipping a2 alone would bias the heat loss upward.
        """
        covariance = self.covariance.loc[self.names].to_numpy()
        mean = np.array([self.fitted.values[name] for name in self.names])
        std = np.sqrt(covariance.diagonal())
        correlation = covariance / np.outer(std, std) + _JITTER * np.eye(len(std))
        try:
            whitening = np.linalg.inv(np.linalg.cholesky(correlation))
        except np.linalg.LinAlgError:
            raise InputError(
                f"The `covariance` of {FIT_KEY} is not positive semidefinite. Fit it again."
            ) from None
        bounds = np.transpose([self._get_bounds(name) for name in self.names])
        scaled_bounds = (bounds.clip(mean - 40 * std, mean + 40 * std) - mean) / std
        deviations = [
            optimize.lsq_linear(whitening, normal_point, tuple(scaled_bounds), "bvls").x
            for normal_point in stats.norm.ppf(points)
        ]
        draws = pd.DataFrame((mean + std * deviations).clip(*bounds), columns=self.names)
        ratings = [self._build_rating(values) for values in draws.to_dict("records")]
        return draws.add_prefix(f"{FIT_KEY}.").assign(**{RATING_KEY: ratings})

    def _build_rating(self, values: dict[str, float]) -> Certificate:
        parameters = {
            name: estimate.model_copy(update={"value": values.get(name, estimate.value)})
            for name, estimate in self.fitted.parameters.items()
        }
        fitted = self.fitted.model_copy(update={"parameters": parameters})
        return convert_fit_to_rating(fitted, f"A sample of {FIT_KEY}")[0]


def draw_samples(
    inputs: list[KeyInput | FitInput], count: int, block_count: int, rng: np.random.Generator
) -> list[dict[str, pd.DataFrame]]:
    """Return `block_count` independent blocks of `count` scrambled Sobol' samples, by key."""
    ends = np.cumsum([item.dimension_count for item in inputs])
    points = stats.qmc.Sobol(block_count * ends[-1], bits=64, rng=rng).random(count)
    return [
        {
            item.key: item.transform_points(columns)
            for item, columns in zip(inputs, np.hsplit(block, ends[:-1]), strict=True)
        }
        for block in np.hsplit(points, block_count)
    ]
