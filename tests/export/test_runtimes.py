"""A device always ends with a runtime that works, and tells no one about it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from edge_rul.models.loading import locate
from export import open_runtime, read_bundle
from export.onnx_runtime import integer_layers
from tests.support import fleet_table

OLD_BUNDLE = Path(__file__).parents[1] / "edge_rul/v1/frozen/bundle"
ON_ARM = (
    "import platform; platform.machine = lambda: 'aarch64'; "
    "from edge_rul.cli.main import main; main()"
)


@pytest.mark.parametrize("path", [locate("starter"), OLD_BUNDLE])
def test_numpy_agrees_with_onnx_runtime(path):
    bundle = read_bundle(path)
    inputs = np.random.default_rng(0).normal(0, 1, (50, bundle.test_inputs.shape[1])).astype("f4")
    ours, theirs = (open_runtime(bundle, name).run(inputs) for name in ("numpy", "onnx"))
    assert np.abs(ours - theirs).mean() < 1e-3


@pytest.mark.parametrize("aborts", [False, True])
def test_doctor_survives_an_abort_and_names_the_runtime(tmp_path, aborts):
    if aborts:
        (tmp_path / "onnxruntime.py").write_text("import os; os.abort()")
    paths = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    variables = {**os.environ, "PYTHONPATH": paths, "HOME": str(home := tmp_path / "home")}
    variables.pop("ORT_DISABLE_TELEMETRY")
    variables["XDG_CACHE_HOME"] = str(home / ".cache")
    home.mkdir()
    text = subprocess.check_output(
        [sys.executable, "-c", ON_ARM, "doctor", "--json"], env=variables
    )
    rows = {row["name"]: row for row in map(json.loads, text.splitlines())}
    assert rows["self-test (auto)"]["detail"].startswith("numpy" if aborts else "onnx")
    assert ("ONNX Runtime" in rows) == aborts
    assert not [path for path in home.rglob("*") if path.is_file() and "numba" not in str(path)]


@pytest.mark.train
@pytest.mark.parametrize("precision", ["int8", "fp16", "fp32"])
def test_the_starter_exports(cli, precision):
    assert cli("export", "starter", "--precision", precision, "--out", "b", "--json").rows
    assert open_runtime(read_bundle("b"), "numpy").name == "numpy"


def test_the_starter_runs_on_integer_kernels_in_a_default_session():
    bundle = read_bundle(locate("starter"))
    fused, quantised = integer_layers(bundle.graph)
    import onnxruntime

    session = onnxruntime.InferenceSession(bundle.graph)
    (outputs,) = session.run(["life_terms"], {"history_features": bundle.test_inputs})
    assert fused == quantised > 0 and outputs == pytest.approx(bundle.test_outputs, abs=0.03)
    metadata = session.get_modelmeta().custom_metadata_map
    assert len(json.loads(metadata["input_columns"])) == bundle.test_inputs.shape[1]


def test_an_estimate_from_a_table_loads_neither_torch_nor_numba(tmp_path):
    table = fleet_table(tmp_path / "cell.csv", range(1), life_cycles=60)
    code = (
        "import sys, edge_rul; edge_rul.predict('starter', sys.argv[1]); "
        "print({'torch', 'numba'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", code, table]) == b"set()\n"
