"""Size-limited reads, text decoding, and atomic writes that never replace an input.

A file is registered when it is read, or when a loaded document names it. Every write checks the
registry. It lasts for one command, or for the process if collectorlab is used as a library.
"""

import codecs
import json
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from charset_normalizer import from_bytes

from collectorlab.errors import EmptyFile, InputError

_kinds_by_path: dict[Path, str] = {}


def register_inputs(*paths: Path, kind: str = "") -> None:
    """Protect `paths`. A writer of the same `kind`, such as "Fit", can unregister them."""
    for path in map(Path.resolve, paths):
        _kinds_by_path[path] = kind or _kinds_by_path.get(path, "")


def unregister_inputs(root: str | Path | None = None, kind: str | None = None) -> None:
    """Permit an update of the inputs at or below `root` that have `kind`. None matches all."""
    root = root and Path(root).resolve()
    for path, registered_kind in list(_kinds_by_path.items()):
        if kind in (None, registered_kind) and (not root or path.is_relative_to(root)):
            del _kinds_by_path[path]


def check_outputs(*outputs: Path | None) -> None:
    """Raise `InputError` if one of `outputs` is an input, or a symbolic or hard link to one."""
    for output in outputs:
        if output and (target := output.resolve()).is_file():
            for path in list(_kinds_by_path):
                if path.is_file() and target.samefile(path):
                    raise InputError(
                        f"{output} is one of the inputs, and would be lost. Name another file."
                    )


if TYPE_CHECKING:
    import pandas as pd

# In order of preference. With more code pages, cp1252's `°C` is misdetected.
_ENCODINGS = ["utf_8", "cp1252", "utf_32", "utf_16", "utf_16_le", "utf_16_be"]
# Unit symbols score up to 1.5 on charset_normalizer's chaos scale, and NUL bytes far higher.
_MAX_CHAOS = 2.0
_BINARY_SIGNATURES = {
    b"\x89PNG": "a PNG image",
    b"\xff\xd8\xff": "a JPEG image",
    b"GIF8": "a GIF image",
    b"%PDF": "a PDF document",
    b"\x1f\x8b": "a gzip archive",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!\x1a": "a RAR archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"SQLite format": "an SQLite database",
    b"PK\x03\x04": "a zip archive",
}


def check_regular_file(path: Path) -> None:
    """Register `path` as an input. Raise `InputError` unless it is a regular file."""
    if not path.is_file():
        reason = "is not a regular file" if path.exists() else "does not exist"
        raise InputError(f"{path} {reason}. Check the path.")
    register_inputs(path)


def read_file_bytes(path: Path, max_bytes: int, display_path: Path | None = None) -> bytes:
    """Read a non-empty file of at most `max_bytes`. Errors name `display_path`, if given."""
    check_regular_file(path)
    display_path = display_path or path
    if (size := path.stat().st_size) > max_bytes:
        raise InputError(
            f"{display_path} has {size / 1e6:,.0f} MB, and the limit for such a file is "
            f"{max_bytes / 1e6:,.0f} MB. Check that it is the right file, or split it."
        )
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{display_path} cannot be read: {error.strerror}.") from None
    if not raw or raw.isspace() or raw in (codecs.BOM_UTF8, codecs.BOM_LE, codecs.BOM_BE):
        raise EmptyFile(f"{display_path} is empty. Save or export it again.")
    return raw


def normalize_name(name: str) -> str:
    """Return `name` case-folded and NFKC-normalized, without whitespace or underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def detect_encoding(raw: bytes, path: Path) -> str:
    """Return the codec of UTF-8, UTF-16, UTF-32 or cp1252 text. Reject binary data."""
    for signature, file_type in _BINARY_SIGNATURES.items():
        if raw.startswith(signature):
            raise InputError(f"{path} is {file_type}, not text. Export the data as text.")
    # A logger that loses power pads its file with NUL bytes.
    unpadded = raw.replace(bytes(4), b"") if b"\0" in raw else raw
    matches = from_bytes(
        unpadded,
        threshold=_MAX_CHAOS,
        cp_isolation=_ENCODINGS,
        preemptive_behaviour=False,
        enable_fallback=False,
    )
    ranked = [encoding for match in matches for encoding in match.could_be_from_charset]
    head = unpadded[:4096]
    if not ranked and sum(byte < 9 or 13 < byte < 26 for byte in head) > len(head) / 50:
        raise InputError(
            f"{path} is a binary file, not text. Export the data as text. If it is truncated "
            "UTF-16, set `encoding: utf-16`."
        )
    # The ranking alone puts cp1252 above valid UTF-8 for some short texts.
    encoding = min(ranked, key=lambda name: min(_ENCODINGS.index(name), 2), default="cp1252")
    return "utf_8" if encoding == "cp1252" and _is_corrupt_utf8(raw) else encoding


def _is_corrupt_utf8(raw: bytes) -> bool:
    """Return whether valid multi-byte sequences outnumber the invalid bytes."""
    text = raw.decode(errors="ignore")
    return len(text) - len(text.encode("ascii", "ignore")) > len(raw) - len(text.encode())


def convert_to_utf8(raw: bytes, path: Path, encoding: str | None = None) -> bytes:
    """Transcode from `encoding`, by default detected, to UTF-8 with LF line endings."""
    text = raw.decode(encoding or detect_encoding(raw, path), errors="replace")
    raw = text.removeprefix("\ufeff").encode()
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw


@contextmanager
def replace_atomically(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path that atomically replaces `path`, which must not be an input."""
    check_outputs(path := Path(path))
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file. Give an output file name.")
    target = path.resolve()
    temporary_path = target.with_name(f".{target.stem}.{os.getpid()}.part{path.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary_path
            temporary_path.replace(target)
        finally:
            temporary_path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from None


def write_text_atomically(path: str | Path, text: str) -> None:
    with replace_atomically(path) as temporary_path:
        temporary_path.write_bytes(text.encode())


def serialize_json(content: Any, digits: int = 17) -> str:
    """Serialize to strict JSON, with `digits` significant digits and non-finite floats as null."""

    def convert_item(item: Any) -> Any:
        if isinstance(item, dict):
            return {str(key): convert_item(value) for key, value in item.items()}
        if isinstance(item, list | tuple):
            return [convert_item(value) for value in item]
        item = item.item() if hasattr(item, "item") else item
        if isinstance(item, float):
            return float(f"{item:.{digits}g}") if item - item == 0 else None
        return item

    return json.dumps(convert_item(content), indent=2) + "\n"


def escape_formula(cell: Any) -> Any:
    """Prefix an apostrophe to text that a spreadsheet would evaluate as a formula."""
    is_formula = isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell)
    return f"'{cell}" if is_formula and not re.fullmatch(r"[-+]?[\d.]*", cell) else cell


def write_csv_table(table: pd.DataFrame, path: str | Path, digits: int = 8) -> None:
    """Write `table` as CSV, with `digits` significant digits and formulas escaped."""
    text_columns = table.select_dtypes(exclude=["number", "bool"])
    escaped = table.assign(
        **{str(name): text_columns[name].map(escape_formula) for name in text_columns}
    )
    # Adding 0 converts -0.0, whose occurrence is platform-dependent, to 0.0.
    escaped = escaped.assign(
        **{str(name): escaped[name] + 0.0 for name in escaped.select_dtypes("float")}
    )
    write_text_atomically(
        path,
        escaped.rename(columns=escape_formula).to_csv(
            index=False, float_format=f"%.{digits}g", lineterminator="\n"
        ),
    )


def write_time_series(table: pd.DataFrame, path: str | Path) -> None:
    """Write a numeric table with a UTC index: as Parquet for a `.parquet` path, else as CSV."""
    import numpy as np
    import pyarrow as pa
    from pyarrow import csv

    with replace_atomically(path) as temporary_path:
        if Path(path).suffix == ".parquet":
            table.to_parquet(temporary_path)
            return
        times = table.index.tz_localize(None).to_numpy()
        unit = "s" if (times == times.astype("M8[s]")).all() else "ms"
        timestamps = np.strings.add(np.datetime_as_string(times, unit=unit), "+00:00")  # type: ignore[call-overload]
        rows = pa.Table.from_pandas(table.round(8), preserve_index=False)
        with temporary_path.open("wb") as file:  # Arrow's writer is ten times as fast as pandas's.
            file.write((",".join(["time", *table]) + "\n").encode())
            options = csv.WriteOptions(include_header=False, quoting_style="none")
            csv.write_csv(rows.add_column(0, "time", pa.array(timestamps)), file, options)
