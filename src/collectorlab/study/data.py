"""A study's input data: example logs, the rig's clean table and the published tables."""

import hashlib
import json
import logging
import shutil
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

from collectorlab import __version__
from collectorlab.errors import Diagnostic, InputError, format_suggestion
from collectorlab.io.files import (
    register_inputs,
    replace_atomically,
    serialize_json,
    write_text_atomically,
    write_time_series,
)
from collectorlab.io.yaml import read_yaml
from collectorlab.logs.log import Log
from collectorlab.logs.quality_report import Entry, Report, SensorFault, Suspect
from collectorlab.logs.reader import find_log_files, read_log
from collectorlab.schemas.rig import Rig, load_rig
from collectorlab.study.paths import find_study_root

_EXAMPLES = {"fhw": "DEMO_DATA_PATH_1YEAR", "condat": "SINGLE_AXIS_TRACKED_DEMO_DATA_PATH_1YEAR"}
_INPUT_DIRECTORIES = ("data/raw", "notebooks", "thesis")
_TRACKED_DIRECTORIES = ("fhw", "condat", "logs", "rigs")


def locate_example_log(plant: str) -> Path:
    """Return the log of `plant`, "fhw" or "condat", in the `sunpeek-exampledata` package."""
    try:
        import sunpeek_exampledata

        return Path(getattr(sunpeek_exampledata, _EXAMPLES[plant]))
    except (ImportError, AttributeError) as error:  # Its old releases lack the Condat log.
        raise InputError(
            "The example data is missing: sunpeek-exampledata cannot be imported, or is older than "
            f"0.2.1 ({error}). pip refuses that release on Python 3.14, so install the `study` "
            'extra with uv, as in `uv pip install -e ".[study]"` in a clone. See docs/install.md.'
        ) from error


def fetch_examples() -> None:
    """Copy both plants' logs into data/raw."""
    for plant, source in {plant: locate_example_log(plant) for plant in _EXAMPLES}.items():
        (output_directory := find_study_root() / "data/raw" / plant).mkdir(
            parents=True, exist_ok=True
        )
        with replace_atomically(output_directory / source.name) as temporary_path:
            shutil.copyfile(source, temporary_path)


def register_study_inputs() -> None:
    """Register the inputs that a chapter's kernel may read, which is another process."""
    root = find_study_root()
    register_inputs(*(path for name in _INPUT_DIRECTORIES for path in (root / name).rglob("*")))
    values = [parameters := read_yaml(root / "params.yaml")[0]]
    for value in values:  # The list grows by each container's items.
        if isinstance(value, dict | list):
            values += value.values() if isinstance(value, dict) else value
        elif isinstance(value, str) and (root / value).is_file():
            register_inputs(root / value)
    with suppress(InputError):  # A chapter need not use the rig.
        load_rig(root / str(parameters.get("rig")))


def _hash_rig_and_logs(rig: Rig) -> str:
    digest = hashlib.sha1(f"{__version__}{rig.model_dump_json()}{rig.unchecked_guesses}".encode())
    for path in (path for log in find_log_files(rig) for path in log):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha1").digest())
    return digest.hexdigest()


def write_clean_log(rig_file: str) -> Log:
    """Read the rig's logs, and store the clean table for the chapters."""
    rig, root = load_rig(find_study_root() / rig_file), find_study_root()
    log = _round_table(read_log(rig))
    write_time_series(log.table, root / "data/processed/clean/log.parquet")
    report_values = log.report.as_dict()
    report = {key.name: report_values[key.name] for key in fields(Report)}
    metadata = {"fingerprint": _hash_rig_and_logs(rig), "report": report}
    text = serialize_json(metadata, digits=8)  # Further digits differ between processors.
    write_text_atomically(root / "data/processed/clean/log.json", text)
    tracked_directories = [(root / "data/raw" / name).resolve() for name in _TRACKED_DIRECTORIES]
    for path in (path for source in find_log_files(rig) for path in source):
        if not any(path.resolve().is_relative_to(directory) for directory in tracked_directories):
            logging.getLogger(__name__).warning(
                "%s is outside data/raw/logs, so DVC does not track its changes", path.name
            )
    return log


def _round_table(log: Log) -> Log:
    """Round away the last bits, which differ between processors."""
    return replace(log, table=log.table.round(5))


def _parse_report(values: dict[str, Any]) -> Report:
    records: dict[str, Any] = {
        "entries": [Entry(**entry) for entry in values["entries"]],
        "diagnostics": list(map(Diagnostic.from_dict, values["diagnostics"])),
        "suspect": list(map(Suspect.from_dict, values["suspect"])),
        "sensor_faults": list(map(SensorFault.from_dict, values["sensor_faults"])),
    }
    return Report(**values | records)


def load_clean_log(rig_file: str) -> Log:
    """Return the stored clean log if its input hash matches, and otherwise read the rig's logs."""
    root = find_study_root()
    rig, clean_directory = load_rig(root / rig_file), root / "data/processed/clean"
    if (clean_directory / "log.json").is_file() and (clean_directory / "log.parquet").is_file():
        metadata = json.loads((clean_directory / "log.json").read_bytes())
        if metadata["fingerprint"] == _hash_rig_and_logs(rig):
            report = _parse_report(metadata["report"])
            return Log(pd.read_parquet(clean_directory / "log.parquet"), rig, report)
    return _round_table(read_log(rig))


def read_published_table(name: str) -> pd.DataFrame:
    """Read data/raw/published/NAME.csv, or concatenate the CSV files of the directory NAME."""
    path = find_study_root() / "data/raw/published" / name
    if parts := sorted(path.glob("*.csv")):
        return pd.concat(map(pd.read_csv, parts), ignore_index=True)
    if not (file := path.with_suffix(".csv")).is_file():
        names = sorted(other.stem for other in path.parent.glob("*.csv"))
        raise InputError(
            f"There is no table data/raw/published/{file.name}. {format_suggestion(name, names)} "
            "A study from plain `collectorlab new` has all shipped tables."
        )
    return pd.read_csv(file)
