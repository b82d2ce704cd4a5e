"""Gets a network onto a device: ONNX, precisions, the bundle, runtimes and flashing.

A network here maps one float32 matrix, batch × inputs, to another.
"""

from export.bundle import Bundle, read_bundle, write_bundle
from export.errors import ExportError
from export.runtime import Runtime, open_runtime

__all__ = ["Bundle", "ExportError", "Runtime", "open_runtime", "read_bundle", "write_bundle"]
