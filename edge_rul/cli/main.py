"""The `edge-rul` command: its subcommands, its logging and its exit codes."""

import atexit
import gc
import io
import logging
import os
import shlex
import sys
from collections.abc import Sequence
from importlib import import_module
from itertools import chain

import click
from click.shell_completion import get_completion_class

from edge_rul import progress
from edge_rul.cli import options, output
from edge_rul.errors import EdgeRulError, FieldError
from edge_rul.files.refusals import UnclearError

# Each is a module of this package, with a command of the same name.
_GROUPS = {
    "See how a pack is doing": ("report", "status", "explain", "predict", "history"),
    "Monitor a live pack": ("run", "name", "bench", "scan", "decode", "doctor"),
    "Install on devices, and fetch their states": ("flash", "collect"),
    "Try it with no battery": ("demo", "simulate"),
    "Look into files": ("cycles", "inspect", "data"),
    "Train a model of your own cells": ("train", "evaluate", "export", "reproduce"),
}
_PACKAGES = ("edge_rul", "export", "calibrate", "firmware_bridge")


class _GroupedCommands(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Lists the commands by purpose, each with its whole first sentence."""
        others = [name for name in self.commands if name not in chain(*_GROUPS.values())]
        width = max(map(len, self.commands))
        for title, names in {**_GROUPS, "Other commands": tuple(others)}.items():
            with formatter.section(title):
                formatter.write_dl(
                    [(n.ljust(width), self.commands[n].get_short_help_str(200)) for n in names]
                )


@click.group(
    cls=_GroupedCommands,
    context_settings={
        "help_option_names": ["-h", "--help"],
        "show_default": True,
        "max_content_width": 100,
    },
    epilog=options.examples(
        "report log.csv --rated-ah 100 --chemistry lfp",
        "run starter --rated-ah 100 --source auto:///dev/ttyUSB0 --state state",
        "train fleet.csv --eol-ah 0.88 --out model",
        "demo",
    ),
)
@click.version_option(package_name="edge-rul", message="edge-rul %(version)s")
def cli() -> None:
    """Tell a BMS how much life its battery has left.

    Its estimates are advice. They do not replace the protection that a BMS gives.
    """


@cli.command(epilog=options.examples("completion bash >> ~/.bashrc"))
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script for a shell's tab completion."""
    if kind := get_completion_class(shell):
        click.echo(kind(cli, {}, "edge-rul", "_EDGE_RUL_COMPLETE").source())


for _name in chain(*_GROUPS.values()):
    cli.add_command(getattr(import_module(f"edge_rul.cli.{_name}"), _name))


def _exit_code(error: Exception) -> int | None:
    """2 for bad input, 1 for a failure of the machine or device, None for a fault of ours."""
    from calibrate import CalibrationError
    from export import ExportError
    from export.flash import DeviceError
    from firmware_bridge import BridgeError

    if isinstance(error, DeviceError | OSError | MemoryError):
        return 1
    return (
        2
        if isinstance(error, EdgeRulError | ExportError | BridgeError | CalibrationError)
        else None
    )


def main(arguments: Sequence[str] | None = None) -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our matrices are too small to gain
    os.environ["EDGE_RUL_OWNS_PROCESS"] = str(os.getpid())  # see jit.py
    atexit.register(gc.freeze)  # or Python spends a quarter second collecting Numba's objects
    gc.set_threshold(50_000)  # and a tenth of a second more while they are made
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show
    for package in _PACKAGES:
        logging.getLogger(package).handlers = [output.LogHandler()]
        logging.getLogger(package).setLevel(logging.INFO)
    for library in ("can", "cantools"):  # what matters of their logs reaches us as errors
        logging.getLogger(library).handlers = [logging.NullHandler()]
    progress.show_with(output.progress_bar if sys.stderr.isatty() else progress.logged)
    try:
        cli.main(arguments, "edge-rul")
    except Exception as error:
        if os.environ.get("EDGE_RUL_TRACEBACK"):
            raise
        message = error.in_flags() if isinstance(error, FieldError) else str(error)
        message = message or type(error).__name__
        if (code := _exit_code(error)) is None:
            message = (
                f"{error!r}. This is a fault in edge-rul. Please report it, with the output "
                "under EDGE_RUL_TRACEBACK=1."
            )
        if isinstance(error, UnclearError):
            given = sys.argv[1:] if arguments is None else arguments
            message += f"\nTry: {shlex.join(['edge-rul', *given, *error.options])}"
        click.echo(output.printable(f"error: {message}"), err=True)
        sys.exit(code or 1)
