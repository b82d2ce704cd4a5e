"""Opening a file as a table, by its content."""

import gzip
import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, cast

from edge_rul.errors import EdgeRulError
from edge_rul.files.dialect import read_text
from edge_rul.files.formats.nasa import read_nasa
from edge_rul.files.formats.neware import read_neware
from edge_rul.files.formats.parquet import read_parquet
from edge_rul.files.formats.recording import read_recording
from edge_rul.files.formats.workbook import read_workbook
from edge_rul.files.options import (
    MAX_FILE_BYTES,
    MAX_PACKING_RATIO,
    MAX_WORKBOOK_BYTES,
    ReadOptions,
)
from edge_rul.files.table import Table
from firmware_bridge.sources.recording import is_recording

_ALWAYS_UNPACKED_BYTES = 2**26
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


def _check_unpacked(name: str, size: int, packed_size: int, limit: int) -> None:
    if size > min(limit, max(packed_size * MAX_PACKING_RATIO, _ALWAYS_UNPACKED_BYTES)):
        raise EdgeRulError(
            f"{name} unpacks to over {limit >> 30} GiB or {MAX_PACKING_RATIO} times its size. "
            "If it is real data, unpack or split it first."
        )


def _read_zip(name: str, stream: IO[bytes], options: ReadOptions) -> Table:
    members = zipfile.ZipFile(stream).infolist()
    size = sum(member.file_size for member in members)
    _check_unpacked(name, size, Path(name).stat().st_size, MAX_WORKBOOK_BYTES)
    names = [member.filename for member in members]
    stream.seek(0)
    if "data.ndc" in names:
        return read_neware(name, stream, ".ndax")
    if not any(member.startswith(("xl/", "content.xml")) for member in names):
        raise EdgeRulError(f"{name} is a zip archive. Unpack it and give the folder.")
    return read_workbook(name, stream, options)


# By their first bytes, of which eight are read.
BINARY_FORMATS: dict[bytes, Callable[[str, IO[bytes], ReadOptions], Table]] = {
    b"PK\x03\x04": _read_zip,
    b"\xd0\xcf\x11\xe0": read_workbook,
    b"PAR1": read_parquet,
    b"MATLAB": lambda name, stream, _: read_nasa(name, stream),
    b"NEWARE": lambda name, stream, _: read_neware(name, stream, ".nda"),
}


class _BoundedGzip(gzip.GzipFile):
    """Stops as soon as the stream swells past the limits; its trailer cannot be trusted."""

    limit = MAX_FILE_BYTES

    def read1(self, size: int = -1) -> bytes:
        data = super().read1(size)
        _check_unpacked(str(self.name), self.tell(), self.myfileobj.tell(), self.limit)  # type: ignore[union-attr]
        return data


def _unpack(path: Path, stack: ExitStack) -> IO[bytes]:
    stream: IO[bytes] = stack.enter_context(path.open("rb"))
    if stream.read(2) != b"\x1f\x8b":
        return stream
    packed = stack.enter_context(_BoundedGzip(path))
    if not packed.read(8).startswith(tuple(BINARY_FORMATS)):
        return cast(IO[bytes], packed)
    packed.seek(0)
    packed.limit = MAX_WORKBOOK_BYTES
    return io.BytesIO(b"".join(iter(lambda: packed.read1(2**20), b"")))


def _read(path: Path, stream: IO[bytes], options: ReadOptions) -> Table:
    name = str(path)
    stream.seek(0)
    start = stream.read(8)
    stream.seek(0)
    for mark, read in BINARY_FORMATS.items():
        if start.startswith(mark):
            return read(name, stream, options)
    return read_recording(path) if is_recording(path) else read_text(name, stream, options)


@contextmanager
def open_table(path: Path, options: ReadOptions) -> Iterator[Table]:
    """Yields the file's table. Whatever goes wrong in reading it is raised as EdgeRulError."""
    if not path.is_file():
        raise EdgeRulError(f"{path}: no such file. Check the path.")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise EdgeRulError(f"{path} is over {MAX_FILE_BYTES >> 30} GiB. Split it.")
    try:
        with ExitStack() as stack:
            table = _read(path, _unpack(path, stack), options)
            text = table.preamble + " ".join(table.headers)
            table.format = next((m for word, m in _MAKES.items() if word in text), table.format)
            yield table
    except EdgeRulError:
        raise
    except UnicodeError as error:
        raise EdgeRulError(f"{path}: {error}. Name its encoding with --encoding.") from error
    except PermissionError as error:
        raise EdgeRulError(f"{path}: permission denied. Make it readable.") from error
    except Exception as error:  # six parsers of binary formats, with no exception in common
        raise EdgeRulError(
            f"{path} is damaged or cut short ({error}). Copy or export it again."
        ) from error
