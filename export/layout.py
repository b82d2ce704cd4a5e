"""What a graph's input and output hold, written into the ONNX file for whoever runs it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from export.errors import ExportError
from export.onnx_runtime import INTEGER_KERNELS_KEY


@dataclass(frozen=True)
class Layout:
    """Both tensors are float32, batch × columns. Columns need not be named.

    Attributes:
        steps_before, steps_after: What a caller must do outside the graph, in order.
    """

    input_name: str = "x"
    output_name: str = "y"
    summary: str = ""
    input_columns: Sequence[str] = ()
    output_columns: Sequence[str] = ()
    steps_before: Sequence[str] = ()
    steps_after: Sequence[str] = ()


def label(model: Any, layout: Layout, precision: str, widths: tuple[int, int]) -> None:
    """Names a traced model's `x` and `y`, which have these widths, and sets its metadata."""
    graph = model.graph
    names = {"x": layout.input_name, "y": layout.output_name}
    columns = layout.input_columns, layout.output_columns
    for value, own, width in zip([*graph.input, *graph.output], columns, widths, strict=True):
        value.name = names[value.name]
        if own and len(own) != width:
            raise ExportError(f"{value.name} has {width} columns, and its layout names {len(own)}.")
        value.type.tensor_type.shape.dim[1].dim_value = width
    for node in graph.node:
        node.input[:] = [names.get(name, name) for name in node.input]
        node.output[:] = [names.get(name, name) for name in node.output]
    model.doc_string = layout.summary
    metadata = {"precision": precision, INTEGER_KERNELS_KEY: json.dumps(precision == "int8")}
    for key in ("input_columns", "output_columns", "steps_before", "steps_after"):
        metadata[key] = json.dumps(list(getattr(layout, key)), separators=(",", ":"))
    for key, text in metadata.items():
        model.metadata_props.add(key=key, value=text)
