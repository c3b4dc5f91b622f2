"""Check that the fluids and files named by the shipped chapters exist and are compatible.

These checks read files and load CoolProp, so they are separate from schema validation. Each chapter
checks the values of its own sweeps.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from collectorlab.errors import InputError, format_suggestion
from collectorlab.physics.common import ZERO_CELSIUS
from collectorlab.physics.rankine import create_fluid_state, solve_cycle
from collectorlab.schemas.geometry import load_plate, load_trough
from collectorlab.schemas.machine import load_machine
from collectorlab.schemas.rig import load_rig
from collectorlab.schemas.system import CycleSpec, System, load_system
from collectorlab.study.parameters import KeyPath, format_key_location, validate_section
from collectorlab.study.paths import find_study_root

Values = dict[str, Any]


class _ParameterError(Exception):
    """An infeasible parameter. Its `args` are the key path and the reason."""


@contextmanager
def _map_errors_to_key(*keys: str | int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise _ParameterError(list(keys), str(error)) from None


def _require_file(directory: Path, name: str) -> Path:
    if (path := directory / name).is_file():
        return path
    names = [sibling.name for sibling in sorted(path.parent.glob("[!.]*")) if sibling.is_file()]
    hint = format_suggestion(path.name, names, max_count=8) if names else "Correct the path."
    raise InputError(f"there is no file {name!r} in {directory}. {hint}")


def _read_weather(path: Path) -> Any:
    from collectorlab.weather.year import read_weather  # It loads pvlib.

    return read_weather(path)


def _load_parameter_file(values: Values, key: str, load: Callable[[Path], Any]) -> Any:
    """Load the file named by `values[key]`, or return None if the key is unset."""
    if key not in values or (key == "weather" and not values[key]):
        return None
    with _map_errors_to_key(key):
        return load(_require_file(find_study_root(), values[key]))


def _check_evaporation_temperature(cycle: CycleSpec, set_temperature: float) -> None:
    offset = cycle.pinch + cycle.superheat
    min_temperature = cycle.condensation + offset
    max_temperature = create_fluid_state(cycle.fluid).T_critical() - ZERO_CELSIUS + offset
    if not min_temperature < set_temperature < max_temperature:
        raise InputError(
            f"the system's cycle cannot run at a set temperature of {set_temperature:g} °C. Keep "
            f"it between {min_temperature:g} °C, where evaporation equals condensation, and "
            f"{max_temperature:.1f} °C, where {cycle.fluid} reaches its critical point."
        )


def _load_collector_system(path: Path) -> System:
    system = load_system(path)
    if system.collector.fit:
        _require_file(system.folder, system.collector.fit)
    return system


def _load_orc_system(path: Path, require_machine: bool = False) -> System:
    system = _load_collector_system(path)
    if system.cycle is None:
        raise InputError(f"{path.name} has no `cycle`. Name a system with one, like ohio.yaml.")
    if system.cycle.machine:
        load_machine(_require_file(system.folder, system.cycle.machine))
    elif require_machine:
        raise InputError(
            f"{path.name} has no `cycle.machine`. Name a system with one, like ohio_measured.yaml."
        )
    _check_evaporation_temperature(system.cycle, system.loop.set_temperature)
    return system


def _check_fluids(values: Values) -> None:
    for index, fluid in enumerate(values.get("fluids", [])):
        with _map_errors_to_key("fluids", index):
            create_fluid_state(fluid)


def _check_orc_sizing(values: Values) -> None:
    if not {"fluid", "evaporation", "condensation", "expander", "pump"} <= values.keys():
        return
    with _map_errors_to_key("fluid"):
        create_fluid_state(values["fluid"])
    keys = ("fluid", "evaporation", "condensation", "expander", "pump", "superheat", "recuperator")
    with _map_errors_to_key("evaporation"):
        work = solve_cycle(**{key: values[key] for key in keys if key in values}).work
    if work <= 0:
        raise _ParameterError(
            ["expander" if values["expander"] <= values["pump"] else "pump"],
            "the pump work exceeds the expander work. Raise `expander` or `pump`.",
        )


def _check_solar_orc_year(values: Values) -> None:
    _load_parameter_file(values, "system", _load_orc_system)
    _load_parameter_file(values, "measured_system", partial(_load_orc_system, require_machine=True))


def _check_measured_machine(values: Values) -> None:
    _load_parameter_file(values, "system", partial(_load_orc_system, require_machine=True))
    _load_parameter_file(values, "trough", _load_collector_system)


def _check_collector_design(values: Values) -> None:
    _load_parameter_file(values, "plate", load_plate)
    _load_parameter_file(values, "trough", load_trough)


def _load_process_system(path: Path) -> System:
    system = load_system(path)
    for key in ("process", "economics", "uncertainty"):
        if not getattr(system, key):
            raise InputError(
                f"{path.name} has no `{key}`. Name a system with one, like distillation.yaml."
            )
    return system


def _check_process_heat(values: Values) -> None:
    _load_parameter_file(values, "system", _load_process_system)


_CHECKS: dict[str, Callable[[Values], None]] = {
    "orc_sizing": _check_orc_sizing,
    "solar_orc_year": _check_solar_orc_year,
    "measured_machine": _check_measured_machine,
    "collector_design": _check_collector_design,
    "process_heat": _check_process_heat,
}


def _iter_problems(
    content: Values, chapters: list[str], text: str
) -> Iterator[tuple[KeyPath, str]]:
    try:
        _load_parameter_file({"rig": str(content["rig"])}, "rig", load_rig)
    except _ParameterError as error:
        yield error.args[0], error.args[1]
    for chapter in chapters:
        values = validate_section(chapter, content.get(chapter) or {}, text)
        try:
            if chapter in _CHECKS:
                _CHECKS[chapter](values)
            _check_fluids(values)
            _load_parameter_file(values, "weather", _read_weather)
        except _ParameterError as error:
            yield [chapter, *error.args[0]], error.args[1]


def check_feasibility(content: Values, chapters: list[str], text: str = "") -> None:
    """Raise `InputError` if the rig does not load, or a parameter of `chapters` is infeasible.

    Only the keys that are present in `content` are checked.
    `text` is that of params.yaml, and gives the lines. Without it, an error names the key alone.
    """
    messages = [
        f"{format_key_location(text, keys)}: {problem}"
        for keys, problem in _iter_problems(content, chapters, text)
    ]
    if messages:
        raise InputError("\n".join(messages))
