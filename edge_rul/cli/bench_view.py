"""The live terminal view of a bench session."""

from rich.columns import Columns
from rich.console import Group, RenderableType
from rich.panel import Panel
from rich.text import Text

from edge_rul.cli.output import sparkline
from edge_rul.monitor.bench import Bench


def _cells(cells_v: tuple[float, ...]) -> RenderableType:
    if not (known := [v for v in cells_v if v == v]):
        return Text("not reported")
    styles = {min(known): "yellow", max(known): "cyan"}
    items = [
        Text(f"{number:>3}: {v:.3f}", styles.get(v, "")) for number, v in enumerate(cells_v, 1)
    ]
    return Group(Columns(items), Text(f"spread {1000 * (max(known) - min(known)):.0f} mV"))


def _curve(bench: Bench) -> str:
    curves = bench.monitor.extractor.curves
    curve = curves.dq_dv()
    if len(crossed_v := curves.voltage_v[curve == curve]) < 2:
        return "appears while the pack charges"
    return f"{crossed_v[0]:.2f} V {sparkline(curve.tolist(), 56)} {crossed_v[-1]:.2f} V"


def view(bench: Bench) -> RenderableType:
    stats, reading, estimate = bench.source.stats, bench.latest, bench.monitor.estimate
    pack = "waiting for the BMS"
    if reading:
        soc = "" if reading.soc is None else f"   SOC {reading.soc:.0%}"
        pack = (
            f"{reading.pack_voltage_v:.2f} V   {reading.current_a:+.2f} "
            f"A{soc}\n{sparkline(list(bench.currents_a), 70)}"
        )
    link = f"{stats.readings} readings, {stats.bad_frames} bad frames, {stats.timeouts} timeouts"
    panels: dict[str, RenderableType] = {
        "Pack (simulated)" if bench.source.is_simulated else "Pack": Text(pack),
        "Cells, V": _cells((reading and reading.cell_voltages_v) or ()),
        "IC curve of cell 1": Text(_curve(bench)),
        "Estimate": Text(f"cycle {estimate.cycle}, {estimate.status}: {estimate.in_words()}"),
    }
    return Group(
        *(Panel(body, title=title, title_align="left") for title, body in panels.items()),
        Text(f"{link}. Ctrl-C ends."),
    )
