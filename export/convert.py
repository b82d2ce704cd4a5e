"""A torch module as a bundle in the wanted precision."""

from typing import Any

import numpy as np
import onnx

from export.bundle import TOLERANCES, Bundle, Matrix
from export.errors import ExportError
from export.layout import Layout, label
from export.onnx_runtime import OnnxRuntime, integer_layers
from export.precision import to_fp16, to_int8
from export.tensorrt_rules import violations
from export.tracing import trace

_TEST_VECTORS = 8


def _check_integer_kernels(graph: bytes, inputs: Matrix, outputs: Matrix) -> None:
    """They must compute every quantised layer, and as it is written, which TensorRT follows."""
    remedy = "Upgrade ONNX Runtime, or export with a higher --precision."
    fused, quantised = integer_layers(graph)
    if fused < quantised:
        raise ExportError(f"Only {fused} of {quantised} int8 layers get integer kernels. {remedy}")
    error = np.abs(OnnxRuntime(graph, in_float=True).run(inputs) - outputs).max()
    if not error <= TOLERANCES["int8"]:
        raise ExportError(f"The integer kernels are off by {error:.3g}. {remedy}")


def convert(
    module: Any, calibration_inputs: Matrix, precision: str = "int8", layout: Layout | None = None
) -> Bundle:
    """Traces and quantises the module, and checks the graph for TensorRT and ONNX Runtime.

    Raises:
        ExportError: The precision is unknown, or one of the two could not run the graph.
    """
    if precision not in TOLERANCES:
        raise ExportError(f"Unknown precision {precision!r}. Use {', '.join(TOLERANCES)}.")
    model = trace(module, calibration_inputs[:2])
    example = OnnxRuntime(model.SerializeToString()).run(calibration_inputs[:1])
    if precision == "int8":
        model = to_int8(model, calibration_inputs)
    elif precision == "fp16":
        model = to_fp16(model)
    label(model, layout or Layout(), precision, (calibration_inputs.shape[1], example.shape[1]))
    onnx.checker.check_model(model)
    if problems := violations(model):
        raise ExportError(f"TensorRT could not read this graph: {'; '.join(problems)}.")
    # Blends of many rows are realistic, yet give away no row of the user's data.
    blends = np.random.default_rng(0).dirichlet(
        np.full(len(calibration_inputs), 8 / len(calibration_inputs)), _TEST_VECTORS
    )
    inputs = (blends @ calibration_inputs).astype(np.float32)
    graph = model.SerializeToString()
    outputs = OnnxRuntime(graph).run(inputs)
    if precision == "int8":
        _check_integer_kernels(graph, inputs, outputs)
    return Bundle(graph, precision, inputs, outputs, {})
