"""Inference on the GPU: buffers allocated once, and one CUDA graph launch per call."""

from contextlib import ExitStack

import numpy as np
import tensorrt as trt

from export.bundle import Bundle, Matrix
from export.cuda_device import Buffer, Stream, gpu_name
from export.errors import ExportError
from export.onnx_wire import read_names
from export.tensorrt_engine import LOGGER, MAX_BATCH, load_engine


class TensorRtRuntime:
    name = "tensorrt"

    def __init__(self, bundle: Bundle) -> None:
        gpu = gpu_name()  # without one this fails clearly, where TensorRT's factories return null
        with ExitStack() as resources:
            try:
                self._runtime = trt.Runtime(LOGGER)
                self._engine = load_engine(self._runtime, bundle, gpu)
                self._context = self._engine.create_execution_context()
            except (TypeError, RuntimeError) as error:
                raise ExportError(
                    f"TensorRT cannot start: {error}. Run `edge-rul doctor`."
                ) from error
            if self._context is None:
                raise ExportError("TensorRT has no memory for the engine. Use --runtime onnx.")
            self._stream = Stream(resources)
            self._inputs = Buffer(MAX_BATCH, bundle.test_inputs.shape[1], resources)
            self._outputs = Buffer(MAX_BATCH, bundle.test_outputs.shape[1], resources)
            self._input, output = read_names(bundle.graph)
            for name, buffer in ((self._input, self._inputs), (output, self._outputs)):
                if not self._context.set_tensor_address(name, buffer.device_address):
                    raise ExportError(f"The engine has no tensor {name!r}. Export the model again.")
            self._resources = resources.pop_all()
        self._rows = 0
        self._recorded = False

    def run(self, inputs: Matrix) -> Matrix:
        starts = range(0, len(inputs), MAX_BATCH)
        return np.concatenate(
            [self._run_batch(inputs[start : start + MAX_BATCH]) for start in starts]
        )

    def _enqueue(self) -> None:
        self._inputs.upload(self._rows, self._stream)
        if not self._context.execute_async_v3(int(self._stream.handle)):
            raise ExportError("TensorRT could not run the engine; its log says why.")
        self._outputs.download(self._rows, self._stream)

    def _run_batch(self, inputs: Matrix) -> Matrix:
        self._inputs.host[: len(inputs)] = inputs
        if len(inputs) != self._rows:
            # A graph holds one shape, and TensorRT must run a new shape once before a capture.
            self._rows, self._recorded = len(inputs), False
            if not self._context.set_input_shape(self._input, trt.Dims(list(inputs.shape))):
                raise ExportError(f"The engine does not take inputs of shape {inputs.shape}.")
            self._enqueue()
            self._stream.wait()
            self._recorded = self._stream.record(self._enqueue)
        elif self._recorded:
            self._stream.replay()
        else:
            self._enqueue()
        self._stream.wait()
        return self._outputs.host[: self._rows].copy()

    def close(self) -> None:
        self._resources.close()
