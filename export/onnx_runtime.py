"""Inference on the CPU."""

import os
import platform
import subprocess
import sys
from typing import Any

import numpy as np

from export.bundle import Matrix
from export.errors import ExportError

# From 1.29 it would report to its maker and store an id. It reads this once, when imported.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
_TRIAL = (
    "import sys, onnxruntime as o; s = o.SessionOptions(); s.intra_op_num_threads = 1; "
    "o.InferenceSession(sys.stdin.buffer.read(), s, providers=['CPUExecutionProvider'])"
)


def trial_failure(graph: bytes) -> str | None:
    """Up to 1.23.2 it aborts the whole process on an Orin with cores offline, which nothing can
    catch. So on such processors another process tries it first."""
    if platform.machine() == "x86_64" or "onnxruntime" in sys.modules:
        return None
    try:
        done = subprocess.run(
            [sys.executable, "-c", _TRIAL], input=graph, capture_output=True, timeout=100
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return str(error)
    last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][-200:]
    return f"exit status {done.returncode}, {last_line}" if done.returncode else None


def open_session(graph: bytes) -> Any:
    if failure := trial_failure(graph):
        raise ExportError(
            f"ONNX Runtime crashes here ({failure}). On a Jetson, a power mode with all cores "
            "online cures that; see `sudo nvpmodel -q`."
        )
    try:
        import onnxruntime
    except ImportError as error:
        raise ExportError(f"ONNX Runtime cannot start: {error}. Install it again.") from error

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
