"""Uncertainty propagation and variance-based sensitivity analysis of a system's year."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from collectorlab.errors import InputError
from collectorlab.models.registry import load_fit
from collectorlab.physics.common import Array
from collectorlab.schemas.html_table import render_html_table
from collectorlab.schemas.system import System, load_system
from collectorlab.simulation.annual import SUMMARY_LABELS, simulate
from collectorlab.simulation.batch import MAX_BATCH_SIZE, BatchSimulator
from collectorlab.simulation.optimization import check_metric
from collectorlab.simulation.sampling import RATING_KEY, FitInput, KeyInput, draw_samples
from collectorlab.weather.year import Weather

_PERCENTILES = (10, 50, 90)
_TORNADO_PROBABILITIES = np.array([0.1, 0.9])
_MIN_SAMPLE_COUNT = 8
_TORNADO_FIT_SAMPLE_COUNT = 64
_RESAMPLE_COUNT = 499
# A system without net electricity, or one that never pays back, ranks above every finite value.
_INFINITE_IF_UNDEFINED = ("lcoe", "payback_years")
_INDEX_COLUMNS = [
    f"{order}{suffix}" for order in ("first_order", "total") for suffix in ("", "_low", "_high")
]

type _Evaluator = Callable[[pd.DataFrame], pd.DataFrame]


@dataclass(frozen=True)
class Sensitivity:
    """The distribution of a year's total, and each uncertain input's share in its variance.

    Attributes
    ----------
    metric
        The name of the total.
    sample_count
        The number of base samples, N.
    baseline
        The totals of the system as given.
    samples
        A row for each independent sample, with its inputs and all its totals.
    indices
        By key, the Sobol' indices `first_order` and `total`, each with its 95 % interval in `_low`
        and `_high`. It has no rows if they were not requested.
    tornado
        The totals with one input (`assumption`) at its 10th or 90th percentile (`end`, `value`),
        and the others as given. For `collector.fit`, the percentiles are those of the metric.
    warnings
        The assumptions and extrapolations made.
    """

    metric: str
    sample_count: int
    baseline: dict[str, float]
    samples: pd.DataFrame
    indices: pd.DataFrame
    tornado: pd.DataFrame
    warnings: list[str]

    @property
    def percentiles(self) -> dict[int, float]:
        """The percentiles of `metric`, by 10, 50 and 90."""
        return self.compute_percentiles(self.metric)

    @property
    def label(self) -> str:
        """The name of `metric`, with its unit."""
        _, unit = SUMMARY_LABELS.get(self.metric, ("", ""))
        return f"{self.metric} ({unit})" if unit else self.metric

    def compute_percentiles(self, metric: str) -> dict[int, float]:
        """Return the percentiles of any total. They are NaN if it is undefined in a sample."""
        check_metric(metric, self.baseline)
        # Order statistics stay correct with infinite values, which interpolation does not.
        values = np.percentile(self.samples[metric], _PERCENTILES, method="inverted_cdf")
        return dict(zip(_PERCENTILES, values.tolist(), strict=True))

    def list_summary_rows(self) -> list[list[Any]]:
        """Return the baseline and the percentiles of `metric`, as rows of label and value."""
        rows = [[f"{level}th percentile", value] for level, value in self.percentiles.items()]
        return [["As given", self.baseline[self.metric]], *rows]

    def _repr_html_(self) -> str:
        caption = f"{self.label} in {len(self.samples):,} samples"
        summary = render_html_table(caption, self.list_summary_rows(), warnings=self.warnings)
        return summary + ("" if self.indices.empty else self.indices.round(3).to_html())


def analyze_sensitivity(
    system: System | str | Path,
    metric: str = "lcoh",
    samples: int = 256,
    weather: Weather | str | Path | None = None,
    seed: int = 0,
    *,
    indices: bool = True,
) -> Sensitivity:
    """Propagate a system's `uncertainty`, and the covariance of its saved fit, to a year's totals.

    The Sobol' indices use the estimators of Saltelli et al. (2010), Computer Physics
    Communications 181, 259–270. A fit's correlated parameters are one input, `collector.fit`.

    Parameters
    ----------
    system
        A system, or the path of its file.
    metric
        The name of a total, such as `lcoh`, `solar_fraction` or `electricity`.
    samples
        The number of base samples N, which is rounded up to a power of two. The indices of k
        inputs take N·(k + 2) simulated years.
    weather
        A weather year, or the path of its file. The default is as in `simulate`.
    seed
        Seeds the scrambling of the Sobol' sequence, and the bootstrap.
    indices
        Whether to estimate the Sobol' indices. The percentiles alone take N simulated years.

    Returns
    -------
    Sensitivity
        The percentiles, the indices, the samples and the table of a tornado plot.
    """
    system = system if isinstance(system, System) else load_system(system)
    inputs, warnings = _collect_inputs(system)
    needs_cross_samples = indices and len(inputs) > 1
    count = _round_sample_count(samples, len(inputs) + 2 if needs_cross_samples else 1)
    if count != samples:
        message = f"The {samples:,} samples are rounded up to {count:,}, a power of two."
        warnings.append(message)
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"`seed` is {seed!r}, and must be an integer of 0 or more.")
    simulator = BatchSimulator(system, weather)
    year, rng = simulate(system, simulator.weather), np.random.default_rng(seed)
    check_metric(metric, year.totals)
    evaluate = partial(_simulate_samples, simulator, metric)

    blocks = draw_samples(inputs, count, 2 if needs_cross_samples else 1, rng)
    tornado = _tabulate_tornado(evaluate, inputs, blocks[0], metric)
    if needs_cross_samples:  # The matrices A and B, and then A with each input in turn from B.
        blocks += [blocks[0] | {key: draws} for key, draws in blocks[1].items()]
    design = pd.concat([pd.concat(block.values(), axis=1) for block in blocks], ignore_index=True)
    totals = evaluate(design)
    outputs = totals[metric].to_numpy(float).reshape(-1, count)
    if np.isinf(outputs).all():
        raise InputError(f"{metric} is undefined in every sample. Choose another metric.")

    table = pd.DataFrame(np.nan, list(blocks[0]) if indices else [], _INDEX_COLUMNS)
    if infinite_fraction := np.isinf(outputs).mean():
        message = (
            f"{metric} is infinite in {infinite_fraction:.1%} of the runs. The percentiles include "
            "them, but it has no variance and so no Sobol' indices."
        )
        warnings.append(message)
    elif needs_cross_samples:
        table[:] = _estimate_indices(outputs, rng)
    else:  # A single input causes all of the variance, if there is any.
        table[:] = float(np.ptp(outputs) > 0)
    independent = design.drop(columns=RATING_KEY, errors="ignore").join(totals).head(2 * count)
    warnings = list(dict.fromkeys(year.warnings + simulator.warnings + warnings))
    return Sensitivity(metric, count, year.totals, independent, table, tornado, warnings)


def _collect_inputs(system: System) -> tuple[list[KeyInput | FitInput], list[str]]:
    """Return the uncertain inputs, and a warning if the system's fit has no covariance."""
    inputs: list[KeyInput | FitInput] = [
        KeyInput.from_distribution(system, *item) for item in system.uncertainty.items()
    ]
    if system.collector.fit:
        fitted = load_fit(system.folder / system.collector.fit)
        try:
            return [FitInput(fitted), *inputs], []
        except InputError as error:
            message = f"The uncertainty of {system.collector.fit} is not included. {error}"
            if not inputs:
                raise InputError(f"The system has no `uncertainty`. {message}") from None
            return inputs, [message]
    if not inputs:
        raise InputError(
            "The system has no `uncertainty`. Add ranges, as in `uncertainty: {tank.loss: "
            "[0.5, 1.5]}`, or name a saved fit in `collector.fit`."
        )
    return inputs, []


def _round_sample_count(samples: int, runs_per_sample: int) -> int:
    """Return `samples` rounded up to a power of two, if its runs fit into one batch."""
    max_count = 1 << (MAX_BATCH_SIZE // runs_per_sample).bit_length() - 1
    if not isinstance(samples, Integral) or not _MIN_SAMPLE_COUNT <= samples <= max_count:
        raise InputError(
            f"`samples` is {samples!r}, and must be an integer from {_MIN_SAMPLE_COUNT} to "
            f"{max_count:,}. It is rounded up to a power of two, the runs per sample are "
            f"{runs_per_sample}, and a batch is limited to {MAX_BATCH_SIZE:,} runs."
        )
    return 1 << (int(samples) - 1).bit_length()


def _simulate_samples(simulator: BatchSimulator, metric: str, design: pd.DataFrame) -> pd.DataFrame:
    """Return the totals of each row of `design`. Dropping a failed row would bias the result."""
    ratings = design[RATING_KEY].tolist() if RATING_KEY in design else None
    totals = simulator.simulate(design.filter(list(simulator.system.uncertainty)), ratings)
    totals = totals.fillna(dict.fromkeys(_INFINITE_IF_UNDEFINED, np.inf))
    if (is_invalid := totals[metric].isna() | totals["error"].astype(bool)).any():
        index = is_invalid.idxmax()
        inputs = design.loc[index].drop(RATING_KEY, errors="ignore")
        values = ", ".join(f"{key}={value:.4g}" for key, value in inputs.items())
        reason = totals["error"][index] or f"{metric} is undefined."
        raise InputError(
            f"{is_invalid.sum():,} of {len(design):,} samples give no {metric}, so its "
            f"distribution is undefined. Narrow the `uncertainty`. At {values}: {reason}"
        )
    return totals.drop(columns="error")


def _tabulate_tornado(
    evaluate: _Evaluator,
    inputs: list[KeyInput | FitInput],
    draws: dict[str, pd.DataFrame],
    metric: str,
) -> pd.DataFrame:
    """Return the totals at each input's 10th and 90th percentile, with the others as given."""
    tables = []
    for item in inputs:
        if isinstance(item, FitInput):
            totals = evaluate(draws[item.key].head(_TORNADO_FIT_SAMPLE_COUNT)).sort_values(metric)
            totals = totals.iloc[(_TORNADO_PROBABILITIES * len(totals)).astype(int)]
            values = 100 * _TORNADO_PROBABILITIES
        else:
            design = item.transform_points(_TORNADO_PROBABILITIES)
            totals, values = evaluate(design), design[item.key].to_numpy()
        labels = pd.DataFrame({"assumption": item.key, "end": ["low", "high"], "value": values})
        tables.append(labels.join(totals.reset_index(drop=True)))
    return pd.concat(tables, ignore_index=True)


def _estimate_indices(outputs: Array, rng: np.random.Generator) -> Array:
    """Return `_INDEX_COLUMNS` for each input, from the rows f(A), f(B) and each f(AB)."""
    count = outputs.shape[1]

    def compute_indices(columns: Array) -> Array:
        resampled = outputs[:, None, columns]
        evaluations = {"f_A": resampled[0], "f_B": resampled[1], "f_AB": resampled[2:]}
        result = stats.sobol_indices(func=evaluations, n=count)
        return np.concatenate([result.first_order, result.total_order])

    columns = np.arange(count)
    interval = stats.bootstrap(
        [columns], compute_indices, n_resamples=_RESAMPLE_COUNT, method="percentile", rng=rng
    ).confidence_interval
    estimates = np.column_stack([compute_indices(columns), *interval])
    return np.hstack(np.vsplit(estimates, 2)).clip(0, 1)
