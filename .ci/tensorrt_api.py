"""Type-checks our TensorRT code against the published Python wheels of versions 10.3 and 11.

The wheels have no stubs, and import only beside TensorRT's libraries. Empty libraries of the
same names satisfy the loader, so that the real signatures can be read off. Nothing of TensorRT
runs. The CUDA bindings have no signatures, so only their names are looked up.
"""

import ast
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory

EXPORT = Path(__file__).resolve().parents[1] / "export"


def python(*arguments: object, **variables: str) -> None:
    subprocess.run(
        [sys.executable, "-m", *map(str, arguments)], env={**os.environ, **variables}, check=True
    )


def unpack(requirement: str, folder: Path) -> Path:
    python("pip", "download", "-q", "--no-deps", "--only-binary=:all:", "-d", folder, requirement)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder)
    return folder


def legal(line: str) -> str:
    """Some C++ signatures are not Python, such as one with an argument named `in`."""
    if match := re.match(r"\s*def \w+\(.*:$", line):
        try:
            ast.parse(line.strip() + " ...")
        except SyntaxError:
            return match[0].partition("(")[0] + "(*arguments):\n"
    return line


def check_tensorrt(version: str, work: Path) -> None:
    module = unpack(f"tensorrt-cu12-bindings=={version}", work) / "tensorrt_bindings/tensorrt.so"
    undefined = subprocess.check_output(["nm", "-Du", module], text=True)
    source = "".join(
        f"void {name}(void) {{}}\n"
        for name in re.findall(r"U ((?:create|get|init)\w+)\n", undefined)
    )
    for library in set(re.findall(rb"libnv\w+\.so\.\d+", module.read_bytes())):
        subprocess.run(
            ["cc", "-shared", "-fPIC", "-xc", "-", "-o", work / library.decode()],
            input=source.encode(),
            check=True,
        )
    python(
        "pybind11_stubgen",
        "tensorrt",
        "--ignore-all-errors",
        "-o",
        work / "stubs",
        PYTHONPATH=str(module.parent),
        LD_LIBRARY_PATH=str(work),
    )
    stub = next((work / "stubs").rglob("*.pyi"))
    lines = stub.read_text().splitlines(keepends=True)
    stub.write_text("# mypy: ignore-errors\n__version__: str\n" + "".join(map(legal, lines)))
    (work / "mypy.ini").write_text(
        f"[mypy]\nmypy_path = {work}/stubs\nstrict = True\nfollow_imports = silent\n"
        "[mypy-cuda.*,onnxruntime.*]\nignore_missing_imports = True\n"
    )
    print(f"TensorRT {version}: ", end="", flush=True)
    python(
        "mypy",
        "--config-file",
        work / "mypy.ini",
        "--cache-dir",
        work.parent / "cache",
        EXPORT / "tensorrt_engine.py",
        EXPORT / "tensorrt_runtime.py",
    )


def check_cuda(version: str, work: Path) -> None:
    names = set(re.findall(r"\.(cuda[A-Z]\w+)", (EXPORT / "cuda_device.py").read_text()))
    content = b"".join(
        path.read_bytes() for path in unpack(f"cuda-bindings=={version}", work).rglob("*runtime.*")
    )
    if absent := sorted(name for name in names if not re.search(name.encode() + rb"\b", content)):
        sys.exit(f"cuda-bindings {version} lacks {', '.join(absent)}")
    print(f"cuda-bindings {version}: has all {len(names)} names that we use")


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        for wanted in ("10.3.0", "11.*"):
            check_tensorrt(wanted, Path(scratch, f"tensorrt{wanted[:2]}"))
        for wanted in ("12.*", "13.*"):
            check_cuda(wanted, Path(scratch, f"cuda{wanted[:2]}"))
