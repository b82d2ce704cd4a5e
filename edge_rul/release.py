"""Which code is running: its version, and a fingerprint of the package's source."""

import hashlib
from functools import cache
from pathlib import Path

VERSION = "0.4.0"


@cache
def fingerprint() -> str:
    """Changes with any module of `edge_rul`, and not with the place that it is installed in."""
    root, digest = Path(__file__).parent, hashlib.sha256()
    for path in sorted(root.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:8]


def release() -> str:
    return f"{VERSION}+{fingerprint()}"
