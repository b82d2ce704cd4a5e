"""`data get`: public ageing data from its publishers, cached and resumable."""

import http.client
import os
import re
import shutil
import urllib.error
import urllib.request
import zipfile
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import NamedTuple

from edge_rul.errors import EdgeRulError
from edge_rul.files.options import MAX_WORKBOOK_BYTES
from edge_rul.progress import Progress, silent
from edge_rul.storage import cache_folder

_ATTEMPTS = 4


class Dataset(NamedTuple):
    base_url: str
    archives: tuple[str, ...]
    suffix: str
    credit: str


DATASETS = {
    "nasa": Dataset(
        "https://phm-datasets.s3.amazonaws.com/NASA",
        ("5.+Battery+Data+Set.zip",),
        ".mat",
        "Saha and Goebel 2007, NASA Ames Prognostics Data Repository",
    ),
    "calce": Dataset(
        "https://web.calce.umd.edu/batteries/data",
        tuple(f"CS2_{number}.zip" for number in (35, 36, 37, 38)),
        ".xlsx",
        "Center for Advanced Life Cycle Engineering, University of Maryland",
    ),
}


def _fetch_rest(url: str, part: Path, progress: Progress) -> None:
    have = part.stat().st_size if part.exists() else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    with urllib.request.urlopen(request, timeout=30) as response:
        have = have if response.status == 206 else 0  # a server may ignore the range
        total = have + int(response.headers.get("Content-Length", 0))
        with part.open("ab" if have else "wb") as file:
            while block := response.read(2**16):
                have += file.write(block)
                progress(have, max(total, have))
                if have > MAX_WORKBOOK_BYTES:
                    raise EdgeRulError(f"{url} is far larger than the data set. Check --mirror.")
    if have < total:
        raise ConnectionError(f"cut off after {have} of {total} bytes")


def _fetch(url: str, path: Path, progress: Progress) -> None:
    part = path.with_name(f"{path.name}.part")
    cause = ""
    for _ in range(_ATTEMPTS):
        try:
            _fetch_rest(url, part, progress)
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause = str(error)
            if isinstance(error, urllib.error.HTTPError) and error.code == 416:
                part.unlink()
        else:
            part.replace(path)
            return
    raise EdgeRulError(
        f"{url}: cannot download: {cause}. Run this again to resume. With no network here, "
        f"download it elsewhere, save it as {path}, and run this again."
    )


def _extract(archive: Path, suffix: str, target: Path, depth: int = 1) -> None:
    """Takes only the files' own names, so nothing in an archive can choose where it lands."""
    with zipfile.ZipFile(archive) as opened, TemporaryDirectory(dir=target) as scratch:
        if sum(member.file_size for member in opened.infolist()) > MAX_WORKBOOK_BYTES:
            raise zipfile.BadZipFile("it unpacks to far more than the data set")
        for member in opened.infolist():
            name = PurePosixPath(member.filename.replace("\\", "/")).name
            if re.fullmatch(rf"\w[\w .+-]*({re.escape(suffix)}|\.zip)", name):
                with (
                    opened.open(member) as source,
                    (copy := Path(scratch, name)).open("wb") as file,
                ):
                    shutil.copyfileobj(source, file)
                if name.endswith(suffix):
                    copy.replace(target / name)
                elif depth:
                    _extract(copy, suffix, target, depth - 1)


def download(
    name: str,
    folder: str | os.PathLike[str] = "data",
    *,
    mirror: str | None = None,
    progress: Progress = silent,
) -> Path:
    """Unpacks `nasa` or `calce` into a folder of that name, which it returns.

    Args:
        mirror: The URL of a folder that holds the publisher's archives.
    """
    if name not in DATASETS:
        raise EdgeRulError(f"Unknown data set {name!r}. Use {' or '.join(DATASETS)}.")
    dataset = DATASETS[name]
    cache = cache_folder()
    target = Path(folder, name)
    for place in (cache, target):
        place.mkdir(parents=True, exist_ok=True)
    for archive in (cache / file for file in dataset.archives):
        if not archive.exists():
            _fetch(f"{(mirror or dataset.base_url).rstrip('/')}/{archive.name}", archive, progress)
        try:
            _extract(archive, dataset.suffix, target)
        except zipfile.BadZipFile as error:
            raise EdgeRulError(
                f"{archive} is damaged: {error}. Delete it and run this again."
            ) from error
    return target
