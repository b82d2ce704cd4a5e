"""Helpers for tests."""

import json
import os
import shutil
import socket
import sys
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pytest

from edge_rul.samples import Samples
from firmware_bridge import Reading

COMMAND = [sys.executable, "-m", "edge_rul"]
READING = Reading(13.2, -4.5, 0.62, (3.301, 3.299, 3.305, 3.295), (21.0, -3.0), time_s=100.0)


def missing(reason):
    """Skips, except in CI, where a skip would hide that something is not tested."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def program(name):
    return shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") or missing(
        f"{name} is not installed"
    )


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_for(condition, timeout_s=60):
    deadline_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "waited in vain"
        time.sleep(0.01)
    return result


@contextmanager
def in_thread(work, stop):
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    try:
        yield thread
    finally:
        stop()
        thread.join(30)


@contextmanager
def serving(bms, readings):
    def work():
        bms.serve(readings)
        bms.linger(600)

    try:
        with in_thread(work, bms.stop):
            yield bms
    finally:
        bms.close()


def steady_readings():
    """The same pack for ever, a second apart."""
    from dataclasses import replace
    from itertools import count

    return (replace(READING, time_s=float(second)) for second in count(1))


def read_until(source, count):
    readings = []
    wait_for(lambda: readings.extend(source.read()) or len(readings) >= count)
    return readings


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def rows(self):
        assert self.code == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]

    def refused(self, *words):
        assert self.code == 2, self.err
        assert "Traceback" not in self.err
        for word in words:
            assert word in self.err


def fleet_table(path, seeds, scale=1.0, life_cycles=120, name="simulated-{}"):
    """Simulated cells of 1 Ah as a per-cycle table with one charge channel."""
    from edge_rul.simulate.ageing import simulated_soh

    lines = ["cell,cycle,capacity_ah,cv_time_s"]
    for seed in seeds:
        rng = np.random.default_rng(seed)
        soh = simulated_soh(rng, life_cycles)
        taper_s = 100_000 / len(soh) + 1000 * (1 - soh) + rng.normal(0, 5, len(soh))
        rows = enumerate(zip(soh * scale, taper_s, strict=True), 1)
        lines += [f"{name.format(seed)},{n},{ah:.6f},{s:.1f}" for n, (ah, s) in rows]
    path.write_text("\n".join(lines) + "\n")
    return path


def pack_samples(cycles, **settings):
    from itertools import islice

    from edge_rul import SimulatedPack

    return Samples.joined(list(islice(SimulatedPack(**settings).cycles(), cycles)))


def log_file(path, samples):
    columns = np.column_stack([samples.time_s, samples.voltage_v, samples.current_a])
    np.savetxt(path, columns, "%.4f", ",", header="time_s,voltage_v,current_a", comments="")
    return path
