"""Builds every architecture in every precision with NVIDIA's TensorRT for RTX, which needs no GPU.

It shares its parser and builder with the Jetson's TensorRT, but is not the same. No engine runs.
"""

import sys
from importlib import import_module
from pathlib import Path

from edge_rul.models.architectures import ARCHITECTURES


def main() -> None:
    import_module("tensorrt_rtx_libs")
    sys.modules["tensorrt"] = import_module("tensorrt_rtx_bindings")
    sys.path.insert(0, str(Path(__file__).parents[1]))  # for device_tests and tests
    from device_tests.bundles import bundles
    from export.tensorrt_engine import build_plan

    for name, bundle in bundles(ARCHITECTURES, ("int8", "fp16", "fp32")):
        print(f"{name}: an engine of {len(build_plan(bundle)):,} bytes", flush=True)


if __name__ == "__main__":
    main()
