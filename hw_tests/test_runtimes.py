"""Engine build, parity and latency in each precision."""

import os
from pathlib import Path

import numpy as np
import pytest

from edge_rul.models.loading import locate
from export import ExportError, open_runtime, read_bundle
from export.bundle import TOLERANCES
from export.onnx_wire import read_names
from export.runtime import latency_s


@pytest.fixture(scope="module", params=list(TOLERANCES))
def bundle(request):
    """From EDGE_RUL_BUNDLES/PRECISION, or else the starter, converted here if torch is here."""
    if folder := os.environ.get("EDGE_RUL_BUNDLES"):
        return read_bundle(Path(folder, request.param))
    starter = read_bundle(locate("starter"))
    if request.param == starter.precision:
        return starter
    pytest.importorskip("torch", reason="set EDGE_RUL_BUNDLES to a folder with fp32, fp16 and int8")
    from edge_rul.models.store import load_model
    from export.convert import convert

    return convert(
        load_model(locate("starter", "model")).network, starter.test_inputs, request.param
    )


def require_gpu():
    try:
        import tensorrt  # noqa: F401

        from export.cuda_device import gpu_name

        gpu_name()
    except (ImportError, ExportError) as error:
        pytest.skip(f"no hardware: TensorRT and a GPU are needed ({error})")


@pytest.mark.parametrize("name", ["onnx", "tensorrt"])
def test_parity_and_latency(bundle, name, record_property):
    if name == "tensorrt":
        require_gpu()
    runtime = open_runtime(bundle, name)
    for rows in (1, 1, 97, 97, 300):
        picks = np.arange(rows) % len(bundle.test_inputs)
        outputs = runtime.run(bundle.test_inputs[picks])
        np.testing.assert_allclose(
            outputs, bundle.test_outputs[picks], atol=TOLERANCES[bundle.precision]
        )
    for rows in (1, 97):
        record_property(
            f"latency_s_{rows}",
            seconds := latency_s(
                runtime, np.resize(bundle.test_inputs, (rows, bundle.test_inputs.shape[1]))
            ),
        )
        print(f"{name} {bundle.precision}, {rows} rows: {seconds * 1e6:.0f} µs")
    runtime.close()


def test_the_engine_is_built_once(bundle):
    require_gpu()
    from export.tensorrt_engine import engine_path

    stamps = []
    for _ in range(2):
        open_runtime(bundle, "tensorrt").close()
        stamps.append(engine_path(bundle).stat().st_mtime_ns)
    assert stamps[0] == stamps[1]


def test_tensorrts_own_parser_reads_the_graph(bundle):
    """Needs TensorRT's libraries, and a GPU only where its builder insists on one."""
    try:
        import tensorrt

        from export.tensorrt_engine import LOGGER, parse

        builder = tensorrt.Builder(LOGGER)
    except (ImportError, TypeError, RuntimeError) as error:
        pytest.skip(f"no hardware: TensorRT does not load ({error})")
    network, _ = parse(builder, bundle.graph)
    assert (network.get_input(0).name, network.get_output(0).name) == read_names(bundle.graph)
