"""Static, symmetric int8 in quantise-dequantise (QDQ) form, which TensorRT reads as it is and
ONNX Runtime turns into integer kernels.

Each layer is written in a form that ONNX Runtime fuses with its default options:

    layer                          weight scales   kernel
    MatMul                         per output      MatMulIntegerToFloat
    MatMul, a stack of matrices    one             MatMulIntegerToFloat, which takes no more
    Gemm, with its bias apart      per output      QGemm
    Conv, with its bias apart      per output      QLinearConv, which needs a quantised output

TensorRT takes an LSTM's or GRU's weights only in floating point, so they stay.
"""

import copy
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from calibrate import activation_scale
from export.bundle import Matrix
from export.onnx_runtime import open_session
from export.tracing import replace_nodes, shorten_names
from export.weight_codes import rounded, weight_scales

_SMALLEST_WEIGHT = 512  # under this, a weight saves less than its scales and nodes cost
_FEWEST_OUTPUTS = 4  # a narrower layer gives the answer, and nothing averages its rounding out
_WEIGHTED = ("MatMul", "Gemm", "Conv")  # their second input is the weight
_PLAIN = {"alpha": 1, "beta": 1, "transA": 0}  # a Gemm with other attributes stays in float


def _attributes(node: onnx.NodeProto) -> dict[str, Any]:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}


def _output_axis(node: onnx.NodeProto, rank: int) -> int:
    if node.op_type == "Conv" or _attributes(node).get("transB"):
        return 0
    return rank - 1


def _is_worth_quantising(node: onnx.NodeProto, weights: dict[str, Matrix]) -> bool:
    if node.op_type not in _WEIGHTED or not set(node.input[1:]) <= weights.keys():
        return False
    weight = weights[node.input[1]]
    is_plain = all(_attributes(node).get(name, usual) == usual for name, usual in _PLAIN.items())
    if weight.ndim < 2 or not is_plain:
        return False
    outputs = weight.shape[_output_axis(node, weight.ndim)]
    return weight.size >= _SMALLEST_WEIGHT and outputs >= _FEWEST_OUTPUTS


def _observe(model: onnx.ModelProto, names: set[str], inputs: Matrix) -> dict[str, Matrix]:
    probe = copy.deepcopy(model)
    inner = sorted(names - {"x", "y"})
    probe.graph.output.extend(
        helper.make_tensor_value_info(n, TensorProto.FLOAT, None) for n in inner
    )
    values = open_session(probe.SerializeToString()).run(["y", *inner], {"x": inputs})
    return {"x": inputs, **dict(zip(["y", *inner], values, strict=True))}


class _Writer:
    """Collects the quantised graph's nodes. Each method returns the name of the value it adds."""

    def __init__(self, graph: onnx.GraphProto) -> None:
        self.graph = graph
        self.nodes: list[onnx.NodeProto] = []
        self._steps: set[float] = set()

    def constant(self, value: Any) -> str:
        name = f"constant_{len(self.graph.initializer)}"
        self.graph.initializer.append(numpy_helper.from_array(np.asarray(value), name))
        return name

    def node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"value_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, inputs, [name], **attributes))
        return name

    def _scale_and_zero(self, scale: Any) -> tuple[str, str]:
        zero = np.zeros(np.shape(scale), np.int8)
        return self.constant(np.asarray(scale, np.float32)), self.constant(zero)

    def activation(self, name: str, observed: Matrix) -> str:
        step = np.float32(activation_scale(observed))
        # ONNX Runtime merges equal quantisers, and then fuses none of the layers that share one.
        while float(step) in self._steps:
            step = np.nextafter(step, np.float32(np.inf))
        self._steps.add(float(step))
        scales = self._scale_and_zero(step)
        return self.node("DequantizeLinear", self.node("QuantizeLinear", name, *scales), *scales)

    def weight(self, value: Matrix, inputs: Matrix) -> str:
        """Takes a matrix or a stack of them, inputs × outputs, and the rows that they multiply."""
        scale = weight_scales(value) if value.ndim == 2 else weight_scales(value).max()
        if inputs.shape[:-2] != value.shape[:-2]:
            inputs = inputs.reshape(-1, inputs.shape[-1])
        codes = self.constant(rounded(value / scale, inputs))
        return self.node("DequantizeLinear", codes, *self._scale_and_zero(scale), axis=1)

    def filters(self, value: Matrix) -> str:
        """Takes a convolution's weight, whose outputs come first."""
        scale = weight_scales(value.reshape(len(value), -1).T)
        codes = self.constant(np.round(value.T / scale).T.astype(np.int8))
        return self.node("DequantizeLinear", codes, *self._scale_and_zero(scale), axis=0)

    def product(self, rows: str, inputs: Matrix, weight: Matrix) -> str:
        """`rows` names the quantised input, and `inputs` are its observed values."""
        if inputs.ndim == weight.ndim == 3 and len(inputs) == 1:
            # All matrices of the stack read the same rows. Side by side they are one matrix,
            # which has a scale per output, and which a runtime packs once instead of at each call.
            joined = self.node("MatMul", rows, self.weight(np.hstack(list(weight)), inputs))
            shape = self.constant(np.array([-1, len(weight), weight.shape[2]], np.int64))
            return self.node("Transpose", self.node("Reshape", joined, shape), perm=[1, 0, 2])
        # ONNX Runtime would join a plain MatMul and the sum after it into a Gemm in float.
        operator = "Gemm" if inputs.ndim == weight.ndim == 2 else "MatMul"
        return self.node(operator, rows, self.weight(weight, inputs))

    def layer(
        self, node: onnx.NodeProto, weights: dict[str, Matrix], observed: dict[str, Matrix]
    ) -> None:
        inputs, (weight, *bias) = observed[node.input[0]], (weights[n] for n in node.input[1:])
        rows, attributes = self.activation(node.input[0], inputs), _attributes(node)
        if node.op_type == "Conv":
            bias = [b.reshape(-1, *[1] * (weight.ndim - 2)) for b in bias]
            result = self.node("Conv", rows, self.filters(weight), **attributes)
            result = self.activation(result, observed[node.output[0]] - sum(bias))
        else:
            result = self.product(rows, inputs, weight.T if attributes.get("transB") else weight)
        readers = {n.op_type for n in self.graph.node if node.output[0] in n.input}
        if not bias and node.op_type != "Conv" and readers & {"Relu", "Clip"}:
            # ONNX Runtime leaves a product in float if one of these follows at once.
            bias = [np.zeros(weight.shape[0 if attributes.get("transB") else -1], np.float32)]
        if bias:
            self.node("Add", result, self.constant(bias[0]))
        self.nodes[-1].output[0] = node.output[0]


def to_int8(model: onnx.ModelProto, calibration_inputs: Matrix) -> onnx.ModelProto:
    """Takes a traced graph. Each activation gets one scale, from the calibration inputs."""
    model = copy.deepcopy(model)
    graph = model.graph
    weights = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
    layers = [node for node in graph.node if _is_worth_quantising(node, weights)]
    names = {n.input[0] for n in layers} | {n.output[0] for n in layers if n.op_type == "Conv"}
    observed = _observe(model, names, calibration_inputs)
    writer = _Writer(graph)
    for node in graph.node:
        if node in layers:
            writer.layer(node, weights, observed)
        else:
            writer.nodes.append(node)
    replace_nodes(graph, writer.nodes)
    return shorten_names(model)
