"""Inference on the CPU."""

import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from export.bundle import Matrix
from export.errors import ExportError
from export.onnx_wire import read_graph, read_metadata, read_operators

# From 1.29 it would report to its maker and store an id. It reads this once, when imported.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
INTEGER_KERNELS_KEY = "integer_kernels"  # in the metadata: "true" if the graph is made for them
_INTEGER_KERNELS = ("MatMulIntegerToFloat", "QLinearMatMul", "QGemm", "QLinearConv")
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


def open_session(graph: bytes, *, in_float: bool = False, save_to: Path | None = None) -> Any:
    """A session on one thread, whose other options are the defaults.

    Args:
        in_float: Computes quantised layers as they are written, without integer kernels.
        save_to: Where to write the graph as it runs, after ONNX Runtime's own rewriting.
    """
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
    if save_to:
        options.optimized_model_filepath = str(save_to)
    try:
        # The integer kernels refuse or saturate on the int8 graphs of bundles up to version 3.
        if in_float or read_metadata(graph).get(INTEGER_KERNELS_KEY) != "true":
            options.add_session_config_entry("session.disable_quant_qdq", "1")
        return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
    except Exception as error:  # its exceptions share no base class
        raise ExportError(f"ONNX Runtime cannot load the graph: {error}. Upgrade it.") from error


def integer_layers(graph: bytes) -> tuple[int, int]:
    """How many layers run on integer kernels here, and how many have int8 weights."""
    nodes, constants = read_graph(graph)
    quantised = sum(n.operator == "DequantizeLinear" and n.inputs[0] in constants for n in nodes)
    with tempfile.TemporaryDirectory() as folder:
        open_session(graph, save_to=(path := Path(folder, "model.onnx")))
        operators = read_operators(path.read_bytes())
    return sum(operator in _INTEGER_KERNELS for operator in operators), quantised


class OnnxRuntime:
    name = "onnx"

    def __init__(self, graph: bytes, *, in_float: bool = False) -> None:
        self._session = open_session(graph, in_float=in_float)
        self._input = self._session.get_inputs()[0].name

    def run(self, inputs: Matrix) -> Matrix:
        feed = {self._input: np.ascontiguousarray(inputs, np.float32)}
        outputs: Matrix = self._session.run(None, feed)[0]
        return outputs

    def close(self) -> None:
        self._session = None
