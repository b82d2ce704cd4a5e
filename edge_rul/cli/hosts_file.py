"""The file of `--hosts`: a device on each line, followed by the options that are its own."""

import codecs
import re
import shlex
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from edge_rul.cli import options, output
from edge_rul.cli.run_settings import monitor_settings
from edge_rul.errors import EdgeRulError

if TYPE_CHECKING:
    from edge_rul.fleet.hosts import Host, HostResult

_MAX_BYTES = 10 << 20

device_options = options.group(
    click.option("--prefix", help="The folder on the device.  [default: ~/edge-rul]"),
    click.option("--python", default="python3", help="The device's Python."),
    click.option("-o", "--ssh-option", multiple=True, help="Passed to ssh, as in -o Port=2222."),
)
parallel_option = click.option(
    "--parallel", type=click.IntRange(1, 200), default=8, help="How many devices at a time."
)


@click.command(add_help_option=False)
@click.argument("target", metavar="USER@HOST")
@click.option("--name")
@click.option("--state")
@device_options
@monitor_settings
def _line() -> None:
    """Only parses, so that a line is read exactly as the command line is."""


def _text_of(path: str) -> str:
    try:
        with Path(path).open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise EdgeRulError(f"{path}: {error.strerror}. Give a file of hosts.") from error
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if len(data) > _MAX_BYTES or (b"\0" in data and not is_utf16):
        raise EdgeRulError(f"{path} is no list of hosts. Write one user@host on each line.")
    try:
        return data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def _host(line: str, fleet: dict[str, Any]) -> "Host | None":
    from edge_rul.fleet.hosts import Host
    from export.flash import Device

    # As in a shell, a comment begins only where a word would: a URL may hold a #.
    lexer = shlex.shlex(line, posix=True)
    lexer.whitespace_split, lexer.commenters, words = True, "", []
    while not line[lexer.instream.tell() :].lstrip().startswith("#"):  # type: ignore[attr-defined]
        if (word := lexer.get_token()) is None:
            break
        words.append(word)
    if not words:
        return None
    context = _line.make_context("a line", words)
    sources = {name: context.get_parameter_source(name) for name in context.params}
    own = {n: v for n, v in context.params.items() if sources[n] != ParameterSource.DEFAULT}
    target, ssh_options = own.pop("target"), list(own.pop("ssh_option", ()))
    if re.search(r"[,;=\[\]]", target):
        raise EdgeRulError(f"{target!r} is no SSH target. Write user@host, and then its options.")
    if with_port := re.fullmatch(r"(?:ssh://)?([^:]+):(\d+)", target):
        target, port = with_port.groups()
        ssh_options.insert(0, f"Port={port}")
    ports = [found[1] for text in ssh_options if (found := re.match(r"(?i)port[= ]+(\d+)", text))]
    name = own.pop("name", None) or "-".join([target.rpartition("@")[2], *ports[:1]])
    device = Device(
        target,
        own.pop("prefix", fleet["prefix"]),
        own.pop("python", fleet["python"]),
        (*ssh_options, *fleet["ssh_option"]),  # ssh takes the first value that it is given
    )
    state = own.pop("state", fleet.get("state"))
    options.pack_options({**context.params, **fleet, **own})
    return Host(name, device, own, state)


def read_hosts(path: str, fleet: dict[str, Any]) -> list["Host"]:
    """`fleet` has the command line's values, which a line's own replace."""
    from edge_rul.fleet.hosts import MAX_HOSTS
    from export import ExportError

    hosts: list[Host] = []
    lines_of_names: dict[str, int] = {}
    for number, line in enumerate(_text_of(path).splitlines(), 1):
        try:
            host = _host(line, fleet)
        except click.ClickException as error:
            raise EdgeRulError(f"{path}, line {number}: {error.format_message()}") from error
        except (ValueError, EdgeRulError, ExportError) as error:
            raise EdgeRulError(f"{path}, line {number}: {error}") from error
        if host is None:
            continue
        if (first := lines_of_names.setdefault(host.name, number)) != number:
            raise EdgeRulError(
                f"{path}, line {number}: {host.name} is also on line {first}. "
                "Remove one or, if they are two devices, give it a --name."
            )
        hosts.append(host)
        if len(hosts) > MAX_HOSTS:
            raise EdgeRulError(f"{path} has over {MAX_HOSTS} hosts, the limit. Split it.")
    if not hosts:
        raise EdgeRulError(f"{path} names no host. Write one user@host on each line.")
    return hosts


def show_results(results: Sequence["HostResult"], as_json: bool) -> None:
    """Exits with 1 if any device is left to do."""
    counts = Counter(own.result for own in results)
    is_left = any(counts[result] for result in ("failed", "unreachable", "held back"))
    if as_json:
        for own in results:
            output.emit(asdict(own))
    else:
        names = ["host", "result", "release", "packs", "received_bytes", "detail"]
        names = [name for name in names if any(getattr(own, name) for own in results)]
        output.table(names, ([getattr(own, name) for name in names] for own in results))
        tally = ", ".join(f"{count} {result}" for result, count in counts.items() if count)
        output.say(f"{tally}. A second run does only what is left." if is_left else f"{tally}.")
    if is_left:
        sys.exit(1)
