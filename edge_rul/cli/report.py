"""`edge-rul report`."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import click

from edge_rul.cli import options, output

if TYPE_CHECKING:
    from edge_rul.fleet.summary import FleetReport

_MOST_LISTED = 20
scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Read the states on this Dask cluster."
)


def _worst(fleet: "FleetReport") -> None:
    from edge_rul.report.shelf import NO_CLEARANCE

    actions = Counter(own.action for own in fleet.packs)
    tally = ", ".join(f"{count} to {action}" for action, count in actions.items())
    output.say(f"{len(fleet.packs)} packs: {tally}. The worst come first.")
    rows = (
        (
            own.estimate.cell,
            own.action,
            " ".join(own.reasons) + " (simulated)" * own.estimate.simulated,
        )
        for own in fleet.packs[:_MOST_LISTED]
    )
    output.table(("Pack", "What to do", "Why"), rows)
    output.say(f"\n{NO_CLEARANCE}\n")


def _of_the_whole(fleet: "FleetReport") -> None:
    if (found := fleet.replacements).quarters:
        year = found.quarters[3]
        output.say(
            f"Replacements: {found.to_retire} to retire, {found.at_end} probably at the end, and "
            f"by the end of {year.name} about {year.total_expected:g} more "
            f"({year.total_low} to {year.total_high})."
        )
    named = {
        "Fading faster than their use explains": [own for own, _ in fleet.fast_faders or ()],
        "Not heard from": fleet.silent,
    }
    for title, packs in named.items():
        if packs:
            names = ", ".join(own.estimate.cell for own in packs[:_MOST_LISTED])
            output.say(f"{title}: {names}{' and more' * (len(packs) > _MOST_LISTED)}.")


@click.command(
    epilog=options.examples(
        "report history.csv --rated-ah 280 --chemistry lfp --out pack.html",
        "report state --out pack.html",
        "report fleet --out fleet.html --csv fleet.csv --passport passports.json",
    )
)
@click.argument("data", metavar="STATE_OR_LOG...", nargs=-1, required=True, type=click.Path())
@click.option("--out", type=click.Path(), default="pack.html", help="The page to write.")
@click.option("--csv", type=click.Path(), help="Also write a table with a row for each pack.")
@click.option(
    "--passport", type=click.Path(), help="Also write the EU battery passport's data, as JSON."
)
@click.option("--model", help="A model or bundle, in place of the starter.")
@scheduler_option
@options.starter_eol
@options.reading
@options.pack
@options.as_json
def report(data: tuple[str, ...], out: str, as_json: bool, **values: Any) -> None:
    """Write a page on the health of a pack or a fleet, for its owner."""
    from edge_rul.fleet.report import pages_folder, report_fleet

    fleet = report_fleet(
        data,
        out,
        options=options.read_options(values),
        pack=options.pack_options(values),
        with_json=as_json,
        **{name: values[name] for name in ("model", "eol", "csv", "passport", "scheduler")},
    )
    if as_json:
        for row in fleet.json_rows():
            output.emit(row)
        return
    if 0 < len(fleet.reports) <= _MOST_LISTED:
        output.packs(fleet.reports, as_json=False)
    else:
        _worst(fleet)
    if fleet.is_fleet:
        _of_the_whole(fleet)
    if fleet.damaged:
        output.say(f"States that could not be read: {len(fleet.damaged)}.")
    beside = "" if fleet.reports else f", and each pack's is in {pages_folder(out)}"
    output.say(f"The page is {out}{beside}.")
