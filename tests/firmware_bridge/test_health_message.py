import random
from pathlib import Path
from typing import get_args
from uuid import uuid4

import can
import cantools
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_rul.health.event import KINDS
from firmware_bridge import (
    BridgeError,
    DaysMessage,
    EstimateMessage,
    HealthMessage,
    Status,
    open_sink,
)
from firmware_bridge.health_message import ACTIONS, EVENTS
from tests.firmware_bridge.firmware import FIRMWARE, health_decoder

EXAMPLE = HealthMessage(91.2, 1.368, 0.0124, "test", "self_discharge", 3, 5)


def test_the_wire_has_a_code_for_every_event_and_action():
    from edge_rul.forecast.estimate import Action

    assert EVENTS == KINDS and set(ACTIONS) == {*get_args(Action), None}


def test_the_documented_example_in_the_dbc_file_and_on_the_command_line(cli):
    frame = EXAMPLE.to_serial().hex(" ")
    assert frame in (Path(__file__).parents[2] / "docs/message.md").read_text()
    assert (
        HealthMessage(**cli("decode", "--protocol", "health", frame, "--json").rows[0]) == EXAMPLE
    )
    database = cantools.database.load_file(FIRMWARE / "edge_rul.dbc")
    signals = list(database.decode_message(0x18FF54E0, EXAMPLE.to_payload()).values())
    assert signals[:3] == pytest.approx([91.2, 1.5, 12.4])
    assert signals[3:7] == ["test", "self_discharge", 3, 5]
    unknown = database.decode_message(0x18FF54E0, HealthMessage().to_payload())
    assert list(unknown.values())[:6] == ["none"] * 6
    for event in EVENTS:
        payload = HealthMessage(event=event).to_payload()
        assert database.decode_message(0x18FF54E0, payload)["Event"] == event


@given(st.floats(0.01, 2600), st.floats(0, 0.09), st.floats(0, 1.6))
def test_the_error_rounds_up_and_the_rest_to_the_nearest(capacity_ah, fraction, ohm):
    sent = HealthMessage(capacity_ah, fraction * capacity_ah, ohm)
    got = HealthMessage.from_payload(sent.to_payload())
    assert abs(got.capacity_ah - capacity_ah) < 0.00501 and abs(got.resistance_ohm - ohm) < 5.01e-5
    assert 0 <= got.capacity_error_ah - sent.capacity_error_ah + 1e-7 <= 0.0051 * got.capacity_ah


def test_what_does_not_fit_saturates_and_is_not_none():
    sent = HealthMessage(1e9, 1e9, float("inf"), "recycle", "flooding", 512)
    expected = HealthMessage(2621.42, 393.213, 1.6382, None, "other", 511)
    assert HealthMessage.from_payload(sent.to_payload()) == expected


def test_no_message_passes_for_another():
    messages = EstimateMessage(Status.OK), DaysMessage(Status.OK), EXAMPLE
    for message in messages:
        for other in set(map(type, messages)) - {type(message)}:
            with pytest.raises(BridgeError):
                other.from_payload(message.to_payload())


def test_the_gravest_event_that_is_not_over_is_sent():
    events = [("cell_sensor", 1, True), ("cell_failure", 2, False), ("self_discharge", 3, True)]
    events = [dict(zip(("kind", "cell", "is_problem"), own, strict=True)) for own in events]
    assert HealthMessage.of({"events": events}) == HealthMessage(event="self_discharge", cell=3)
    assert HealthMessage.of({"events": events[1:2]}) == HealthMessage()


def test_the_c_decoder_agrees_with_python_through_noise(tmp_path):
    rng, stream, expected = random.Random(0), b"", []
    for _ in range(300):
        fields = [rng.randrange(1, 2**18 - 1), *map(rng.randrange, (31, 2**14 - 1, 4, 9, 512, 16))]
        capacity_ah, error, resistance, action, event, cell, counter = fields[0] / 100, *fields[1:]
        figures = capacity_ah, capacity_ah * error / 200, resistance / 1e4
        message = HealthMessage(*figures, ACTIONS[action], (None, *EVENTS)[event], cell, counter)
        damaged = bytearray(message.to_serial())
        damaged[rng.randrange(14)] ^= 1 << rng.randrange(8)
        stream += rng.randbytes(rng.randrange(9)) + damaged + message.to_serial()
        stream += EstimateMessage(Status.OK).to_serial()
        expected.append(tuple(fields))
    assert health_decoder(tmp_path)(stream) == expected and len(HealthMessage.all_in(stream)) == 300


@pytest.mark.parametrize(
    ("options", "ids"),
    [
        ("health=1", [0x18FF52E0, 0x18FF54E0]),
        ("id=0x500&days=1&health=1", [0x500, 0x501, 0x502]),
        ("id=0x500&health_id=0x600", [0x500, 0x600]),
    ],
)
def test_on_can_it_follows_the_estimate(options, ids):
    channel = str(uuid4())
    with can.Bus(channel, "virtual") as bus:
        sink = open_sink(f"can://virtual/{channel}?listen_s=0.1&{options}")
        sink.publish(EstimateMessage(Status.OK, counter=5), {"capacity_ah": 91.2})
        frames = [bus.recv(10) for _ in ids]
        sink.close()
    assert [frame.arbitration_id for frame in frames] == ids
    assert HealthMessage.from_payload(frames[-1].data) == HealthMessage(91.2, counter=5)


@pytest.mark.parametrize(
    "options", ["id=0x500&days=1&health_id=0x501", "health_id=0x351", "id=0x1FFFFF00&health=1"]
)
def test_an_id_that_is_taken_or_too_large_is_refused(options):
    with pytest.raises(BridgeError, match="_id="):
        open_sink(f"can://virtual/{uuid4()}?{options}")
