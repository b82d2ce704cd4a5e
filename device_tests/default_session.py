"""Runs the bundles in a folder as someone without edge-rul would: in ONNX Runtime as it comes."""

import sys
from pathlib import Path

import numpy as np

from export.bundle import TOLERANCES
from export.onnx_runtime import integer_layers


def main(folder: Path) -> None:
    import onnxruntime  # only after `export` has switched its telemetry off

    onnxruntime.set_default_logger_severity(4)  # an emulator cannot pin threads to its cores
    graphs = sorted(folder.glob("*/model.onnx"))
    assert len(graphs) == 5, "the starter, and both networks with and without curves"
    for graph in graphs:
        session, vectors = (
            onnxruntime.InferenceSession(graph),
            np.load(graph.parent / "vectors.npz"),
        )
        (outputs,) = session.run(None, {session.get_inputs()[0].name: vectors["inputs"]})
        error = np.abs(outputs - vectors["outputs"]).max()
        spread = np.ptp(vectors["outputs"], axis=0).max()  # a briefly trained network's is small
        assert error <= min(TOLERANCES["int8"], spread / 10), (graph, error, spread)
        fused, quantised = integer_layers(graph.read_bytes())
        assert fused == quantised > 0, (graph, fused, quantised)
        print(
            f"ok: {graph.parent.name}: off by {error:.2g} of {spread:.2g}; {fused} integer layers"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
