"""File discovery, and size-limited extraction of archives identified by content."""

import bz2
import copy
import glob
import gzip
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

from collectorlab.errors import InputError
from collectorlab.io.files import check_regular_file, read_file_bytes, register_inputs

_MAX_DECOMPRESSED_BYTES = 4_000_000_000
# Logs compress by a ratio of 5 to 30. The ratio limit does not apply to small files.
_MAX_COMPRESSION_RATIO, _ALWAYS_ALLOWED_BYTES = 100, 250_000_000
_MAX_NESTING_DEPTH, _MAX_MEMBER_COUNT = 3, 50_000
_CHUNK_BYTES = 1 << 20
ZIP_SIGNATURE = b"PK\x03\x04"
_DECOMPRESSORS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "[Content_Types].xml", "content.xml"}
_NON_DATA_FILE = re.compile(
    r"(^|/)(__MACOSX/|\.[^/.]|~\$|readme|licen[cs]e|thumbs\.db|desktop\.ini)"
    r"|\.(md|pdf|png|jpe?g|gif|html?|docx?|ya?ml)$",
    re.IGNORECASE,
)
_ARCHIVE_ERRORS = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
)
_MemberStreams = Iterator[tuple[Path, IO[bytes]]]


@dataclass(frozen=True)
class DataFile:
    """An uncompressed file. Messages show `path`; its content is at `storage_path`."""

    path: Path
    storage_path: Path

    def read_head(self, size: int = 4096) -> bytes:
        with self.storage_path.open("rb") as file:
            return file.read(size)

    def read_bytes(self, max_bytes: int) -> bytes:
        return read_file_bytes(self.storage_path, max_bytes, self.path)


class DecompressionBudget:
    """The limit on one file's decompressed size, summed over all nested members."""

    def __init__(self, path: Path, compressed_bytes: int, max_bytes: int | None = None) -> None:
        self.path = path
        ratio_limit = max(_MAX_COMPRESSION_RATIO * compressed_bytes, _ALWAYS_ALLOWED_BYTES)
        self.max_bytes = min(max_bytes or _MAX_DECOMPRESSED_BYTES, ratio_limit)
        self.used_bytes = 0

    def check_size(self, size: int) -> None:
        if self.used_bytes + size > self.max_bytes:
            raise InputError(
                f"{self.path} unpacks to more than the limit of {self.max_bytes / 1e6:,.0f} MB "
                "for a file of its size. If it is valid, extract it first, or export it as CSV."
            )

    def add_size(self, size: int) -> None:
        self.check_size(size)
        self.used_bytes += size

    def iter_chunks(self, stream: IO[bytes]) -> Iterator[bytes]:
        """Yield a stream's chunks, counting the actual size and not the declared one."""
        while chunk := stream.read(_CHUNK_BYTES):
            self.add_size(len(chunk))
            yield chunk


def find_files(patterns: Sequence[str | Path], directory: Path) -> list[Path]:
    """Expand paths and glob `patterns` relative to `directory` to unique files in natural order."""
    if not patterns:
        raise InputError("A log of the rig names no `files`. Name them, or pass a file or a frame.")
    paths: list[Path] = []
    for pattern in patterns:
        if (directory / pattern).is_dir():
            paths += list_data_files(directory / pattern)
            continue
        if (directory / pattern).exists():
            paths.append(directory / pattern)
            continue
        matches = glob.glob(str(pattern), root_dir=directory, recursive=True)  # noqa: PTH207
        if not matches:
            raise InputError(
                f"No file matches {directory / pattern}. Paths in a rig file are relative to it."
            )
        matches.sort(key=get_natural_sort_key)
        paths += [directory / match for match in matches if not (directory / match).is_dir()]
    if not paths:
        raise InputError(f"{', '.join(map(str, patterns))} matches only directories. Name files.")
    return list(dict.fromkeys(paths))


def register_matching_files(patterns: Iterable[str], directory: Path, kind: str = "") -> None:
    """Register the files that match `patterns` as inputs, whether or not they will be read."""
    for pattern in patterns:
        with suppress(InputError):  # No file matches.
            register_inputs(*find_files([pattern], directory), kind=kind)


def list_data_files(directory: Path) -> list[Path]:
    """List the data files under `directory` recursively, filtered like an archive's members."""
    paths = (path.relative_to(directory) for path in directory.rglob("*") if path.is_file())
    names = [path.as_posix() for path in paths if not _NON_DATA_FILE.search(path.as_posix())]
    names.sort(key=get_natural_sort_key)
    if not names:
        raise InputError(f"{directory} is a directory with no data file. Name the logger's files.")
    return [directory / name for name in names]


@contextmanager
def open_data_files(path: Path) -> Iterator[list[DataFile]]:
    """Yield an archive's data files in natural order, or `path` itself if it is no archive."""
    check_regular_file(path)
    outer_file = DataFile(path, path)
    try:
        is_archive = _select_opener(outer_file) is not None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if not is_archive:
        yield [outer_file]
        return
    # Extracting to disk bounds the memory use of a rejected archive.
    with TemporaryDirectory(prefix="collectorlab-") as directory:
        extractor = _Extractor(Path(directory), DecompressionBudget(path, path.stat().st_size))
        try:
            members = list(extractor.iter_files(outer_file, depth=0))
        except _ARCHIVE_ERRORS as error:
            raise InputError(
                f"{path} cannot be unpacked ({error}). Copy or download it again."
            ) from None
        if not members:
            raise InputError(f"{path} holds no data file. Check that it is the right archive.")
        yield sorted(members, key=lambda member: get_natural_sort_key(str(member.path)))


def get_natural_sort_key(name: str) -> str:
    """Return a sort key that orders embedded numbers by value: 2 before 10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name)


def open_zip_member(archive: zipfile.ZipFile, info: zipfile.ZipInfo, path: Path) -> IO[bytes]:
    """Open a zip member for streaming to its actual end, ignoring its declared size."""
    encrypted = info.flag_bits & 1
    # zipfile decompresses the other methods in one call, which bypasses the size limit.
    if encrypted or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        cause = "has a password" if encrypted else "uses an unsupported compression method"
        raise InputError(f"{path}: {info.filename!r} {cause}. Extract it first.")
    unbounded = copy.copy(info)
    unbounded.file_size = 1 << 62
    return archive.open(unbounded)


def _select_opener(
    member: DataFile,
) -> Callable[[DataFile, DecompressionBudget], _MemberStreams] | None:
    head = member.read_head()
    if any(re.match(magic, head) for magic in _DECOMPRESSORS):
        return _iter_decompressed
    if head[257:263] in (b"ustar\0", b"ustar "):
        return _iter_tar_members
    if head.startswith(ZIP_SIGNATURE) and not _is_zip_workbook(member):
        return _iter_zip_members
    return None


def _is_zip_workbook(member: DataFile) -> bool:
    try:
        with zipfile.ZipFile(member.storage_path) as archive:
            return not _WORKBOOK_PARTS.isdisjoint(archive.namelist())
    except zipfile.BadZipFile:
        return member.path.suffix.lower() != ".zip"  # This only selects the error message.


def _iter_decompressed(member: DataFile, _: DecompressionBudget) -> _MemberStreams:
    head = member.read_head()
    decompress = next(
        decompress for magic, decompress in _DECOMPRESSORS.items() if re.match(magic, head)
    )
    with decompress(member.storage_path) as stream:
        yield member.path, stream


def _iter_zip_members(member: DataFile, budget: DecompressionBudget) -> _MemberStreams:
    with zipfile.ZipFile(member.storage_path) as archive:
        infos = [info for info in archive.infolist() if not info.is_dir()]
        infos = [info for info in infos if not _NON_DATA_FILE.search(info.filename)]
        budget.check_size(sum(info.file_size for info in infos))
        for info in infos:
            with open_zip_member(archive, info, member.path) as stream:
                yield member.path / info.filename.lstrip("/"), stream


def _iter_tar_members(member: DataFile, _: DecompressionBudget) -> _MemberStreams:
    with tarfile.open(member.storage_path, "r:") as archive:
        for info in archive:
            stream = archive.extractfile(info) if info.isfile() else None
            if stream and not _NON_DATA_FILE.search(info.name):
                yield member.path / info.name.lstrip("/"), stream


@dataclass
class _Extractor:
    directory: Path
    budget: DecompressionBudget
    member_count: int = 0

    def iter_files(self, member: DataFile, depth: int) -> Iterator[DataFile]:
        opener = _select_opener(member)
        if opener is None:
            yield member
            return
        if depth == _MAX_NESTING_DEPTH:
            raise InputError(
                f"{member.path} is nested deeper than the limit of {_MAX_NESTING_DEPTH} layers. "
                "Extract it first."
            )
        for path, stream in opener(member, self.budget):
            yield from self.iter_files(self._store_stream(path, stream), depth + 1)

    def _store_stream(self, path: Path, stream: IO[bytes]) -> DataFile:
        self.member_count += 1
        if self.member_count > _MAX_MEMBER_COUNT:
            raise InputError(
                f"{self.budget.path} holds more than the limit of {_MAX_MEMBER_COUNT:,} files. "
                "Extract it first."
            )
        # A member's name could traverse directories.
        storage_path = self.directory / str(self.member_count)
        with storage_path.open("wb") as file:
            file.writelines(self.budget.iter_chunks(stream))
        return DataFile(path, storage_path)
