"""Finding the states in a collection, and giving each pack a name of its own."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from edge_rul.errors import EdgeRulError
from edge_rul.files.folders import Paths, as_paths
from edge_rul.fleet.workers import Workers
from edge_rul.monitor.state import DATABASE, opened

MAX_PACKS = 20_000
_DEEPEST = 3  # a site's folder, a device's, and a pack's
_DEFAULT_NAME = "pack"


def _within(folder: str, depth: int) -> Iterator[Path]:
    if os.path.isfile(os.path.join(folder, DATABASE)):
        yield Path(folder)
    elif depth:
        with suppress(OSError), os.scandir(folder) as entries:
            names = [own.name for own in entries if own.is_dir() and own.name[0] != "."]
            for name in sorted(names, key=lambda name: (len(name), name)):
                yield from _within(os.path.join(folder, name), depth - 1)


def too_many() -> EdgeRulError:
    return EdgeRulError(f"There are over {MAX_PACKS} packs, the limit. Give a part at a time.")


def find_states(paths: Paths) -> tuple[list[Path], list[Path]]:
    """The state folders in or under these paths, each once, and the paths that hold none."""
    states: dict[str, Path] = {}
    others = []
    for path in as_paths(paths):
        has_state = False
        for folder in _within(str(path.parent if path.name == DATABASE else path), _DEEPEST):
            has_state = True
            states.setdefault(os.path.abspath(folder), folder)
            if len(states) > MAX_PACKS:
                raise too_many()
        if not has_state:
            others.append(path)
    return list(states.values()), others


def _stored_names(folders: Sequence[Path]) -> list[str]:
    names = []
    for folder in folders:
        name = None
        with suppress(EdgeRulError), opened(folder) as (database, _):
            query = "SELECT json_extract(content, '$.cell') FROM checkpoint"
            (name,) = database.execute(query).fetchone()
        names.append(name if isinstance(name, str) else "")
    return names


def names_of(folders: Sequence[Path], workers: Workers) -> list[str]:
    """Each pack's own name, with its folder's where that alone would not tell which it is."""
    places = [Path(os.path.abspath(folder)) for folder in folders]
    stored = list(workers.map("Finding packs", _stored_names, places))
    if len(places) < 2:
        return [name or place.name for name, place in zip(stored, places, strict=True)]
    root, counts, names = os.path.commonpath(places), Counter(stored), []
    for name, place in zip(stored, places, strict=True):
        label = str(place.relative_to(root)).encode(errors="replace").decode()
        if name in ("", _DEFAULT_NAME):
            names.append(label)
        else:
            names.append(name if counts[name] == 1 else f"{name} ({label})")
    return names
