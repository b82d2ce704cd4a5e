"""Compiled code follows the package's source, and leaves Numba as it was for other code."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import edge_rul

SCALED = """
from edge_rul.factor import FACTOR
from edge_rul.jit import kernel

@kernel()
def scaled(x):
    return FACTOR * x
"""


@pytest.fixture
def package(tmp_path):
    """A small edge_rul, with a kernel whose constant stands in another file."""
    (folder := tmp_path / "edge_rul").mkdir()
    for name in ("jit.py", "release.py"):
        shutil.copy(Path(edge_rul.__file__).with_name(name), folder)
    for name, source in (("__init__", ""), ("scaled", SCALED), ("factor", "FACTOR = 2")):
        (folder / f"{name}.py").write_text(source)
    return folder


def run(package, before="", after=""):
    code = f"{before}\nfrom edge_rul.scaled import scaled\nprint(scaled(1))\n{after}"
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(package.parent / "cache")}
    command = [sys.executable, "-B", "-c", code]
    return subprocess.check_output(command, cwd=package.parent, env=environment, text=True).split()


def test_an_upgrade_of_another_file_compiles_a_kernel_again_and_removes_the_old_code(package):
    assert run(package) == ["2"]
    (package / "factor.py").write_text("FACTOR = 3")
    has_blas = "import numba.np.arraymath as a; print(a._HAVE_BLAS)"
    assert run(package, after=has_blas) == ["3", "True"]
    (index,) = (package.parent / "cache").rglob("*.nbi")

    index.write_bytes(b"")  # as after a power cut
    assert run(package) == ["3"] and index.stat().st_size


def test_a_numba_with_other_internals_keeps_its_own_cache(package):
    other = "from numba.core import caching, ccallback; del caching.FunctionCache"
    assert run(package, before=other) == ["2"]
    assert list((package.parent / "cache").rglob("*.nbc"))
