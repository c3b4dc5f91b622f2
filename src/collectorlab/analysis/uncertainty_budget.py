"""Linear propagation of a fit's covariance and the sensors' biases (GUM), by source."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from collectorlab.models.parameters import ParameterSpec, get_parameter_specs
from collectorlab.physics.common import Array
from collectorlab.schemas.fit import NORMAL_QUANTILE, Estimate, Fit

_RELATIVE_STEP = 1e-3  # Of a parameter's half width, for the finite differences.


@dataclass(frozen=True)
class UncertaintyBudget:
    """Parameter `values`, and each independent source's covariance scaled to 95 % half widths."""

    values: dict[str, float]
    sources: dict[str, Array]

    @classmethod
    def from_fit(cls, fitted: Fit, assumed: dict[str, ParameterSpec]) -> Self:
        """Split the covariance of `fitted` by source, and add the priors of `assumed` terms."""
        values = fitted.values | {name: spec.default for name, spec in assumed.items()}
        names = list(values)
        covariance = NORMAL_QUANTILE**2 * np.array(
            [[fitted.covariance.get(row, {}).get(name, 0.0) for name in names] for row in names]
        )
        sources = {}
        for index, name in enumerate(names):
            if name in assumed:
                covariance[index, index] = assumed[name].prior_width ** 2
            if (name in assumed or fitted.parameters[name].held) and covariance[index, index] > 0:
                # The part of the covariance that vanishes if this term is known.
                part = np.outer(covariance[index], covariance[index]) / covariance[index, index]
                sources[f"assumed {name}"], covariance = part, covariance - part
        sources["fit residuals"] = covariance
        for sensor, shifts in fitted.sensor_shifts.items():
            shift = [shifts.get(name, 0.0) for name in names]
            sources[sensor] = np.outer(shift, shift)
        return cls(values, sources)

    def propagate(
        self, compute: Callable[[dict[str, float]], Array]
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return `value`, `low` and `high` of each output of `compute`, and half widths by source.

        `compute` maps parameter values, by name, to a vector.
        """
        central = compute(self.values)
        steps = _RELATIVE_STEP * np.sqrt(abs(np.diag(sum(self.sources.values()))))
        jacobian = np.zeros((len(central), len(steps)))
        for index, (name, value) in enumerate(self.values.items()):
            if step := steps[index]:
                jacobian[:, index] = (compute(self.values | {name: value + step}) - central) / step
        variances = pd.DataFrame(
            {
                source: np.einsum("ij,jk,ik->i", jacobian, covariance, jacobian).clip(0)
                for source, covariance in self.sources.items()
            }
        )
        half_width = np.sqrt(variances.sum(axis=1))
        intervals = {"value": central, "low": central - half_width, "high": central + half_width}
        return pd.DataFrame(intervals), variances**0.5


def add_sensor_bias(fitted: Fit) -> dict[str, Estimate]:
    """Return the estimates of `fitted`, with the sensor shifts added to each side in quadrature."""
    estimates, specs = {}, get_parameter_specs(list(fitted.parameters), None, fitted.kind)
    for name, estimate in fitted.parameters.items():
        bias = np.linalg.norm([shifts.get(name, 0.0) for shifts in fitted.sensor_shifts.values()])
        low = estimate.value - np.hypot(estimate.value - estimate.low, bias)
        high = estimate.value + np.hypot(estimate.high - estimate.value, bias)
        low = max(low, min(specs[name].lower, estimate.low))
        estimates[name] = estimate.model_copy(update={"low": float(low), "high": float(high)})
    return estimates


def rank_sources(quantity: str, unit: str, value: float, half_widths: pd.Series) -> pd.DataFrame:
    """Return a budget's rows for one `quantity`, from `half_widths` by source, largest first."""
    ranked = half_widths[half_widths > 1e-6 * half_widths.max()].sort_values(ascending=False)
    columns = {
        "quantity": quantity,
        "source": ranked.index,
        "half_width": ranked,
        "unit": unit,
        "relative": ranked / (abs(value) or np.nan),
        "variance_fraction": ranked**2 / (ranked**2).sum(),
    }
    return pd.DataFrame(columns)
