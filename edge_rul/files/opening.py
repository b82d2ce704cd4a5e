"""Opening a file as a table, by its content."""

import gzip
import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, cast

from edge_rul import progress
from edge_rul.errors import EdgeRulError
from edge_rul.files.archive import Location, check_unpacked, is_one_document, open_archive, size_of
from edge_rul.files.dialect import read_text
from edge_rul.files.formats.matlab import read_matlab
from edge_rul.files.formats.neware import read_neware
from edge_rul.files.formats.parquet import read_parquet
from edge_rul.files.formats.recording import read_recording
from edge_rul.files.formats.ros_bag import is_bag, read_bag
from edge_rul.files.formats.workbook import read_workbook
from edge_rul.files.options import MAX_FILE_BYTES, MAX_WORKBOOK_BYTES, ReadOptions
from edge_rul.files.table import Table
from firmware_bridge.sources.recording import is_recording

_BUFFER_BYTES = 2**18
# A word of the header or the lines above it, and the make that it gives away.
_MAKES = {
    "Basytec": "Basytec",
    "BT-Lab": "BioLogic",
    "EC-Lab": "BioLogic",
    "Novonix": "Novonix",
    "Today's Date": "Maccor",
    "Data_Point": "Arbin",
    "Data Point": "Arbin",
    "test_time_second": "Battery Data Format",
    "load_voltage_v": "NASA",
}


def _read_zip(name: str, stream: IO[bytes], options: ReadOptions) -> Table:
    archive = zipfile.ZipFile(stream)
    if not is_one_document(archive.namelist()):
        raise EdgeRulError(f"{name} is a zip archive of several files, or within one. Unpack it.")
    size = sum(member.file_size for member in archive.infolist())
    check_unpacked(name, size, stream.seek(0, io.SEEK_END), MAX_WORKBOOK_BYTES)
    stream.seek(0)
    if "data.ndc" in archive.namelist():
        return read_neware(name, stream, ".ndax")
    return read_workbook(name, stream, options)


# By their first bytes, of which eight are read.
BINARY_FORMATS: dict[bytes, Callable[[str, IO[bytes], ReadOptions], Table]] = {
    b"PK\x03\x04": _read_zip,
    b"\xd0\xcf\x11\xe0": read_workbook,
    b"PAR1": read_parquet,
    b"MATLAB": lambda name, stream, _: read_matlab(name, stream),
    b"NEWARE": lambda name, stream, _: read_neware(name, stream, ".nda"),
}


# Intact files of kinds that we do not read, and what to do about each.
_OTHER_KINDS = {
    b"\x89HDF": "an HDF5 file. Export its data as CSV or Parquet",
    b"SQLite": "a database. In Home Assistant, download the sensors' data under History",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it, and give the folder",
    b"Rar!\x1a": "a RAR archive. Unpack it, and give the folder",
    b"\xfd7zXZ": "packed with xz. Unpack it first",
}


class _Watched(io.RawIOBase):
    """Reports how far a file has been read."""

    def __init__(self, file: IO[bytes], size: int, report: progress.Progress) -> None:
        self._file, self._size, self._report = cast(io.BufferedIOBase, file), size, report
        self.is_in_archive = isinstance(file, zipfile.ZipExtFile)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()

    def readinto(self, buffer: Any) -> int:
        self._report(self.tell(), self._size)
        return self._file.readinto(buffer)


class _BoundedGzip(gzip.GzipFile):
    """Stops as soon as the stream swells past the limits; its trailer cannot be trusted."""

    def __init__(self, name: str, packed: IO[bytes]) -> None:
        super().__init__(name, "rb", fileobj=packed)
        self._packed = packed

    def read1(self, size: int = -1) -> bytes:
        data = super().read1(size)
        check_unpacked(str(self.name), self.tell(), self._packed.tell(), MAX_FILE_BYTES)
        return data


def _unpacked(name: str, file: Location, stack: ExitStack) -> Any:
    report = stack.enter_context(progress.task(f"Reading {file.name}"))
    raw = _Watched(stack.enter_context(file.open("rb")), size_of(file), report)
    stream = io.BufferedReader(raw, _BUFFER_BYTES)
    is_gzip = stream.peek(2).startswith(b"\x1f\x8b")
    return stack.enter_context(_BoundedGzip(name, stream)) if is_gzip else stream


def seekable(path: Location, stream: Any) -> Any:
    """For a binary format, whose reader jumps about: a packed file is unpacked into memory."""
    if not isinstance(stream, _BoundedGzip) and not stream.raw.is_in_archive:
        return stream
    whole = io.BytesIO()
    while data := stream.read1(_BUFFER_BYTES):
        size = whole.tell() + whole.write(data)
        check_unpacked(str(path), size, size_of(path), MAX_WORKBOOK_BYTES)
    whole.seek(0)
    return whole


def _read(path: Location, stream: IO[bytes], options: ReadOptions) -> Table:
    name = str(path)
    start = stream.read(8)
    stream.seek(0)
    if is_bag(path, start):
        return read_bag(path, stream)
    for mark, read in BINARY_FORMATS.items():
        if start.startswith(mark):
            return read(name, seekable(path, stream), options)
    for mark, kind in _OTHER_KINDS.items():
        if start.startswith(mark):
            raise EdgeRulError(f"{name} is {kind}.")
    if isinstance(path, Path) and is_recording(path):
        return read_recording(path)
    return read_text(name, stream, options)


@contextmanager
def open_stream(path: Location) -> Iterator[Any]:
    """Yields the file's bytes, unpacked. Whatever goes wrong with them is an EdgeRulError."""
    if not path.is_file():
        raise EdgeRulError(f"{path}: no such file. Check the path.")
    if size_of(path) > MAX_FILE_BYTES:
        raise EdgeRulError(f"{path} is over {MAX_FILE_BYTES >> 30} GiB. Split it.")
    inside = open_archive(path)
    file = inside if inside is not None and inside.is_file() else path
    try:
        with ExitStack() as stack:
            yield _unpacked(str(path), file, stack)
    except EdgeRulError:
        raise
    except UnicodeError as error:
        raise EdgeRulError(f"{path}: {error}. Name its encoding with --encoding.") from error
    except PermissionError as error:
        raise EdgeRulError(f"{path}: permission denied. Make it readable.") from error
    except Exception as error:  # the parsers of binary formats, with no exception in common
        raise EdgeRulError(
            f"{path} is damaged or cut short ({error}). Copy or export it again."
        ) from error


@contextmanager
def open_table(path: Location, options: ReadOptions) -> Iterator[Table]:
    with open_stream(path) as stream:
        table = _read(path, stream, options)
        text = table.preamble + " ".join(table.headers)
        table.format = next((make for word, make in _MAKES.items() if word in text), table.format)
        yield table
