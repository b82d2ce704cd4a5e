"""Our TensorRT code against a stand-in that keeps CUDA's rules and computes with ONNX Runtime.

It checks our logic: caching, batching, graph capture and clean-up. `hw_tests/` checks TensorRT.
"""

import ctypes
import logging
import sys
from enum import Enum
from importlib.machinery import ModuleSpec
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest

from edge_rul.models.loading import locate
from export import ExportError, open_runtime, read_bundle
from export.onnx_runtime import OnnxRuntime
from export.onnx_wire import read_names

Status = Enum("Status", "cudaSuccess cudaErrorNoDevice")
OK = Status.cudaSuccess
BUNDLE = read_bundle(locate("starter"))


class Cuda:
    """Work is queued, and happens only on a synchronise."""

    cudaError_t, cudaMemcpyKind, cudaStreamCaptureMode = Status, MagicMock(), MagicMock()

    def __init__(self):
        self.memory, self.queue, self.capture, self.launches, self.gpu = {}, [], None, 0, b"Orin"
        self.cudaMallocHost, self.cudaFreeHost = self.cudaMalloc, self.cudaFree
        self.cudaStreamDestroy = self.cudaGraphDestroy = self.cudaGraphExecDestroy = lambda _: (OK,)
        self.cudaStreamCreate = lambda: (OK, 7)
        self.cudaGetDevice = lambda: (OK if self.gpu else Status.cudaErrorNoDevice, 0)
        self.cudaGetDeviceProperties = lambda _: (
            OK,
            SimpleNamespace(name=self.gpu, major=8, minor=7),
        )
        self.cudaGraphInstantiate = lambda graph, flags: (OK, graph)

    def cudaMalloc(self, size):
        block = ctypes.create_string_buffer(size)
        self.memory[ctypes.addressof(block)] = block
        return OK, ctypes.addressof(block)

    def cudaFree(self, address):
        del self.memory[address]

    def submit(self, work):
        (self.queue if self.capture is None else self.capture).append(work)
        return (OK,)

    def cudaMemcpyAsync(self, target, source, size, kind, stream):
        assert size <= min(len(self.memory[target]), len(self.memory[source]))
        return self.submit(lambda: ctypes.memmove(target, source, size))

    def cudaStreamBeginCapture(self, stream, mode):
        self.capture = []
        return (OK,)

    def cudaStreamEndCapture(self, stream):
        graph, self.capture = self.capture, None
        return OK, graph

    def cudaGraphLaunch(self, graph, stream):
        self.launches += 1
        self.queue += graph
        return (OK,)

    def cudaStreamSynchronize(self, stream):
        assert self.capture is None
        while self.queue:
            self.queue.pop(0)()
        return (OK,)


class Context:
    def __init__(self, cuda, graph, error):
        self.cuda, self.cpu, self.error, self.addresses = cuda, OnnxRuntime(graph), error, {}

    def set_tensor_address(self, name, address):
        self.addresses[name] = address
        return True

    def set_input_shape(self, name, shape):
        self.shape = shape
        return name == read_names(BUNDLE.graph)[0] and shape[0] <= 256

    def execute_async_v3(self, stream):
        blocks = (self.cuda.memory[self.addresses[name]] for name in read_names(BUNDLE.graph))
        x, y = (np.frombuffer(block, np.float32) for block in blocks)

        def work(shape=self.shape):
            result = self.cpu.run(x[: np.prod(shape)].reshape(shape)).ravel()
            y[: len(result)] = result + self.error

        return self.cuda.submit(work)


@pytest.fixture
def gpu(monkeypatch):
    cuda, trt = (
        Cuda(),
        MagicMock(__version__="10.3.0", __spec__=ModuleSpec("tensorrt", None), Dims=list, error=0),
    )
    trt.Builder().build_serialized_network.return_value = BUNDLE.graph
    trt.Runtime().deserialize_cuda_engine = lambda plan: SimpleNamespace(
        create_execution_context=lambda: Context(cuda, plan, trt.error)
    )
    for name, module in {
        "tensorrt": trt,
        "cuda": MagicMock(),
        "cuda.bindings": MagicMock(runtime=cuda),
    }.items():
        monkeypatch.setitem(sys.modules, name, module)
    yield SimpleNamespace(cuda=cuda, trt=trt, builds=trt.Builder().build_serialized_network)
    for name in ("tensorrt_runtime", "tensorrt_engine", "cuda_device"):
        sys.modules.pop(f"export.{name}", None)


def test_any_batch_runs_on_buffers_allocated_once(gpu):
    runtime, cpu = open_runtime(BUNDLE, "tensorrt"), OnnxRuntime(BUNDLE.graph)
    rng, buffers = np.random.default_rng(0), set(gpu.cuda.memory)
    for rows in (1, 1, 1, 97, 97, 600):
        inputs = rng.normal(size=(rows, BUNDLE.test_inputs.shape[1])).astype(np.float32)
        np.testing.assert_allclose(runtime.run(inputs), cpu.run(inputs), atol=0.03)
    assert gpu.cuda.launches == 4 and set(gpu.cuda.memory) == buffers
    runtime.close()
    assert not gpu.cuda.memory


def test_an_engine_that_cannot_become_a_graph_still_runs_in_full_precision(gpu):
    gpu.cuda.cudaGraphInstantiate = lambda *_: (Status.cudaErrorNoDevice, None)
    gpu.cuda.cudaGetLastError = MagicMock()
    runtime = open_runtime(BUNDLE, "tensorrt")
    np.testing.assert_allclose(runtime.run(BUNDLE.test_inputs), BUNDLE.test_outputs, atol=0.03)
    assert gpu.cuda.cudaGetLastError.called and not gpu.cuda.launches
    config = gpu.trt.Builder().create_builder_config()
    config.clear_flag.assert_called_once_with(gpu.trt.BuilderFlag.TF32)


def test_the_engine_is_cached_by_gpu_and_version_and_rebuilt_if_damaged(gpu, tmp_path):
    def builds():
        open_runtime(BUNDLE, "tensorrt").close()
        return gpu.builds.call_count

    assert (builds(), builds()) == (1, 1)
    (engine,) = tmp_path.rglob("*.engine")
    engine.write_bytes(engine.read_bytes()[:-9])
    assert builds() == 2
    gpu.cuda.gpu = b"Thor"
    assert builds() == 3
    gpu.trt.__version__ = "11.0"
    assert builds() == 4


def test_tensorrt_8_takes_the_precision_as_a_flag(gpu):
    gpu.trt.NetworkDefinitionCreationFlag = SimpleNamespace(EXPLICIT_BATCH=0)
    open_runtime(BUNDLE, "tensorrt").close()
    gpu.trt.Builder().create_network.assert_called_once_with(1)
    gpu.trt.Builder().create_builder_config().set_flag.assert_called_once_with(
        gpu.trt.BuilderFlag.INT8
    )


@pytest.mark.parametrize("fault", ["wrong numbers", "no GPU"])
def test_only_auto_falls_back_and_it_says_why(gpu, caplog, fault):
    gpu.trt.error, gpu.cuda.gpu = (1, b"Orin") if fault == "wrong numbers" else (0, None)
    words = "test vectors" if gpu.trt.error else "cudaErrorNoDevice"
    with pytest.raises(ExportError, match=words):
        open_runtime(BUNDLE, "tensorrt")
    with caplog.at_level(logging.INFO, "export"):
        assert open_runtime(BUNDLE).name == "onnx"
    assert words in caplog.text


@pytest.mark.parametrize("faster", ["onnx", "tensorrt"])
def test_auto_takes_the_faster(gpu, monkeypatch, faster):
    monkeypatch.setattr("export.runtime.latency_s", lambda runtime, _: 1 + (runtime.name != faster))
    assert open_runtime(BUNDLE).name == faster


def test_without_tensorrt_the_remedy_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    with pytest.raises(ExportError, match=r"\[tensorrt\]"):
        open_runtime(BUNDLE, "tensorrt")
