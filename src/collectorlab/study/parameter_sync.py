"""Copy the values of a notebook's `parameters` cell into params.yaml."""

import json
from typing import Any

from collectorlab.errors import InputError
from collectorlab.io.yaml import parse_yaml
from collectorlab.study.cells import (
    evaluate_literals,
    get_default_key,
    parse_assignments,
    read_notebook,
)
from collectorlab.study.parameters import (
    SHARED_KEYS,
    check_dvc_compatibility,
    check_feasibility,
    validate_chapter_values,
)
from collectorlab.study.paths import find_study_root, get_notebook_name
from collectorlab.study.yaml_editing import (
    format_value,
    read_yaml_text,
    set_parameter,
    write_texts_atomically,
)


def _is_storable(value: Any) -> bool:
    """Return whether params.yaml can hold `value`. A tuple is stored as a list."""
    try:
        json.dumps(value, allow_nan=False)
    except TypeError, ValueError:
        return False
    return True


def keep_parameters(chapter: str) -> list[str]:
    """Validate the saved notebook's parameters, and write them to params.yaml. Returns messages."""
    file, path = get_notebook_name(chapter), find_study_root() / "params.yaml"
    assignments = parse_assignments(read_notebook(file), f"notebooks/{file}")
    values = {
        key: parse_yaml(format_value(value))
        for key, value in evaluate_literals(assignments).items()
        if _is_storable(value)
    }
    check_dvc_compatibility(path)
    content = parse_yaml(text := read_yaml_text(path))
    try:
        check_feasibility(validate_chapter_values(content, chapter, assignments, values), [chapter])
    except InputError as error:
        raise InputError(f"notebooks/{file}: {error}\nparams.yaml is unchanged.") from None
    messages = []
    for key, value in values.items():
        section = None if key in SHARED_KEYS else chapter
        stored = (content.get(section) or {}) if section else content
        if key not in stored or stored[key] != value:
            text = set_parameter(text, section, key, value)
            name = f"{section}.{key}" if section else f"{key} (shared by all chapters)"
            previous = format_value(stored[key]) if key in stored else "(absent)"
            messages.append(f"{name}: {previous} -> {format_value(value)}")
    if messages:
        write_texts_atomically({path: text})
        messages.append("Updated params.yaml. Run `dvc repro`.")
    else:
        messages.append(f"params.yaml already matches notebooks/{file} as it was last saved.")
    return messages + [
        f"Skipped {key}, whose value is not a plain number, string, list or mapping."
        for key, expression in assignments.items()
        if key not in values and get_default_key(expression) != key
    ]
