"""`edge-rul simulate`."""

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

import edge_rul
from edge_rul.cli import options, output
from edge_rul.simulate.faults import FAULTS, Fault

if TYPE_CHECKING:
    from edge_rul.simulate.field import FieldPack
    from firmware_bridge import EstimateMessage


def _received(message: "EstimateMessage") -> str:
    parts = [f"received {message.status}"]
    if message.soh is not None:
        parts.append(f"state of health {message.soh:.1%}")
    if message.rul_cycles is not None:
        bounds = f"{message.rul_low_cycles} to {message.rul_high_cycles}"
        parts.append(f"{message.rul_cycles} cycles left ({bounds})")
    return ", ".join(parts)


def _fault(values: dict[str, Any]) -> Fault | None:
    day, *details = (values[f"fault_{name}"] for name in ("day", "size", "cell", "days"))
    if not values["fault"]:
        if any(value is not None for value in (day, *details)):
            raise click.UsageError("The --fault-... options describe a fault. Add --fault.")
        return None
    if not values["use"]:
        raise click.UsageError("--fault happens to a pack in service. Add --use.")
    if day is not None and day >= values["days"]:
        raise click.UsageError(f"--fault-day {day} is past the end. Give more --days.")
    return Fault(values["fault"], values["days"] // 2 if day is None else day, *details)


def _truth(pack: "FieldPack", days: int) -> tuple[dict[str, Any], str]:
    """What a monitor should find in the pack's log, as JSON and in words."""
    row: dict[str, Any] = {"true_capacity_ah": round(pack.capacity_ah(days), 2)}
    words = f"At its end the pack holds {row['true_capacity_ah']} Ah."
    if fault := pack.fault:
        cells = pack.fault_cells
        row.update(event=fault.event, event_day=fault.day, event_cells=list(cells))
        where = f" in cell {' and '.join(map(str, cells))}" if cells else ""
        words += f" A monitor should report the event {fault.event}{where}, from day {fault.day}."
    return row, words


@click.command(
    epilog=options.examples(
        "simulate --protocol daly",
        "simulate --recording cell.csv --speed 0",
        "simulate --can 'can://socketcan/vcan0?protocol=pylontech'",
        "simulate --fleet 12 --out fleet",
        "simulate --shelf 6 --rated-ah 5 --out packs",
        "simulate --use home --chemistry lfp --rated-ah 100 --age-days 900 --log pack.csv",
        "simulate --use fleet --fault loose_wire --fault-day 20 --log pack.csv",
    )
)
@click.option("--protocol", default="jbd", help="The serial protocol to serve on a pty.")
@click.option(
    "--can", metavar="URL", help="Serve on this CAN bus instead; written as for --source."
)
@click.option(
    "--awkward",
    is_flag=True,
    help="Reply late, with stray bytes and at a rack master's address. Runs in real time.",
)
@click.option("--inverter", is_flag=True, help="As --awkward, and an inverter polls the bus too.")
@click.option("--recording", type=click.Path(), help="Serve this log, not a simulated pack.")
@click.option("--cell", help="Which cell of the recording.")
@click.option(
    "--speed",
    type=click.FloatRange(0),
    default=3600.0,
    help="Simulated seconds per second; 0 is as fast as it is read.",
)
@click.option(
    "--fleet",
    type=click.IntRange(1, 1000),
    help="Write this many cells' logs to --out, or with --use packs' states, and serve nothing.",
)
@click.option(
    "--shelf",
    type=click.IntRange(1, 24),
    help="Write a year of flights of this many LiPo packs to --out, and serve nothing.",
)
@click.option("--out", type=click.Path(), default="fleet", help="The folder for those logs.")
@click.option("--cycles", type=click.IntRange(1), help="Stop the simulated pack after this many.")
@click.option(
    "--seed", type=click.IntRange(0), default=0, help="The same seed gives the same pack."
)
@click.option("--series-cells", type=click.IntRange(1, 512), default=4, help="Cells in series.")
@click.option("--rated-ah", type=click.FloatRange(0.01, 2000), default=20.0, help="Rated capacity.")
@click.option("--chemistry", type=click.Choice(["nmc", "ncm", "lco", "lfp"]), default="nmc")
@click.option(
    "--life-cycles", type=click.FloatRange(20, 20_000), default=200.0, help="A typical cell's life."
)
@click.option(
    "--soc-window",
    type=(float, float),
    default=(0.0, 1.0),
    help="The states of charge, from 0 to 1, that each cycle runs between.",
)
@click.option(
    "--use",
    type=click.Choice(["home", "commuter", "fleet", "standby", "robot"]),
    help="Simulate a pack in this kind of service, in place of laboratory cycles.",
)
@click.option(
    "--gauge",
    type=click.Choice(["counts", "learns"]),
    default="counts",
    help="With --use: whether its gauge learns the capacity.",
)
@click.option(
    "--age-days", type=click.FloatRange(0, 3650), default=0.0, help="With --use: its age at first."
)
@click.option("--days", type=click.IntRange(1, 3650), default=60, help="With --use: how long.")
@click.option("--log", type=click.Path(), help="With --use: write its log, and serve nothing.")
@click.option(
    "--fault",
    type=click.Choice(list(FAULTS)),
    metavar="KIND",
    help=f"With --use: what happens to it. One of {', '.join(FAULTS)}.",
)
@click.option(
    "--fault-day", type=click.IntRange(0), help="When the fault begins.  [default: halfway]"
)
@click.option("--fault-size", type=float, help="How large it is; docs/bench.md has the units.")
@click.option("--fault-cell", type=click.IntRange(1), help="The cell that it happens to.")
@click.option(
    "--fault-days", type=click.IntRange(1), help="How long it lasts.  [default: for ever]"
)
@options.reading
@options.as_json
def simulate(speed: float, as_json: bool, **values: Any) -> None:
    """Serve a simulated pack or a recording as a virtual BMS."""
    from edge_rul.files.folders import read_log
    from edge_rul.simulate import serving
    from edge_rul.simulate.field import FieldPack, write_log
    from edge_rul.simulate.flights import Shelf, write_shelf
    from edge_rul.simulate.pack import write_fleet

    def show(row: dict[str, Any], words: str) -> None:
        if as_json:
            output.emit({**row, "simulated": not values["recording"]})
        else:
            output.say(words)

    names = ("seed", "series_cells", "rated_ah", "chemistry", "life_cycles", "soc_window")
    pack = edge_rul.SimulatedPack(**{name: values[name] for name in names})
    if values["use"] and (values["recording"] or (values["fleet"] and values["log"])):
        raise click.UsageError("--use is a pack of its own. Drop --fleet and --recording.")
    if values["log"] and not values["use"]:
        raise click.UsageError("--log writes a pack in service. Add --use, or give --fleet.")
    if values["can"] and (values["awkward"] or values["inverter"]):
        raise click.UsageError("--awkward and --inverter are for a serial BMS. Drop --can.")
    fault = _fault(values)
    if values["shelf"]:
        if values["use"] or values["fleet"] or values["recording"]:
            raise click.UsageError(
                "--shelf has its own packs. Drop --use, --fleet and --recording."
            )
        shelf = Shelf(values["seed"], values["shelf"], values["series_cells"], values["rated_ah"])
        for path, true_ah in write_shelf(values["out"], shelf).items():
            words = f"Wrote simulated flights to {path}. That pack now holds {true_ah:.3g} Ah."
            show({"path": str(path), "true_capacity_ah": round(true_ah, 3)}, words)
        return
    if values["fleet"] and not values["use"]:
        for path in write_fleet(values["out"], values["fleet"], pack):
            show({"path": str(path)}, f"Wrote simulated cell {path}")
        return
    readings = serving.pack_readings(pack, values["cycles"])
    if values["use"]:
        names = ("seed", "use", "gauge", "series_cells", "rated_ah", "age_days")
        chemistry = values["chemistry"].replace("ncm", "nmc")
        used = FieldPack(chemistry=chemistry, fault=fault, **{name: values[name] for name in names})
        if values["fleet"]:
            from edge_rul.fleet.simulation import simulate_states

            simulate_states(values["out"], used, values["fleet"], values["days"])
            show({"path": values["out"]}, f"Wrote simulated monitors' states to {values['out']}.")
            return
        if values["log"]:
            write_log(values["log"], used, values["days"])
            truth, words = _truth(used, values["days"])
            show({"path": values["log"], **truth}, f"Wrote simulated log {values['log']}. {words}")
            return
        readings = (reading for day in used.days(values["days"]) for reading in day.readings())
    if values["recording"]:
        samples = read_log(values["recording"], values["cell"], options.read_options(values))[1]
        readings = serving.recorded_readings(samples)
    bms: Any = serving.virtual_bms(
        values["can"] or values["protocol"],
        speed if math.isfinite(speed) else None,
        lambda message: show(asdict(message), _received(message)),
        awkward=values["awkward"],
        inverter=values["inverter"],
    )
    source = values["can"] or f"{values['protocol']}://{bms.port}"
    sink = source.partition("?")[0] if values["can"] else f"serial://{bms.estimate_port}"
    what = values["recording"] or f"a simulated {pack.rated_ah:g} Ah pack"
    try:
        with output.stopping_on_signals(bms.stop):
            show(
                {"source": source, "publish": sink},
                f"Serving {what}. Connect with: --source {source} --publish {sink}",
            )
            bms.serve(readings)
            bms.linger(3)
    finally:
        bms.close()
