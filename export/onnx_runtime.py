"""Inference on the CPU."""

from typing import Any

import numpy as np

from export.bundle import Matrix
from export.errors import ExportError


def open_session(graph: bytes) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 3
    # Run QDQ as written, as TensorRT does. Fused int8 kernels saturate on some x86 processors,
    # and without them the weights are dequantised once, at load.
    options.add_session_config_entry("session.disable_quant_qdq", "1")
    try:
        return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # its exceptions share no base class
        raise ExportError(f"ONNX Runtime cannot load the graph: {error}. Upgrade it.") from error


class OnnxRuntime:
    name = "onnx"

    def __init__(self, graph: bytes) -> None:
        self._session = open_session(graph)

    def run(self, inputs: Matrix) -> Matrix:
        outputs: Matrix = self._session.run(["y"], {"x": np.ascontiguousarray(inputs, np.float32)})[
            0
        ]
        return outputs

    def close(self) -> None:
        self._session = None
