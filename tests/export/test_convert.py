import json

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx import helper, numpy_helper

from export import ExportError, open_runtime
from export.convert import convert
from export.layout import Layout
from export.onnx_runtime import integer_layers
from export.tensorrt_rules import violations
from export.weight_codes import rounded, weight_scales

INPUTS = np.random.default_rng(0).normal(size=(200, 64)).astype(np.float32)


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.conv = torch.nn.Conv1d(8, 32, 3)
        self.lstm = torch.nn.LSTM(32, 8, batch_first=True)
        self.out = torch.nn.Sequential(torch.nn.Linear(8, 256), torch.nn.Linear(256, 128))

    def forward(self, rows):
        return self.out(self.lstm(self.conv(rows.reshape(-1, 8, 8)).transpose(1, 2))[0][:, -1])


@pytest.mark.parametrize(
    ("precision", "error", "size"), [("fp32", 1e-5, 1), ("fp16", 2e-3, 0.55), ("int8", 1e-2, 0.33)]
)
def test_each_precision_agrees_with_torch_at_any_batch_size(precision, error, size):
    network = Network()
    bundle = convert(network, INPUTS, precision)
    for rows in (INPUTS[:1], INPUTS):
        expected = network(torch.tensor(rows)).detach().numpy()
        assert np.abs(open_runtime(bundle, "onnx").run(rows) - expected).max() < error
    assert len(bundle.graph) <= size * len(convert(network, INPUTS, "fp32").graph)


def test_int8_is_static_symmetric_qdq_but_for_recurrent_weights():
    graph = onnx.load_from_string(convert(Network(), INPUTS).graph).graph
    tensors = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
    quantisers = [node for node in graph.node if node.op_type == "QuantizeLinear"]
    assert quantisers and all(
        tensors[n.input[2]] == np.int8(0) and tensors[n.input[1]] > 0 for n in quantisers
    )
    # TensorRT takes a recurrent layer's weights only in floating point.
    recurrent = {name for node in graph.node if node.op_type == "LSTM" for name in node.input}
    large = {name: value.dtype for name, value in tensors.items() if value.size >= 512}
    assert {name for name, kind in large.items() if kind != np.int8} == large.keys() & recurrent
    assert large.keys() & recurrent and large.keys() - recurrent


class Stacks(torch.nn.Module):
    """Every form of product, two of them on the same rows. Large weights lie side by side."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        shapes = (3, 64, 16), (3, 16, 16), (64, 48), (64, 48)
        self.weights = torch.nn.ParameterList(torch.randn(s).sign() / s[-2] for s in shapes)

    def forward(self, rows):
        shared, own, first, second = self.weights
        stacked = ((rows.unsqueeze(0) @ shared).tanh() @ own).transpose(0, 1).reshape(-1, 48)
        return stacked + rows @ first + (rows @ second).relu()


@pytest.mark.parametrize(("network", "layers"), [(Network(), 3), (Stacks(), 4)])
def test_a_default_session_computes_every_quantised_layer_in_integers(network, layers):
    bundle = convert(network, INPUTS)
    assert integer_layers(bundle.graph) == (layers, layers)
    (outputs,) = onnxruntime.InferenceSession(bundle.graph).run(None, {"x": INPUTS})
    assert np.abs(outputs - network(torch.tensor(INPUTS)).detach().numpy()).max() < 0.01


def test_no_two_weights_can_overflow_a_16_bit_sum():
    rng = np.random.default_rng(0)
    for rows in (1, 2, 3, 50):
        weights = rng.normal(rng.normal(size=400), 1, (rows, 400)).astype(np.float32)
        codes = rounded(weights / weight_scales(weights), rng.normal(1, 0.1, (99, rows))).astype(
            int
        )
        pairs = (codes[:, None] + codes)[~np.eye(rows, dtype=bool)]
        assert np.abs(codes).max() <= 127 and 255 * np.abs(pairs).max(initial=0) < 2**15
        assert np.abs(codes).max(0).min() >= 62


def test_rounding_errors_cancel_where_inputs_move_together():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(2, 500, 4)) @ rng.normal(size=(2, 4, 32))
    steps = rng.normal(0, 20, (2, 32, 16))
    ours, nearest = (inputs @ (codes - steps) for codes in (rounded(steps, inputs), steps.round()))
    assert ours.std() < 0.6 * nearest.std()


def test_export_refuses_layers_that_would_run_in_float(monkeypatch):
    monkeypatch.setattr("export.layout.INTEGER_KERNELS_KEY", "another")
    with pytest.raises(ExportError, match="Only 0 of 4"):
        convert(Stacks(), INPUTS)


@pytest.mark.parametrize("precision", ["int8", "fp16"])
def test_the_file_says_what_it_holds(precision):
    columns = [f"cell_{n}" for n in range(48)]
    bundle = convert(Stacks(), INPUTS, precision, Layout("volts", "lives", "Lives.", (), columns))
    session = onnxruntime.InferenceSession(bundle.graph)
    tensors = [(t.name, t.shape) for t in (*session.get_inputs(), *session.get_outputs())]
    assert tensors == [("volts", ["batch", 64]), ("lives", ["batch", 48])]
    assert json.loads(session.get_modelmeta().custom_metadata_map["output_columns"]) == columns
    assert open_runtime(bundle, "numpy")
    with pytest.raises(ExportError, match="64 columns"):
        convert(Stacks(), INPUTS, precision, Layout(input_columns=columns))


def test_int8_leaves_the_layer_that_gives_the_answer_in_float():
    layers = torch.nn.Sequential(torch.nn.Linear(64, 512), torch.nn.Linear(512, 2))
    tensors = onnx.load_from_string(convert(layers, INPUTS).graph).graph.initializer
    kinds = {value.size: value.dtype for value in map(numpy_helper.to_array, tensors)}
    assert (kinds[64 * 512], kinds[512 * 2]) == (np.int8, np.float32)


@pytest.mark.parametrize(
    ("node", "opset", "words"),
    [
        (helper.make_node("DynamicQuantizeLinear", ["x"], ["y"]), 17, "not a supported"),
        (helper.make_node("MatMulInteger", ["x", "x"], ["y"]), 17, "not a supported"),
        (helper.make_node("QuantizeLinear", ["x", "three", "three"], ["y"]), 17, "symmetric"),
        (helper.make_node("QuantizeLinear", ["x", "three"], ["y"]), 17, "symmetric"),
        (helper.make_node("LSTM", ["x"], ["y"], layout=1), 17, "layout"),
        (helper.make_node("Squeeze", ["x", "x"], ["y"]), 17, "constant"),
        (helper.make_node("Relu", ["x"], ["y"]), 21, "opset"),
    ],
)
def test_tensorrt_rules_catch(node, opset, words):
    graph = helper.make_graph(
        [node], "g", [], [], [numpy_helper.from_array(np.array(3, np.int8), "three")]
    )
    found = violations(helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)]))
    assert words in found[0]
