"""TensorRT's rules for a graph, checked without a GPU.

The source is the operator table of onnx/onnx-tensorrt for TensorRT 10.0. Only operators that
were looked up there pass.
"""

import onnx
from onnx import TensorProto, numpy_helper

_OPSETS = range(9, 21)
_SUPPORTED = frozenset(
    """Abs Add BatchNormalization Cast Clip Concat ConstantOfShape Conv DequantizeLinear Div Equal
    Erf Exp Expand Flatten Gather Gemm GRU Identity LayerNormalization LeakyRelu Log LSTM MatMul
    Max MaxPool Min Mul Neg Pad Pow QuantizeLinear ReduceMean ReduceSum Relu Reshape Shape Sigmoid
    Slice Softmax Softplus Split Sqrt Squeeze Sub Tanh Tile Transpose Unsqueeze Where
    And AveragePool Cos Elu GlobalAveragePool GlobalMaxPool Greater HardSigmoid Less LogSoftmax Not
    Or PRelu ReduceL2 ReduceMax ReduceMin Selu Sin Softsign Sum""".split()
)
# The input of each operator that must be an initializer.
_CONSTANT_INPUTS = {
    **dict.fromkeys(("ReduceMean", "ReduceSum", "Squeeze", "Unsqueeze"), 1),
    **dict.fromkeys(("QuantizeLinear", "DequantizeLinear"), 1),
    **dict.fromkeys(("Slice", "Pad"), 3),
}
_TYPES = (
    TensorProto.FLOAT,
    TensorProto.FLOAT16,
    TensorProto.INT8,
    TensorProto.INT32,
    TensorProto.INT64,
    TensorProto.BOOL,
)


def violations(model: onnx.ModelProto) -> list[str]:
    """What TensorRT would refuse in this graph."""
    constants = {tensor.name: tensor for tensor in model.graph.initializer}
    found = [
        f"opset {opset.domain or 'ai.onnx'} {opset.version} is outside 9 to 20"
        for opset in model.opset_import
        if opset.domain or opset.version not in _OPSETS
    ]
    found += [
        f"{name} has type {TensorProto.DataType.Name(tensor.data_type)}"
        for name, tensor in constants.items()
        if tensor.data_type not in _TYPES
    ]
    dequantised = {n.output[0] for n in model.graph.node if n.op_type == "DequantizeLinear"}
    for node in model.graph.node:
        kind, label = node.op_type, f"{node.op_type} {node.name}".strip()
        if kind not in _SUPPORTED:
            found.append(f"{label} is not a supported operator")
        position = _CONSTANT_INPUTS.get(kind, len(node.input))
        if position < len(node.input) and node.input[position] not in ("", *constants):
            found.append(f"{label} needs a constant for input {position}")
        if kind.endswith("uantizeLinear"):
            # Without a zero point, ONNX quantises to unsigned bytes.
            zero = constants.get(node.input[2]) if len(node.input) > 2 else None
            if not zero or zero.data_type != TensorProto.INT8 or numpy_helper.to_array(zero).any():
                found.append(f"{label} is not symmetric int8")
        if kind in ("LSTM", "GRU"):
            flags = [a.name for a in node.attribute if a.name in ("layout", "input_forget") and a.i]
            found += [f"{label} needs {flag} 0" for flag in flags]
            if dequantised & set(node.input[1:3]):
                found.append(f"{label} has dequantised weights")
    return found
