"""Parameter sweeps: run a chapter over a grid of values, and compare the metrics."""

import json
import logging
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from textwrap import fill
from typing import Any, Literal, get_origin

from matplotlib.figure import Figure
from ruamel.yaml import YAMLError

from collectorlab.errors import InputError, format_suggestion
from collectorlab.formatting import to_sentence_case
from collectorlab.io.yaml import parse_yaml, validate_document
from collectorlab.plotting.charts import add_legend, create_panels, draw_series
from collectorlab.plotting.labels import get_label
from collectorlab.schemas.system import System
from collectorlab.study.cells import parse_assignments, read_notebook
from collectorlab.study.parameters import (
    SHARED_KEYS,
    SharedParameters,
    check_feasibility,
    find_dvc_incompatible_values,
    format_key_location,
    get_schema_fields,
    load_extension,
    read_parameters,
)
from collectorlab.study.paths import get_notebook_name


def parse_sweep_settings(settings: Iterable[str]) -> dict[str, list[Any]]:
    """Parse each `KEY=V1,V2` into a list of YAML values."""
    values: dict[str, list[Any]] = {}
    for setting in settings:
        key, equals, value_list = (part.strip() for part in setting.partition("="))
        if not (key and equals):
            raise InputError(
                f"{setting!r} is not KEY=V1,V2. Write it without spaces, as in evaporation=80,90."
            )
        if key in values:
            raise InputError(f"{key} is given twice. List all its values after one `{key}=`.")
        try:
            values[key] = parse_yaml(f"[{value_list}]")
        except YAMLError, ValueError, TypeError:
            raise InputError(
                f"The values of {setting!r} cannot be read. Put commas between them and brackets "
                "around a list, as in 'irradiances=[1000,400],[800]'."
            ) from None
    return values


def _format_yaml_value(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def format_parameters(parameters: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={_format_yaml_value(value)}" for key, value in parameters.items())


def _flatten_metrics(metrics: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested metrics under dotted names, as DVC shows them."""
    flat: dict[str, Any] = {}
    for name, value in metrics.items():
        nested = isinstance(value, dict)
        flat |= _flatten_metrics(value, f"{prefix}{name}.") if nested else {prefix + name: value}
    return flat


def tabulate_runs(runs: list[dict[str, Any]]) -> list[list[Any]]:
    """Return a row for each parameter and each metric, with a column for each run."""
    rows: list[list[Any]] = [
        [key, *(_format_yaml_value(run["parameters"][key]) for run in runs)]
        for key in runs[0]["parameters"]
    ]
    metrics = [_flatten_metrics(run["metrics"]) for run in runs]
    rows.append([""] + ["failed" if run["error"] else "" for run in runs])
    for name in dict.fromkeys(name for run_metrics in metrics for name in run_metrics):
        rows.append([name, *(_format_metric(run_metrics.get(name)) for run_metrics in metrics)])
    return rows


def _format_metric(metric: Any) -> str:
    if metric is None:
        return "-"
    return f"{metric:.6g}" if isinstance(metric, float) else _format_yaml_value(metric)


def _to_builtin(value: Any) -> Any:
    """Convert NumPy values, tuples and paths to types that params.yaml can represent."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, list | tuple):
        return list(map(_to_builtin, value))
    return str(value) if isinstance(value, Path) else value


def _expand_grid(values: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    if not values:
        raise InputError("Name a parameter to vary, with its values.")
    lists = []
    for key, key_values in values.items():
        is_sequence = isinstance(key_values, Iterable) and not isinstance(key_values, str | Mapping)
        lists.append(list(map(_to_builtin, key_values)) if is_sequence else [])
        if not lists[-1]:
            raise InputError(f"{key} needs a list of one or more values to try.")
    return [dict(zip(values, combination, strict=True)) for combination in product(*lists)]


def _validate_combinations(chapter: str, combinations: list[dict[str, Any]]) -> None:
    file = get_notebook_name(chapter)
    assignments = parse_assignments(read_notebook(file), f"notebooks/{file}")
    content = read_parameters()
    valid_names = [*assignments, *get_schema_fields(chapter), *SHARED_KEYS]
    for key in combinations[0]:
        if key not in valid_names:
            hint = format_suggestion(key, valid_names)
            if key.rpartition(".")[0].partition(".")[0] in System.model_fields:
                hint = f"To vary a system file, run `collectorlab sweep SYSTEM {key}=V1,V2`."
            raise InputError(f"{chapter} has no parameter {key!r}. {hint}")
    for changes in combinations:
        shared = {key: changes.get(key, content[key]) for key in SHARED_KEYS}
        section_changes = {key: value for key, value in changes.items() if key not in shared}
        section = (content.get(chapter) or {}) | section_changes
        try:
            for keys, problem in find_dvc_incompatible_values(changes):
                raise InputError(f"{format_key_location('', keys)}: {problem}")
            validate_document(SharedParameters, shared, "")
            check_feasibility(shared | {chapter: section}, [chapter])
        except InputError as error:
            raise InputError(
                f"Nothing was run. With {format_parameters(changes)}:\n{error}"
            ) from None


def _run_combination(chapter: str, changes: dict[str, Any]) -> dict[str, Any]:
    from collectorlab.study.runner import execute_chapter  # Needs the `study` extra.

    with TemporaryDirectory() as directory:
        try:
            execute_chapter(chapter, overrides=changes, output=Path(directory))
        except InputError as error:
            return {"parameters": changes, "metrics": {}, "error": str(error)}
        metrics_path = Path(directory, "data/processed", chapter, "metrics.json")
        metrics = (
            json.loads(metrics_path.read_text(encoding="utf-8")) if metrics_path.is_file() else {}
        )
    return {"parameters": changes, "metrics": metrics, "error": None}


def sweep_chapter(chapter: str, values: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    """Run a chapter of the study in the working directory for each combination of values.

    Every combination is checked before the first runs, and nothing in the study changes. It needs
    the `study` extra.

    Parameters
    ----------
    chapter
        The chapter's name, such as `orc_sizing`.
    values
        The values to try for each parameter, as in `{"evaporation": [80, 90]}`. The other
        parameters are those of params.yaml.

    Returns
    -------
    list
        A dict for each run, with its `parameters`, its `metrics`, and an `error` that is None
        unless the run failed. The last parameter varies fastest.
    """
    if not find_spec("papermill"):
        raise InputError("A sweep needs the `study` extra. See docs/install.md in the manual.")
    combinations = _expand_grid(values)
    _validate_combinations(chapter, combinations)
    runs = []
    for number, changes in enumerate(combinations, 1):
        logging.getLogger(__name__).info(
            "Run %d of %d: %s", number, len(combinations), format_parameters(changes)
        )
        runs.append(_run_combination(chapter, changes))
    return runs


def _format_name(name: str) -> str:
    return to_sentence_case(name).replace("_", " ")


def _format_axis_label(chapter: str, key: str) -> str:
    """Return a parameter's label, with its unit if the chapter's schema defines it."""
    field = get_schema_fields(chapter).get(key)
    units = [unit for unit, keys in load_extension("units").items() if key in keys.split()]
    if field is None or not units or get_origin(field.annotation) is Literal:
        return _format_name(key)
    return f"{_format_name(key)} ({units[0]})"


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def plot_sweep(chapter: str, runs: list[dict[str, Any]]) -> Figure:
    """Plot each metric against the first varied numeric parameter; the others define series."""
    values_by_key = {key: [run["parameters"][key] for run in runs] for key in runs[0]["parameters"]}
    varied_keys = [
        key
        for key, values in values_by_key.items()
        if len(set(map(_format_yaml_value, values))) > 1
    ]
    x_key = max(
        varied_keys or list(values_by_key), key=lambda key: all(map(_is_number, values_by_key[key]))
    )
    numeric = all(map(_is_number, values_by_key[x_key]))
    ticks = list(dict.fromkeys(map(_format_yaml_value, values_by_key[x_key])))
    series: dict[str, list[tuple[float, dict[str, Any]]]] = {}
    names: dict[str, None] = {}
    for run, value in zip(runs, values_by_key[x_key], strict=True):
        series_label = format_parameters(
            {key: run["parameters"][key] for key in varied_keys if key != x_key}
        )
        numbers = {
            key: metric
            for key, metric in _flatten_metrics(run["metrics"]).items()
            if _is_number(metric)
        }
        x = value if numeric else ticks.index(_format_yaml_value(value))
        series.setdefault(series_label, []).append((x, numbers))
        names |= dict.fromkeys(numbers)
    if not names:
        raise InputError("No run gave a metric that is a number, so there is nothing to plot.")
    figure, axes = create_panels(len(names))
    for ax, name in zip(axes, names, strict=True):
        for series_index, (series_label, points) in enumerate(series.items()):
            points.sort(key=lambda point: point[0])
            # A failed run leaves a gap in its line.
            xs, ys = (
                [x for x, _ in points],
                [point_metrics.get(name) for _, point_metrics in points],
            )
            draw_series(ax, xs, ys, series_label, series_index, scatter=not numeric)
            # Hollow marks of different shapes stay visible where two series coincide.
            marker_style = {"marker": "os^Dv"[series_index % 5], "ms": 7, "mfc": "none", "mew": 1.2}
            ax.lines[-1].set(label=series_label, **marker_style)
        y_label = get_label(name) if get_schema_fields(chapter) else _format_name(name)
        ax.set(xlabel=_format_axis_label(chapter, x_key), ylabel=fill(y_label, 30))
        if not numeric:
            short_ticks = [tick.rpartition("/")[2] for tick in ticks]
            tick_labels = short_ticks if len(set(short_ticks)) == len(ticks) else ticks
            ax.set_xticks(range(len(ticks)), tick_labels, rotation=30, ha="right")
            ax.set_xlim(-0.5, len(ticks) - 0.5)
    return add_legend(figure)
