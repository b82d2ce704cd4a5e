"""A torch module as a bundle in the wanted precision."""

from typing import Any

import numpy as np
import onnx

from export.bundle import TOLERANCES, Bundle, Matrix
from export.errors import ExportError
from export.onnx_runtime import OnnxRuntime
from export.precision import to_fp16, to_int8
from export.tensorrt_rules import violations
from export.tracing import trace

_TEST_VECTORS = 8


def convert(module: Any, calibration_inputs: Matrix, precision: str = "int8") -> Bundle:
    """Traces and quantises the module, and checks the graph against TensorRT's rules.

    Raises:
        ExportError: The precision is unknown, or TensorRT could not read the graph.
    """
    if precision not in TOLERANCES:
        raise ExportError(f"Unknown precision {precision!r}. Use {', '.join(TOLERANCES)}.")
    model = trace(module, calibration_inputs[:2])
    if precision == "int8":
        model = to_int8(model, calibration_inputs)
    elif precision == "fp16":
        model = to_fp16(model)
    onnx.checker.check_model(model)
    if problems := violations(model):
        raise ExportError(f"TensorRT could not read this graph: {'; '.join(problems)}.")
    # Blends of many rows are realistic, yet give away no row of the user's data.
    blends = np.random.default_rng(0).dirichlet(
        np.full(len(calibration_inputs), 8 / len(calibration_inputs)), _TEST_VECTORS
    )
    inputs = (blends @ calibration_inputs).astype(np.float32)
    graph = model.SerializeToString()
    return Bundle(graph, precision, inputs, OnnxRuntime(graph).run(inputs), {})
