"""The device's side of flashing. It is sent over SSH, so it needs only the standard library.

PREFIX/releases/NAME   one version: its environment, files and unit
PREFIX/current         a link to the one that runs; `previous` to the one before
PREFIX/state, cache    shared by all versions
"""

from __future__ import annotations

import fcntl
import grp
import hashlib
import json
import os
import platform
import pwd
import re
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

UNIT = "edge-rul.service"
COPIES = "state/**/*.v[0-9]*.*"  # see `original_of`
# JetPack installs the first three for the system's Python, and pip's wheels have the last two.
TENSORRT_PACKAGES = (
    "tensorrt tensorrt_lean tensorrt_dispatch tensorrt_bindings tensorrt_libs".split()
)
SERVICE_USER = "edge-rul" if os.geteuid() == 0 else None
SYSTEMCTL = ["systemctl"] if SERVICE_USER else ["systemctl", "--user"]


class StepError(Exception):
    """A step failed. The message says what the user can do."""


def say(text: str) -> None:
    with suppress(OSError):  # the host may be gone
        os.write(2, f"{text}\n".encode())


def run(step: str, command: list[str], cwd: Path | None = None) -> str:
    done = subprocess.run(
        command, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False
    )
    if done.returncode:
        output = (done.stdout + done.stderr).strip()[-1500:]
        raise StepError(f"{step} failed:\n{output}")
    return done.stdout


def succeeds(command: list[str]) -> str | None:
    try:
        return run("", command).strip()
    except (StepError, OSError):
        return None


def first_match(path: str, pattern: str) -> str | None:
    match = re.search(pattern, Path(path).read_text(), re.DOTALL) if os.path.isfile(path) else None
    return ".".join(match.groups()) if match else None


def linked(prefix: Path, link: str) -> str | None:
    return Path(os.readlink(prefix / link)).name if (prefix / link).is_symlink() else None


def relink(prefix: Path, link: str, name: str | None) -> None:
    scratch = prefix / f".{link}"
    (scratch if name else prefix / link).unlink(missing_ok=True)
    if name:
        scratch.symlink_to(f"releases/{name}")
        scratch.replace(prefix / link)


def service(prefix: Path) -> dict[str, Any]:
    """A service that has crashed and been restarted has another `process`."""
    return {
        "current": linked(prefix, "current"),
        "previous": linked(prefix, "previous"),
        "is_active": succeeds([*SYSTEMCTL, "is-active", "--quiet", UNIT]) is not None,
        "process": succeeds([*SYSTEMCTL, "show", "--property=MainPID", "--value", UNIT]),
    }


def probe(prefix: Path) -> dict[str, Any]:
    existing = next(path for path in (prefix, *prefix.parents) if path.exists())
    return {
        "prefix": str(prefix),
        "machine": platform.machine(),
        "python": ".".join(platform.python_version_tuple()[:2]),
        "glibc": platform.libc_ver()[1] or "2.17",
        "jetpack": succeeds(["dpkg-query", "-Wf", "${Version}", "nvidia-jetpack"]) or None,
        "jetson_linux": first_match("/etc/nv_tegra_release", r"R(\d+).*?REVISION: ([\d.]+)"),
        "cuda": first_match("/usr/local/cuda/version.json", r'"version"\s*:\s*"(\d+\.\d+)'),
        "tensorrt": succeeds(
            [sys.executable, "-c", "import tensorrt; print(tensorrt.__version__)"]
        ),
        "free_mb": shutil.disk_usage(existing).free >> 20,
        "systemd": shutil.which("systemctl") is not None,
        "service_user": SERVICE_USER,
        # Ports, and the GPU's two kinds of node. systemd refuses a group that does not exist.
        "groups": sorted({g.gr_name for g in grp.getgrall()} & {"dialout", "video", "render"}),
        "releases": [path.parent.name for path in prefix.glob("releases/*/ready")],
        **service(prefix),
    }


def unpack(size: int, folder: Path | None) -> None:
    with tempfile.TemporaryFile(dir=folder) as payload:
        shutil.copyfileobj(sys.stdin.buffer, payload)
        if payload.tell() != size:
            raise StepError("the upload was cut short. Run flash again.")
        payload.seek(0)
        with tarfile.open(fileobj=payload) as archive:
            for entry in archive:
                if folder and (source := archive.extractfile(entry)):
                    path = folder / entry.name
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.touch(0o600)  # settings and keys may hold secrets
                    path.write_bytes(source.read())


def link_system_package(name: str, folder: Path) -> bool:
    """Makes one of the system's packages importable from `folder`. False if there is none."""
    spec = find_spec(name)
    if spec is None or spec.origin is None:
        return False
    origin = Path(spec.origin)
    target = origin.parent if spec.submodule_search_locations else origin
    folder.mkdir(parents=True, exist_ok=True)
    (folder / target.name).symlink_to(target)
    return True


def create_environment(folder: Path) -> str:
    """Of the system's packages it sees only TensorRT: an old `coverage`, for one, breaks Numba."""
    # JetPack often lacks ensurepip, so pip is found elsewhere.
    run("Creating the environment", [sys.executable, "-m", "venv", "--without-pip", "venv"], folder)
    packages = folder / "venv/lib/python{}.{}/site-packages".format(*sys.version_info)
    for name in TENSORRT_PACKAGES:
        link_system_package(name, packages)
    return str(folder / "venv/bin/python")


def find_pip(folder: Path, python: str, is_shipped: bool) -> list[str]:
    if is_shipped:
        return [python, str(next(folder.glob("wheels/pip-*.whl")) / "pip")]
    # Run from a folder of its own, the system's pip does not take its neighbours for installed.
    pip = [python, str(folder / "wheels/system/pip")]
    if link_system_package("pip", folder / "wheels/system") and succeeds([*pip, "--version"]):
        return pip
    run("Finding pip (give the host a network, and it brings its own)", [python, "-m", "ensurepip"])
    return [python, "-m", "pip"]


def installed_sources(release: Path) -> set[str]:
    """The path, hash and size of each Python file that pip installed."""
    records = release.glob("venv/lib/*/site-packages/*.dist-info/RECORD")
    return {line for own in records for line in own.read_text().splitlines() if ".py," in line}


def reuse_compiled_code(cache: Path, old: Path, new: Path) -> None:
    """So that a new model or setting costs no compiling. The self-test compiles what is missing.

    Numba names a cache after its sources' folder, and older versions check their times too.
    """

    def cache_of(sources: Path) -> Path:
        return cache / f"{sources.name}_{hashlib.sha1(os.fsencode(sources)).hexdigest()}"

    if (sources := installed_sources(new)) != installed_sources(old):
        return
    folders = {Path(line.split(",")[0]).parent for line in sources}
    for packages in new.glob("venv/lib/*/site-packages"):
        for folder in (packages / own for own in folders):
            if cache_of(before := old / folder.relative_to(new)).is_dir():
                for path in folder.glob("*.py"):
                    shutil.copystat(before / path.name, path)
                shutil.copytree(cache_of(before), cache_of(folder), dirs_exist_ok=True)


def build(prefix: Path, folder: Path, request: dict[str, Any]) -> None:
    say("Installing packages.")
    python = create_environment(folder)
    pip = find_pip(folder, python, request["offline"])
    install = [
        *pip,
        "install",
        "--quiet",
        *(
            ["--no-index", "--find-links=wheels", "--ignore-installed"]
            if request["offline"]
            else []
        ),
    ]
    run("pip", [*install, "--ignore-installed", "--no-deps", request["requirements"][0]], folder)
    run(
        "pip",
        [*install, *request["requirements"]],
        folder,
    )
    shutil.rmtree(folder / "wheels")
    if current := linked(prefix, "current"):
        with suppress(OSError, ValueError):
            reuse_compiled_code(prefix / "cache", prefix / "releases" / current, folder)
    say("Running the self-test, which also fills the caches.")
    run("The self-test", [python, *request["self_test"]], folder)
    os.sync()
    (folder / "ready").touch()


def enable_linger() -> None:
    """Where polkit refuses a user this for themselves, someone may have done it for them."""
    user = pwd.getpwuid(os.getuid()).pw_name
    if not Path("/var/lib/systemd/linger", user).exists():
        run(
            f"Letting it run while logged out (run once: sudo loginctl enable-linger {user})",
            ["loginctl", "--no-ask-password", "enable-linger"],
        )


def start(prefix: Path, name: str) -> None:
    if SERVICE_USER:
        if succeeds(["id", SERVICE_USER]) is None:
            run(
                "Adding the service's user",
                ["useradd", "--system", "--no-create-home", SERVICE_USER],
            )
        release = prefix / "releases" / name
        owned = [
            prefix / "state",
            prefix / "cache",
            *(p for p in release.iterdir() if p.name not in ("venv", UNIT)),
        ]
        run("chown", ["chown", "-R", SERVICE_USER, *map(str, owned)])
    else:
        enable_linger()
    relink(prefix, "current", name)
    shutil.copyfile(prefix / "current" / UNIT, prefix / f".{UNIT}")
    (prefix / f".{UNIT}").replace(prefix / UNIT)
    os.sync()
    run("Enabling the service", [*SYSTEMCTL, "enable", "--force", str(prefix / UNIT)])
    run("Reloading systemd", [*SYSTEMCTL, "daemon-reload"])
    # The unit is of type notify, so this returns only once the service says that it is ready.
    run("Starting the service", [*SYSTEMCTL, "restart", UNIT])


def why_it_failed(folder: Path, arguments: list[str]) -> str:
    """Without a persistent journal a user cannot read their own service's log, so it runs again."""
    unit = "--unit" if SERVICE_USER else "--user-unit"
    log = succeeds(["journalctl", "--quiet", unit, UNIT, "-n", "8", "-o", "cat"]) or ""
    if log or SERVICE_USER or not arguments:
        return log
    try:
        run("It", ["timeout", "60", str(folder / "venv/bin/python"), *arguments], folder)
    except StepError as error:
        return str(error)
    return ""


def original_of(copy: Path) -> Path:
    """A release that migrates NAME.EXT keeps the old one as NAME.v1.EXT, for the release before."""
    return copy.with_name(re.sub(r"\.v\d+\.", ".", copy.name))


def put_back(copies: set[Path]) -> None:
    for copy in copies:
        original = original_of(copy)
        for leftover in copy.parent.glob(f"{original.name}-*"):
            leftover.unlink()
        copy.replace(original)


def remove_service(prefix: Path) -> None:
    succeeds([*SYSTEMCTL, "disable", "--now", UNIT])
    relink(prefix, "current", None)


def switch(prefix: Path, name: str, arguments: list[str]) -> dict[str, Any]:
    old, copies = linked(prefix, "current"), set(prefix.glob(COPIES))
    say(f"Switching to {name}.")
    try:
        start(prefix, name)
    except StepError as error:
        succeeds([*SYSTEMCTL, "stop", UNIT])
        log = why_it_failed(prefix / "releases" / name, arguments)
        put_back(set(prefix.glob(COPIES)) - copies)
        if old:
            start(prefix, old)
        else:
            remove_service(prefix)
        raise StepError(f"{error}\n{log}") from error
    if old != name:
        relink(prefix, "previous", old)
    links = {link: linked(prefix, link) for link in ("current", "previous")}
    for folder in (prefix / "releases").iterdir():
        if folder.name not in links.values() and re.fullmatch(r".+-[0-9a-f]{10}", folder.name):
            shutil.rmtree(folder)
    return service(prefix)


def go_back(prefix: Path) -> dict[str, Any]:
    """If the earlier release cannot open a migrated state, it gets the state as it left it."""
    earlier, later = str(linked(prefix, "previous")), str(linked(prefix, "current"))
    installed_s = (prefix / "releases" / earlier / "ready").stat().st_mtime
    by_age = sorted(prefix.glob(COPIES), key=lambda copy: copy.stat().st_mtime)
    copies = {original_of(copy): copy for copy in by_age if copy.stat().st_mtime > installed_s}
    if not copies:
        return switch(prefix, earlier, [])
    with suppress(StepError):
        start(prefix, earlier)
        relink(prefix, "previous", later)
        return service(prefix)
    succeeds([*SYSTEMCTL, "stop", UNIT])
    moves = []
    for original, copy in copies.items():
        kept = f"{original.stem}.of-{later}{original.suffix}"
        for path in original.parent.glob(f"{original.name}*"):  # with its write-ahead log
            moves.append((path, path.with_name(path.name.replace(original.name, kept))))
        moves.append((copy, original))
    for source, target in moves:
        source.replace(target)
    try:
        start(prefix, earlier)
    except StepError:
        succeeds([*SYSTEMCTL, "stop", UNIT])
        for source, target in reversed(moves):
            target.replace(source)
        start(prefix, later)
        raise
    relink(prefix, "previous", later)
    note = f"It has the state from before the upgrade. The later one is kept as *.of-{later}.*."
    say(note)
    return {**service(prefix), "note": note}


def withdraw(prefix: Path, name: str) -> dict[str, Any]:
    """Takes that release out of service, if it is in it. No rollback leads back to it."""
    if linked(prefix, "current") != name:
        return {**service(prefix), "was_running": False}
    if not linked(prefix, "previous"):
        remove_service(prefix)
        return {**service(prefix), "was_running": True}
    answer = go_back(prefix)
    relink(prefix, "previous", None)
    return {**answer, "previous": None, "was_running": True}


def install(prefix: Path, request: dict[str, Any]) -> dict[str, Any]:
    folder = prefix / "releases" / request["name"]
    if (folder / "ready").exists():
        unpack(request["size"], None)
    else:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        try:
            unpack(request["size"], folder)
            build(prefix, folder, request)
        except (StepError, OSError):
            shutil.rmtree(folder)
            raise
    return switch(prefix, request["name"], request["service"])


def handle(request: dict[str, Any]) -> dict[str, Any]:
    default = "/opt/edge-rul" if SERVICE_USER else "~/edge-rul"
    prefix = Path(request["prefix"] or default).expanduser().resolve()
    if request["action"] == "probe":
        return probe(prefix)
    if request["action"] == "service":
        return service(prefix)
    if request["action"] == "rollback" and not linked(prefix, "previous"):
        raise StepError(f"{prefix} has no earlier release to go back to.")
    for name in ("releases", "state", "cache"):
        (prefix / name).mkdir(parents=True, exist_ok=True)
    os.environ["NUMBA_CACHE_DIR"] = os.environ["XDG_CACHE_HOME"] = str(prefix / "cache")
    os.environ["PIP_NO_CACHE_DIR"] = "1"
    with (prefix / "lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        try:
            if request["action"] == "rollback":
                return go_back(prefix)
            if request["action"] == "withdraw":
                return withdraw(prefix, request["name"])
            return install(prefix, request)
        except StepError as error:
            current = linked(prefix, "current")
            outcome = (
                f"Release {current} stays in service." if current else "No service was installed."
            )
            raise StepError(f"{str(error).strip()}\n{outcome}") from error


if __name__ == "__main__":
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # a switch that has begun must finish
    try:
        answer = handle(json.loads(sys.argv[1]))
    except (StepError, OSError) as failure:
        answer = {"error": str(failure)}
    sys.stdout.write("\n" + json.dumps(answer) + "\n")
