"""Building a TensorRT 8.6 to 11 engine from a bundle, and caching it on the device."""

import logging
import os
from pathlib import Path

import tensorrt as trt

from export.bundle import Bundle
from export.errors import ExportError
from export.folder import cache_folder, sha256, write_file
from export.onnx_wire import read_names

_log = logging.getLogger(__name__)

MAX_BATCH = 256
LOGGER = trt.Logger(trt.Logger.Severity.WARNING)
_HASH_CHARS = 64
# JetPack 6.0's TensorRT 8.6 has no strongly typed networks, and takes the precision as a flag.
_IS_TYPED = hasattr(trt.NetworkDefinitionCreationFlag, "STRONGLY_TYPED")


def engine_path(bundle: Bundle, gpu: str) -> Path:
    """An engine fits one graph, one kind of GPU and one version of TensorRT."""
    key = sha256(f"{bundle.graph_hash} {gpu} {trt.__version__} {MAX_BATCH} no-tf32".encode())
    return cache_folder() / f"{key[:32]}.engine"


def parse(builder: trt.Builder, graph: bytes) -> tuple[trt.INetworkDefinition, trt.OnnxParser]:
    """The graph as a network, and the parser, which owns its weights."""
    kind = "STRONGLY_TYPED" if _IS_TYPED else "EXPLICIT_BATCH"
    network = builder.create_network(1 << int(getattr(trt.NetworkDefinitionCreationFlag, kind)))
    parser = trt.OnnxParser(network, LOGGER)
    if not parser.parse(graph):
        errors = "; ".join(parser.get_error(i).desc() for i in range(parser.num_errors))
        raise ExportError(f"TensorRT cannot parse the graph: {errors}. Use --runtime onnx.")
    return network, parser


def build_plan(bundle: Bundle) -> bytes:
    builder = trt.Builder(LOGGER)
    network, _parser = parse(builder, bundle.graph)
    width = bundle.test_inputs.shape[1]
    profile = builder.create_optimization_profile()
    smallest, usual, largest = (trt.Dims([rows, width]) for rows in (1, 16, MAX_BATCH))
    profile.set_shape(read_names(bundle.graph)[0], smallest, usual, largest)
    config = builder.create_builder_config()
    # On by default. From Orin on, it rounds the inputs of float products to 10 bits.
    config.clear_flag(trt.BuilderFlag.TF32)
    if not _IS_TYPED and bundle.precision != "fp32":
        config.set_flag(getattr(trt.BuilderFlag, bundle.precision.upper()))
    config.add_optimization_profile(profile)
    config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, 256 << 20)
    plan = builder.build_serialized_network(network, config)
    if plan is None:
        raise ExportError(
            "TensorRT could not build the engine; its log says why. Use --runtime onnx."
        )
    return bytes(plan)  # type: ignore[call-overload, no-any-return, unused-ignore]  # a buffer


def load_engine(runtime: trt.Runtime, bundle: Bundle, gpu: str) -> trt.ICudaEngine:
    """The cached engine, or a new one if that is missing or damaged."""
    path = engine_path(bundle, gpu)
    stored = path.read_bytes() if os.access(path, os.R_OK) else b""
    # TensorRT trusts what it deserialises, so the file carries its own hash.
    if stored[:_HASH_CHARS] == sha256(plan := stored[_HASH_CHARS:]).encode():
        if (engine := runtime.deserialize_cuda_engine(plan)) is not None:
            return engine
    _log.info("Building the TensorRT engine. This happens once, and may take minutes.")
    plan = build_plan(bundle)
    try:
        write_file(path, sha256(plan).encode() + plan)
    except ExportError as error:
        _log.warning("The engine is not cached: %s Set XDG_CACHE_HOME.", error)
    if (engine := runtime.deserialize_cuda_engine(plan)) is None:
        raise ExportError("TensorRT cannot load the engine that it built. Use --runtime onnx.")
    return engine
