"""Serial and CAN loopback, and a live BMS."""

from contextlib import ExitStack

import pytest

from edge_rul import Bench, SimulatedPack
from edge_rul.simulate.serving import pack_readings, virtual_bms
from firmware_bridge import EstimateMessage, Status, open_sink
from firmware_bridge.links import CanLink, SerialLink
from firmware_bridge.message import DEFAULT_CAN_ID, MessageDecoder
from firmware_bridge.url import Url
from tests.support import serving, wait_for

MESSAGES = [EstimateMessage(Status.OK, 500 - n, 400, 600, 0.9, 0.9, n % 16) for n in range(50)]
BOTH = pytest.mark.parametrize("real", [False, True], ids=["virtual", "hardware"])


@BOTH
def test_serial_loopback(hardware, real):
    link, decoder, heard = (
        SerialLink(hardware("EDGE_RUL_SERIAL_LOOP") if real else "loop://", 115200),
        MessageDecoder(),
        [],
    )
    link.open()
    for message in MESSAGES:
        link.send(message.to_serial())
    wait_for(
        lambda: (
            heard.extend(decoder.feed(link.receive(0.05) or b"")) or len(heard) == len(MESSAGES)
        ),
        5,
    )
    link.close()
    assert heard == MESSAGES


@BOTH
def test_can_loopback(hardware, real):
    urls = [
        hardware(f"EDGE_RUL_CAN_{end}") if real else "can://virtual/loop" for end in ("TX", "RX")
    ]
    receiver = CanLink(Url.parse(urls[1]), only_ids=[DEFAULT_CAN_ID])
    receiver.open()
    sink = open_sink(urls[0])
    for message in MESSAGES:
        sink.publish(message, {})
        assert (
            EstimateMessage.from_payload(wait_for(lambda: receiver.receive(0.1), 5).data) == message
        )
    sink.close()
    receiver.close()


@BOTH
def test_a_live_bms_passes_the_bench(hardware, real):
    with ExitStack() as stack:
        if real:
            source = hardware("EDGE_RUL_BMS")
        else:
            bms = virtual_bms("daly", 6000, print)
            source = (
                f"auto://{stack.enter_context(serving(bms, pack_readings(SimulatedPack()))).port}"
            )
        checks = stack.enter_context(Bench("starter", source)).run(30 if real else 2)
    assert checks[0].result == "pass" and not [check for check in checks if check.result == "fail"]
