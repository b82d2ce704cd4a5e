"""Weeks of a simulated leaking cell, from a virtual BMS through `bench` to C firmware."""

import os
import select
import tty

from edge_rul import Bench, PackOptions
from edge_rul.samples import Samples
from edge_rul.simulate.faults import Fault
from edge_rul.simulate.field import FieldPack
from edge_rul.simulate.serving import virtual_bms
from firmware_bridge.health_message import EVENTS
from tests.firmware_bridge.firmware import health_decoder
from tests.support import in_thread, serving

CELL, DAYS = 5, 50


def test_the_c_decoder_reads_the_leaking_cells_number(tmp_path):
    pack = FieldPack(1, "home", "nmc", fault=Fault("leak", 10, 0.005, cell=CELL))
    readings = Samples.joined(list(pack.days(DAYS))).readings()
    uart, port = os.openpty()
    tty.setraw(port)
    sink, decode, heard = f"serial://{os.ttyname(port)}?health=1", health_decoder(tmp_path), []
    with (
        serving(virtual_bms("jbd", None, print), readings) as bms,
        Bench(
            "starter", f"jbd://{bms.port}", [sink], pack=PackOptions(100, chemistry="nmc")
        ) as bench,
    ):

        def firmware():
            stream = b""
            while select.select([uart], [], [], 60)[0] and not (heard and heard[-1].cell):
                stream += os.read(uart, 4096)
                heard[:] = decode(stream)
            bench.monitor.stop()

        with in_thread(firmware, lambda: None):
            bench.run(600)
    assert (heard[0].event, heard[0].cell) == (0, 0)
    assert (EVENTS[heard[-1].event - 1], heard[-1].cell) == ("self_discharge", CELL)
    assert heard[-1].action > 0 and 70 < heard[-1].capacity / 100 < 110
