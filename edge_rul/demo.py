"""The whole way on simulated cells: fleet, model, int8 bundle, a virtual BMS on a pty, a plot."""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from edge_rul.errors import require
from edge_rul.forecast.estimate import Estimate
from edge_rul.history import SIMULATED_PREFIX, History
from edge_rul.monitor.monitor import Monitor
from edge_rul.report import plots
from edge_rul.simulate.pack import SimulatedPack, write_fleet
from edge_rul.simulate.serving import pack_readings
from edge_rul.training.exporting import export_model
from edge_rul.training.settings import TrainSettings
from edge_rul.training.train import train
from firmware_bridge import EstimateMessage
from firmware_bridge.message import COUNTER_PERIOD
from firmware_bridge.protocols.jbd import JbdCodec
from firmware_bridge.virtual import PtyBms

FLEET_CELLS = 20


@dataclass(frozen=True)
class DemoResult:
    """`received` pairs each cycle with the last message that the BMS's side got for it."""

    true_life_cycles: float
    received: dict[int, EstimateMessage]
    plot: Path


def _monitor(
    bundle: Path, pack: SimulatedPack
) -> tuple[list[Estimate], dict[int, EstimateMessage]]:
    estimates: list[Estimate] = []
    heard: list[EstimateMessage] = []
    bms = PtyBms(JbdCodec(), None, heard.append)
    with TemporaryDirectory() as state:
        urls = f"jbd://{bms.port}", state, [f"serial://{bms.estimate_port}"]
        with Monitor(
            bundle, *urls, cell=f"{SIMULATED_PREFIX}pack", on_estimate=estimates.append
        ) as monitor:

            def serve() -> None:
                try:
                    bms.serve(pack_readings(pack))
                    bms.linger(0.5)
                finally:
                    monitor.stop()

            server = threading.Thread(target=serve, daemon=True)
            server.start()
            monitor.run()
            server.join()
    bms.close()
    # The wire carries no cycle number, so messages are matched to estimates by their content.
    payloads = {message.to_payload(): message for message in heard}
    received = {}
    for estimate in estimates:
        for counter in range(COUNTER_PERIOD):
            if message := payloads.get(estimate.to_message(counter).to_payload()):
                received[estimate.cycle] = message
    return estimates, received


def _draw(
    truth: History,
    life_cycles: float,
    eol_ah: float,
    halfway: Estimate,
    received: dict[int, EstimateMessage],
    path: Path,
) -> None:
    figure, (fade, life) = plots.new_figure(1, 2)
    figure.suptitle("A simulated pack, read over a serial port")
    plots.draw_trajectory(fade, truth, halfway, eol_ah)
    rows = [(c, m.rul_cycles, m.rul_low_cycles, m.rul_high_cycles) for c, m in received.items()]
    cycle, rul, low, high = np.array(rows, float).T
    life.fill_between(cycle, low, high, color=plots.BLUE, alpha=0.2, lw=0, label="its interval")
    life.plot(cycle, rul, color=plots.BLUE, label="received by the BMS")
    life.plot(cycle, np.maximum(life_cycles - cycle, 0), color=plots.GREY, ls="--", label="truth")
    life.set(xlabel="cycles", ylabel="remaining life, cycles")
    for axis in (fade, life):
        axis.legend(frameon=False)
    plots.save(figure, path)


def run_demo(
    out: str | os.PathLike[str], seed: int = 0, say: Callable[[str], None] = print
) -> DemoResult:
    for module in ("torch", "onnx", "matplotlib"):
        require(module)
    folder, pack = Path(out), SimulatedPack(seed)
    settings = TrainSettings(rated_ah=pack.rated_ah, eol=0.8, seed=seed)
    say(f"1/4 Ageing {FLEET_CELLS} simulated cells.")
    logs = write_fleet(folder / "fleet", FLEET_CELLS, replace(pack, series_cells=1))
    say("2/4 Training and calibrating.")
    train(logs, folder / "model", settings)
    say("3/4 Exporting to int8 ONNX.")
    export_model(folder / "model", folder / "bundle")
    say("4/4 Monitoring a new simulated pack: a virtual JBD board on a pty, time sped up.")
    estimates, received = _monitor(folder / "bundle", pack)
    capacity_ah = pack.capacities_ah().min(axis=1)
    cycles = np.arange(1, len(capacity_ah) + 1)
    life_cycles = (
        History("", cycles, cycles, capacity_ah).life_cycles(settings.threshold_ah) or np.nan
    )
    known = [e for e in estimates if e.capacity_ah]
    measured = History("", *np.array([(e.cycle, e.age_cycles, e.capacity_ah) for e in known]).T)
    halfway = min(known, key=lambda estimate: abs(estimate.cycle - life_cycles / 2))
    _draw(measured, life_cycles, settings.threshold_ah, halfway, received, folder / "forecast.png")
    return DemoResult(life_cycles, received, folder / "forecast.png")
