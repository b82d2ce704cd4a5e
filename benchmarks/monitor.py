"""The monitor on a saturated CAN bus and over ten simulated years, and the cost of one sample."""

import multiprocessing
import os
import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.common import DATA, at_most, finish, run_python
from edge_rul import Monitor, PackEstimator, PackOptions, SimulatedPack, doctor, load
from edge_rul.monitor.feeds import Feed
from edge_rul.samples import Samples
from firmware_bridge import Reading
from firmware_bridge.protocols import can_codec
from firmware_bridge.url import Url

FRAMES_PER_S, DURATION_S, CELLS = 8000, 15, 96
PACK = PackOptions(rated_ah=20)
WRITE_PAGE = "import sys, edge_rul; edge_rul.write_pack_report(*sys.argv[1:])"


def memory_mb(kind: str) -> float:
    return int(re.findall(rf"{kind}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def saturated_bus() -> tuple[int, int, float, float]:
    """Every frame is one that must be decoded. The load includes the sender's and the bus's."""
    import can

    source = f"can://virtual/bench?dbc={DATA}/bms/foxbms.dbc&rx_queue_size={FRAMES_PER_S // 4}"
    frames = can_codec(Url.parse(source)).twin(
        Reading(355.2, 10.0, 0.5, (3.7,) * CELLS, (25.0,) * 24), None
    )
    messages = [
        can.Message(arbitration_id=f.can_id, data=f.data, is_extended_id=False) for f in frames
    ]
    rounds = FRAMES_PER_S * DURATION_S // len(messages)
    with (
        TemporaryDirectory() as state,
        Monitor("starter", source, state, pack=PACK) as monitor,
        can.Bus("bench", "virtual") as bus,
    ):

        def send() -> None:
            start_s = time.monotonic()
            try:
                for index in range(rounds):
                    time.sleep(max(start_s + index * DURATION_S / rounds - time.monotonic(), 0))
                    for message in messages:
                        bus.send(message, timeout=0)  # a full queue ends the sending: a loss
                time.sleep(0.3)
            finally:
                monitor.stop()

        list(map(monitor.extractor.feed, islice(SimulatedPack().cycles(), 1)))  # loads the kernels
        cpu_s, wall_s = time.process_time(), time.monotonic()
        threading.Thread(target=send).start()
        monitor.run()
        share = (time.process_time() - cpu_s) / (time.monotonic() - wall_s)
        print(f"private memory on that bus: {memory_mb('RssAnon'):.0f} MB", flush=True)
        return rounds, monitor.feed.source.stats.readings, share, memory_mb("VmHWM")


class Years(Feed):
    """One full cycle a day of a 16-cell pack."""

    is_replay = False

    def __init__(self) -> None:
        self._cycles = islice(SimulatedPack(series_cells=16, life_cycles=5000).cycles(), 3650)
        self.memory_mb: list[float] = []

    def read(self) -> Samples | None:
        if (samples := next(self._cycles, None)) is None:
            self.finished = True
            return None
        self.memory_mb.append(memory_mb("VmRSS"))
        return replace(
            samples, time_s=samples.time_s - samples.time_s[0] + 86400 * len(self.memory_mb)
        )


def ten_years() -> tuple[float, ...]:
    feed = Years()
    with TemporaryDirectory() as state, Monitor("starter", feed, state, pack=PACK) as monitor:
        last = monitor.run()
        assert last.cycle == 3650 and last.rul_cycles
        state_mb = sum(entry.stat().st_size for entry in os.scandir(state)) / 1e6
        page, peak_mb = Path(state, "pack.html"), memory_mb("VmHWM")
        page_s, _ = run_python(WRITE_PAGE, state, page)
        page_mb = page.stat().st_size / 1e6
    return feed.memory_mb[364], feed.memory_mb[-1], peak_mb, state_mb, page_s, page_mb


def one_sample_ms() -> float:
    """The mean over whole cycles of 16 cells, so it includes each cycle's fit and estimate."""
    estimator = PackEstimator(load("starter"), PACK)
    cycles = list(islice(SimulatedPack(series_cells=16).cycles(), 13))
    for samples in cycles[:3]:  # loads the kernels
        estimator.feed(samples)
    rest = Samples.joined(cycles[3:])
    singles = [rest[row : row + 1] for row in range(len(rest))]
    start_s = time.process_time()
    for sample in singles:
        estimator.feed(sample)
    spent_s = time.process_time() - start_s
    assert estimator.finish().cycle == len(cycles)
    return 1000 * spent_s / len(singles)


def in_own_process(work: Callable[[], Any]) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work).result()


def main() -> None:
    in_own_process(doctor)  # fills the caches, as `flash` does
    at_most("feeding one sample of 16 cells, ms", in_own_process(one_sample_ms), floor=1, goal=1)
    sent, received, share, bus_mb = in_own_process(saturated_bus)
    at_most("readings lost on a saturated bus", sent - received, floor=0)
    at_most("share of a core", share, floor=0.7, goal=0.5)
    first_mb, last_mb, peak_mb, state_mb, page_s, page_mb = in_own_process(ten_years)
    at_most("memory after ten years over after one", last_mb / first_mb, floor=1.05)
    at_most("peak memory, MB", max(bus_mb, peak_mb), floor=225, goal=200)
    at_most("the page of ten years, s", page_s, floor=5)
    at_most("the page of ten years, MB", page_mb, floor=1)
    print(f"state after ten years: {state_mb:.1f} MB")
    finish()


if __name__ == "__main__":
    main()
