"""Fixtures that `tests/` and `hw_tests/` share."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.support")


@pytest.fixture(scope="session")
def data():
    from tests.support import missing

    folder = Path(
        os.environ.get("EDGE_RUL_DATA") or Path(__file__).resolve().parents[1] / "shared/data"
    )
    if not folder.is_dir():
        missing(f"the public data is not at {folder}; set EDGE_RUL_DATA")
    return folder


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
