"""The TOML file that can hold the settings of `run`."""

import sys
from pathlib import Path
from typing import Any

import click

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


def _load(context: click.Context, _: click.Parameter, path: str | None) -> None:
    if path is None:
        return
    try:
        document = tomllib.loads(Path(path).read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise click.BadParameter(f"{path}: {error}. Give a TOML file.") from error
    if (version := document.pop("version", 1)) != 1:
        raise click.BadParameter(f"{path} has version {version}, not 1. Upgrade edge-rul.")
    known = {p.name: p for p in context.command.params if p.expose_value and p.name != "as_json"}
    defaults: dict[str, Any] = {}
    for key, value in document.items():
        if (name := key.replace("-", "_")) not in known:
            raise click.BadParameter(
                f"{path}: unknown setting {key!r}. Use: {', '.join(map(str, known))}."
            )
        if isinstance(value, dict):
            value = [f"{k}={v}" for k, v in value.items()]
        values = [str(item) for item in (value if isinstance(value, list) else [value])]
        if not known[name].multiple and len(values) != 1:
            raise click.BadParameter(f"{path}: {key} takes one value, not a list.")
        defaults[name] = values if known[name].multiple else values[0]
    context.default_map = defaults


option = click.option(
    "--config",
    type=click.Path(),
    is_eager=True,
    expose_value=False,
    callback=_load,
    help="A TOML file of these settings. The command line overrides it.",
)
