"""Options that several commands share, and the objects that they make."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any, TypeVar

import click

from edge_rul.files.options import ReadOptions

if TYPE_CHECKING:
    from edge_rul.health.records import PackOptions

Command = TypeVar("Command", bound=Callable[..., Any])
POSITIVE = click.FloatRange(0, min_open=True)


def group(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  edge-rul {line}" for line in lines)


as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object per line.")
data = click.argument("data", nargs=-1, required=True, type=click.Path())
runtime = click.option(
    "--runtime",
    type=click.Choice(["auto", "onnx", "tensorrt", "numpy"]),
    default="auto",
    help="What runs a bundle. auto takes the fastest that passes its test vectors.",
)
starter_eol = click.option(
    "--eol", type=float, help="For the starter: end of life as a share of rated.  [default: 0.8]"
)
reading = group(
    click.option(
        "--column",
        multiple=True,
        metavar="NAME=HEADER",
        help="Which column holds cycle, capacity_ah, time_s, voltage_v, current_a, soc, cell …",
    ),
    click.option(
        "--unit", multiple=True, metavar="NAME=UNIT", help="A column's unit, as in current_a=mA."
    ),
    click.option(
        "--current-sign",
        type=click.Choice(["charge", "discharge"]),
        help="What the file's positive current does.",
    ),
    click.option("--time-format", help="A strptime format, as in '%d/%m/%Y %H:%M:%S'."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The file's decimal mark."),
    click.option("--encoding", help="The file's encoding, as in cp1251."),
    click.option("--cutoff-v", type=float, help="Count discharge only down to this voltage."),
    click.option(
        "--cells",
        type=click.Choice(["per-file", "per-folder"]),
        help="Whether each log or each folder is a cell.",
    ),
)
pack = group(
    click.option(
        "--rated-ah", type=float, help="Rated capacity, for the starter or a pack of another size."
    ),
    click.option(
        "--series-cells",
        type=int,
        help="Cells in series, if their voltages are not reported.  [default: 1]",
    ),
    click.option("--age-cycles", type=float, help="Full cycles at the first reading; 0 is new."),
    click.option("--age-days", type=float, help="Days of age at the first reading; 0 is new."),
    click.option("--used", is_flag=True, help="Not new, and of unknown age."),
    click.option("--chemistry", help="lfp, nmc, nca, lco (also lipo), lmo or lto."),
    click.option("--full-v", type=float, help="One cell's voltage when it is full."),
    click.option("--empty-v", type=float, help="One cell's voltage when it is empty."),
    click.option(
        "--rated-c-rate",
        type=float,
        help="The discharge rate at which --empty-v is reached; 0 for a rest voltage.",
    ),
    click.option(
        "--replaced",
        metavar="DATE",
        help="When its cells were replaced: a date, or days since the first reading.",
    ),
    click.option(
        "--ocv", type=click.Path(), help="One cell's rest voltage: a CSV of soc,voltage_v."
    ),
    click.option("--anode", type=click.Path(), help="Its half-cell curve, to tell why it fades."),
    click.option("--cathode", type=click.Path(), help="The same for the cathode."),
    click.option(
        "--current-gain", type=float, help="Multiplies the measured current.  [default: 1]"
    ),
    click.option(
        "--plan",
        multiple=True,
        metavar="KEY=VALUE",
        help=(
            "The use from now on: cycles_per_day, temperature_c, dod, mean_soc, charge_c_rate or "
            "discharge_c_rate."
        ),
    ),
    click.option("--max-gap-s", type=float, help="The longest interval to count charge over."),
)


def _pairs(option: str, items: Sequence[str]) -> dict[str, str]:
    for item in items:
        if not all(item.partition("=")):
            raise click.BadParameter(f"{item!r} is not like NAME=VALUE.", param_hint=option)
    return {item.partition("=")[0].strip(): item.partition("=")[2] for item in items}


def read_options(values: dict[str, Any]) -> ReadOptions:
    given = {f.name: values[f.name] for f in fields(ReadOptions) if f.name in values}
    return ReadOptions(
        _pairs("--column", values["column"]), _pairs("--unit", values["unit"]), **given
    )


def pack_options(values: dict[str, Any]) -> "PackOptions":
    from edge_rul.health.records import PackOptions

    given = {f.name: values.get(f.name) for f in fields(PackOptions)}
    return PackOptions(**{name: value for name, value in given.items() if value is not None})
