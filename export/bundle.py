"""The bundle: a graph, test vectors, and whatever its application needs to know."""

import io
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from export.folder import FolderFormat, sha256

Matrix = NDArray[np.float32]
BUNDLE_FORMAT = FolderFormat("bundle", "manifest.json", 4, ("model.onnx", "vectors.npz"))
# Runtimes round differently, and in int8 one such rounding can move a value by a whole step.
TOLERANCES = {"fp32": 5e-3, "fp16": 3e-2, "int8": 3e-2}


@dataclass(frozen=True)
class Bundle:
    graph: bytes
    precision: str
    test_inputs: Matrix
    test_outputs: Matrix
    application: dict[str, Any]

    @property
    def graph_hash(self) -> str:
        return sha256(self.graph)


def write_bundle(bundle: Bundle, path: str | os.PathLike[str]) -> None:
    """Writes atomically. It replaces an older bundle, and nothing else."""
    vectors = io.BytesIO()
    np.savez(vectors, inputs=bundle.test_inputs, outputs=bundle.test_outputs)
    files = {"model.onnx": bundle.graph, "vectors.npz": vectors.getvalue()}
    BUNDLE_FORMAT.write(Path(path), {"precision": bundle.precision, **bundle.application}, files)


def read_bundle(path: str | os.PathLike[str]) -> Bundle:
    """Raises ExportError if the bundle is missing, damaged or from a newer release."""
    manifest, files = BUNDLE_FORMAT.read(Path(path))
    vectors = np.load(io.BytesIO(files["vectors.npz"]), allow_pickle=False)
    precision = manifest.pop("precision")
    for key in ("format", "format_version", "files", "sha256"):
        del manifest[key]
    return Bundle(files["model.onnx"], precision, vectors["inputs"], vectors["outputs"], manifest)
