import random
import subprocess
from pathlib import Path

import cantools
import pytest
from hypothesis import given
from hypothesis import strategies as st

import firmware_bridge
from firmware_bridge import BridgeError, EstimateMessage, Status
from firmware_bridge.framing import crc8, crc16
from firmware_bridge.message import DEFAULT_CAN_ID, MessageDecoder
from tests.support import program

FIRMWARE = Path(firmware_bridge.__file__).with_name("firmware")
EXAMPLE = EstimateMessage(Status.OK, 412, 350, 498, 0.91, 0.9, 5)
HARNESS = r"""
#include <stdio.h>
#include "edge_rul_message.h"
int main(void) {
    edge_rul_parser parser = {{0}};
    edge_rul_estimate e;
    for (int c; (c = getchar()) != EOF;)
        if (edge_rul_feed(&parser, (uint8_t)c, &e))
            printf("%d %d %d %d %d %d %d\n", (int)e.status, e.rul_cycles, e.rul_low_cycles,
                   e.rul_high_cycles, e.soh_half_percent, e.coverage_percent, e.counter);
    return 0;
}
"""


def test_crcs_give_their_catalogued_check_values():
    assert crc8(b"123456789", 0x1D, 0xFF) ^ 0xFF == 0x4B
    assert crc16(b"123456789") == 0x29B1


def test_the_documented_example_is_what_is_sent():
    assert (
        EXAMPLE.to_serial().hex(" ") in (Path(__file__).parents[2] / "docs/message.md").read_text()
    )


@given(st.floats(0, 8000), st.floats(0, 100), st.floats(0, 1))
def test_bounds_round_outward_and_coverage_down(rul, half, coverage):
    sent = EstimateMessage(Status.OK, rul, max(rul - half, 0), rul + half, None, coverage)
    got = EstimateMessage.from_payload(sent.to_payload())
    assert got.rul_low_cycles <= sent.rul_low_cycles and got.rul_high_cycles >= rul + half - 1e-6
    assert abs(got.rul_cycles - rul) <= 0.5 and got.coverage <= coverage + 1e-9 and got.soh is None


def test_a_long_life_saturates_and_is_not_none():
    assert (
        EstimateMessage.from_payload(EstimateMessage(Status.OK, 1e9).to_payload()).rul_cycles
        == 8190
    )


def test_every_flipped_bit_is_caught():
    for bit in range(64):
        with pytest.raises(BridgeError):
            EstimateMessage.from_payload(
                (int.from_bytes(EXAMPLE.to_payload(), "big") ^ 1 << bit).to_bytes(8, "big")
            )


def test_the_dbc_file_reads_the_payload():
    signals = cantools.database.load_file(FIRMWARE / "edge_rul.dbc").decode_message(
        DEFAULT_CAN_ID, EXAMPLE.to_payload()
    )
    assert list(signals.values())[:7] == [412, 350, 498, 91, "ok", "from_90_percent", 5]


def test_the_c_decoder_agrees_with_python_through_noise(tmp_path):
    (tmp_path / "main.c").write_text(HARNESS)
    flags = [
        "-std=c99",
        "-Wall",
        "-Wextra",
        "-Wconversion",
        "-pedantic",
        "-Werror",
        f"-I{FIRMWARE}",
    ]
    subprocess.run(
        [program("cc"), *flags, "main.c", FIRMWARE / "edge_rul_message.c"], cwd=tmp_path, check=True
    )
    rng, stream, expected, sent = random.Random(0), b"", [], []
    for _ in range(500):
        fields = [
            rng.randrange(5),
            *(rng.randrange(8192) for _ in range(3)),
            rng.randrange(255),
            rng.choice([0, 66, 80, 90]),
            rng.randrange(16),
        ]
        cycles = (None if value == 8191 else value for value in fields[1:4])
        sent.append(
            EstimateMessage(
                list(Status)[fields[0]], *cycles, fields[4] / 200, fields[5] / 100, fields[6]
            )
        )
        frame, damaged = sent[-1].to_serial(), bytearray(sent[-1].to_serial())
        damaged[rng.randrange(14)] ^= 1 << rng.randrange(8)
        stream += rng.randbytes(rng.randrange(9)) + damaged + frame[: rng.randrange(11)] + frame
        expected.append(" ".join(map(str, fields)))
    assert (
        subprocess.check_output(tmp_path / "a.out", input=stream).decode().splitlines() == expected
    )
    assert MessageDecoder().feed(stream) == sent


def test_the_message_of_days_in_python_c_and_the_dbc_file(tmp_path):
    import cantools

    from firmware_bridge import DaysMessage

    message = DaysMessage(Status.OK, 1234.4, 800.9, 70000, counter=5)
    payload = message.to_payload()
    assert DaysMessage.from_payload(payload) == DaysMessage(Status.OK, 1234, 800, 65534, 5)
    signals = cantools.database.load_file(FIRMWARE / "edge_rul.dbc").decode_message(
        0x18FF53E0, payload
    )
    assert [signals[f"Rul{part}Days"] for part in ("", "Low", "High")] == [1234, 800, 65534]
    stream = ",".join(map(str, EXAMPLE.to_serial() + message.to_serial()))
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "edge_rul_message.h"\n'
        f"int main(void) {{ uint8_t in[] = {{{stream}}}; static edge_rul_parser p;"
        "edge_rul_estimate e; edge_rul_days d; for (size_t i = 0; i < sizeof in; i++) {"
        'if (edge_rul_feed(&p, in[i], &e)) printf("cycles %d ", e.rul_cycles);'
        'if (edge_rul_fed_days(&p, &d)) printf("days %d %d", d.rul_days, d.rul_low_days); } }'
    )
    sources = [tmp_path / "main.c", FIRMWARE / "edge_rul_message.c"]
    subprocess.run([program("cc"), f"-I{FIRMWARE}", *sources, "-o", tmp_path / "a"], check=True)
    assert subprocess.check_output([tmp_path / "a"]) == b"cycles 412 days 1234 800"
