"""Write a system as an edit of the file that it derives from, preserving that file's comments."""

import os
from io import StringIO
from pathlib import Path
from typing import Any

from collectorlab.io.files import register_inputs, write_text_atomically
from collectorlab.io.yaml import create_round_trip_yaml
from collectorlab.schemas.system import System

_PATH_KEYS = (("weather",), ("collector", "fit"), ("cycle", "machine"), ("process", "profile"))


def rebase_path(path: str | Path, old_directory: Path, new_directory: Path) -> str:
    """Return a `path` relative to `old_directory` as one from `new_directory`, unless absolute."""
    target, start = (old_directory / path).resolve(), new_directory.resolve()
    if Path(path).is_absolute() or old_directory.resolve() == start:
        return str(path)
    return Path(
        os.path.relpath(target, start) if target.drive == start.drive else target
    ).as_posix()


def _apply_differences(document: Any, old: dict[str, Any], new: dict[str, Any]) -> None:
    """Change `document`, which was parsed as `old`, only where `new` differs."""
    for key in old.keys() - new.keys():
        document.pop(key, None)
    for key, value in new.items():
        if value == old.get(key):
            continue
        # A rating that was converted on loading, as from `frta` or IP units, is replaced whole.
        is_converted = key == "rating" and document.get(key) != old.get(key)
        if value is None:
            document.pop(key, None)
        elif isinstance(value, dict) and isinstance(document.get(key), dict) and not is_converted:
            _apply_differences(document[key], old[key], value)
        else:
            document[key] = int(value) if isinstance(value, float) and value % 1 == 0 else value


def write_system(system: System, path: Path, template: System) -> None:
    """Write `system` to `path`, in the layout of the file that `template` was loaded from."""
    old, new = (item.model_dump(by_alias=True, exclude_unset=True) for item in (template, system))
    for *sections, key in _PATH_KEYS:
        section = new.get(sections[0]) if sections else new
        if section and section.get(key):
            register_inputs(system.folder / section[key])
            section[key] = rebase_path(section[key], system.folder, path.parent)
    yaml = create_round_trip_yaml()
    # A system that was built or changed in Python has no source text.
    document = yaml.load(template._text) or {}
    _apply_differences(document, old if document else {}, new)
    yaml.dump(document, buffer := StringIO())
    write_text_atomically(path, buffer.getvalue())
