"""The few CUDA runtime calls that inference needs, with their status codes raised."""

import ctypes
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from export.bundle import Matrix
from export.errors import ExportError

try:
    from cuda.bindings import runtime as cudart
except ImportError:  # its name before cuda-python 12.6.1, as on JetPack 6.0
    from cuda import cudart


def _checked(result: tuple[Any, ...]) -> Any:
    status, *values = result
    if status != cudart.cudaError_t.cudaSuccess:
        raise ExportError(f"CUDA reports {status.name}. Run `edge-rul doctor`.")
    return values[0] if values else None


def gpu_name() -> str:
    """The GPU's name and compute capability."""
    try:
        properties = _checked(cudart.cudaGetDeviceProperties(_checked(cudart.cudaGetDevice())))
    except RuntimeError as error:  # how the bindings report a missing driver or library
        raise ExportError(f"CUDA cannot start: {error}. Run `edge-rul doctor`.") from error
    return f"{properties.name.decode().strip(chr(0))} sm{properties.major}{properties.minor}"


class Buffer:
    """A matrix in page-locked host memory, and its copy on the device."""

    def __init__(self, rows: int, columns: int, resources: ExitStack) -> None:
        self._row_bytes = columns * 4
        self._host_address = int(_checked(cudart.cudaMallocHost(rows * self._row_bytes)))
        resources.callback(cudart.cudaFreeHost, self._host_address)
        self.device_address = int(_checked(cudart.cudaMalloc(rows * self._row_bytes)))
        resources.callback(cudart.cudaFree, self.device_address)
        memory = (ctypes.c_float * (rows * columns)).from_address(self._host_address)
        self.host: Matrix = np.ctypeslib.as_array(memory).reshape(rows, columns)

    def upload(self, rows: int, stream: "Stream") -> None:
        kind = cudart.cudaMemcpyKind.cudaMemcpyHostToDevice
        self._copy(self.device_address, self._host_address, rows, kind, stream)

    def download(self, rows: int, stream: "Stream") -> None:
        kind = cudart.cudaMemcpyKind.cudaMemcpyDeviceToHost
        self._copy(self._host_address, self.device_address, rows, kind, stream)

    def _copy(self, target: int, source: int, rows: int, kind: Any, stream: "Stream") -> None:
        _checked(
            cudart.cudaMemcpyAsync(target, source, rows * self._row_bytes, kind, stream.handle)
        )


class Stream:
    """A CUDA stream that can record its work as a graph and replay it."""

    def __init__(self, resources: ExitStack) -> None:
        self.handle = _checked(cudart.cudaStreamCreate())
        self._graph: Any = None
        resources.callback(cudart.cudaStreamDestroy, self.handle)
        resources.callback(self.forget)

    def record(self, work: Callable[[], None]) -> bool:
        """Captures `work`. False if it cannot be captured, and must be enqueued each time."""
        self.forget()
        mode = cudart.cudaStreamCaptureMode.cudaStreamCaptureModeThreadLocal
        _checked(cudart.cudaStreamBeginCapture(self.handle, mode))
        try:
            work()
            enqueued = True
        except ExportError:
            enqueued = False
        status, graph = cudart.cudaStreamEndCapture(self.handle)
        if status == cudart.cudaError_t.cudaSuccess:
            if enqueued:
                status, instance = cudart.cudaGraphInstantiate(graph, 0)
                self._graph = instance if status == cudart.cudaError_t.cudaSuccess else None
            cudart.cudaGraphDestroy(graph)
        if self._graph is None:
            cudart.cudaGetLastError()  # clears it, or TensorRT's next run would report it
        return self._graph is not None

    def replay(self) -> None:
        _checked(cudart.cudaGraphLaunch(self._graph, self.handle))

    def forget(self) -> None:
        if self._graph is not None:
            cudart.cudaGraphExecDestroy(self._graph)
            self._graph = None

    def wait(self) -> None:
        _checked(cudart.cudaStreamSynchronize(self.handle))
