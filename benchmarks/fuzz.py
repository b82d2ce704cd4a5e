"""Fuzzes each parser for a crash, a hang or growth: `python -m benchmarks.fuzz SECONDS [NAME…]`.

It mutates the frames of twins and of real boards. Each mutant goes to a parser as shipped, and to
two whose frame check is switched off, so that it reaches the code behind that.
"""

import faulthandler
import json
import logging
import pickle
import random
import re
import signal
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from benchmarks.common import DATA, at_least, at_most, finish
from firmware_bridge import Reading
from firmware_bridge.protocols import CanFrame, Codec, can_codec, codec_class, protocol_names
from firmware_bridge.protocols.sensor_topics import SensorTopics
from firmware_bridge.reading import impossibility
from firmware_bridge.url import Url

READING = Reading(13.2, -4.5, 0.62, (3.3,) * 4, (21.0, -3.0), 1.0, cycles=7, full_ah=50)
MESSAGES = [
    b"bms/sensor/bms_total_voltage/state 13.2",
    b"bms/sensor/bms_current/state unavailable",
    b"bms/sensor/bms_current/state -4.5",
    b'bms {"soc": 62, "capacity_remaining": 31.5, "temp": 21, "cycles": 7}',
    b'bms/cells {"cell_1": {"value": 3300}, "cell_2": 3.3e0, "cell_300": [null]}',
]
# These have no scanner whose check could be switched off.
MENDERS: dict[str, Callable[[bytes], bytes]] = {
    "csv": lambda data: re.sub(rb"\$|\*..", b"", data),
    "vedirect": lambda data: data[:-1] + bytes([-sum(data[:-1]) & 0xFF]),
}
_HANG_S, _LOOK_EVERY = 600, 1000
_stopped = threading.Event()


class Subject(NamedTuple):
    """`step` feeds one mutant to the parsers."""

    step: Callable[[random.Random], None]
    parsers: list[Any]


def mutant(frames: list[bytes], rng: random.Random, most: int = 3) -> bytes:
    data = bytearray(b"".join(rng.choices(frames, k=rng.randint(1, most))))
    for _ in range(rng.randint(0, 6)):
        at, size = rng.randrange(len(data) + 1), rng.choice([0, 1, 1, 1, 2, 9])
        new = rng.choice([rng.randbytes(size), bytes(rng.choices(b"0F9\xff\0", k=size)), b""])
        data[at : at + (size if rng.random() < 0.85 else 0)] = new
    return bytes(data)


def recorded(protocol: str) -> list[str]:
    files = (DATA / "bms" / name for name in ("frames.json", "more_frames.json"))
    cases = [c for f in files for c in json.loads(f.read_text()) if c["protocol"] == protocol]
    return [frame for c in cases for frame in c.get("can") or c.get("frames") or [c["hex"]]]


def twins(codec: Codec[Any]) -> list[Any]:
    return [*codec.requests, *(f for r in codec.requests or [None] for f in codec.twin(READING, r))]


def use(reading: Reading | None) -> None:
    """What a source and `decode` go on to do with it."""
    if reading:
        impossibility(reading)
        reading.cell_sum_error()
        json.dumps(reading.measurements(), allow_nan=False)


def feed(codec: Codec[Any], data: Any, rng: random.Random) -> None:
    for reading in codec.feed(data):
        use(reading)
    if rng.random() < 0.3:
        use(codec.finish())


def serial(name: str) -> Subject:
    strict, lax, addressed = codecs = [codec_class("serial", name)() for _ in range(3)]
    frames = twins(strict) + [bytes.fromhex(frame) for frame in recorded(name)]
    if strict.addresses:
        addressed.ask(strict.addresses[0])
    # Frames of ASCII hex keep that much of their check.
    is_hex = frames[0][:1] == b"~"
    for scanner in (c.scanner for c in (lax, addressed) if hasattr(c, "scanner")):
        scanner._is_valid = lambda f: not is_hex or not f[1:-1].translate(None, b"0123456789ABCDEF")

    def step(rng: random.Random) -> None:
        data = mutant(frames, rng)
        feed(strict, data, rng)
        for codec in (lax, addressed):
            feed(codec, MENDERS.get(name, bytes)(data), rng)

    return Subject(step, codecs)


def can(name: str) -> Subject:
    files = sorted(DATA.glob("bms/*.dbc"))
    options = [f"dbc={path}" for path in files] if name == "dbc" else [f"protocol={name}"]
    codecs = [can_codec(Url.parse(f"can://x/y?{option}")) for option in options]
    frames = [frame for codec in codecs for frame in twins(codec)]
    for can_id, data in (frame.split("#") for frame in recorded(name) if "#" in frame):
        frames.append(CanFrame(int(can_id, 16), bytes.fromhex(data)))

    def step(rng: random.Random) -> None:
        can_id, data, extended, _ = rng.choice(frames)
        can_id ^= (rng.random() < 0.1) << rng.randrange(29)
        frame = CanFrame(can_id, mutant([data], rng, most=1), extended, rng.uniform(0, 20))
        for codec in codecs:
            feed(codec, frame, rng)

    return Subject(step, codecs)


def mqtt() -> Subject:
    parsers = [SensorTopics({}), SensorTopics({})]

    def step(rng: random.Random) -> None:
        if rng.random() < 0.01:  # the first soon has two voltages, and gives no more readings
            parsers[1] = SensorTopics({})
        topic, _, payload = rng.choice(MESSAGES).partition(b" ")
        topic = mutant([topic], rng) if rng.random() < 0.1 else topic
        payload = mutant([payload], rng, most=1)
        for parser in parsers:
            parser.feed(topic.decode(errors="replace"), payload)
            use(parser.reading(0.0))

    return Subject(step, parsers)


def held_bytes(parser: Any) -> int:
    held = {k: v for k, v in vars(parser).items() if k not in ("_messages", "_lock")}  # fixed
    return len(pickle.dumps({**held, "scanner": getattr(held.get("scanner"), "pending", None)}))


def fuzz(name: str, subject: Subject, seconds: float) -> None:
    rng, count, slowest_s, most_bytes = random.Random(name), 0, 0.0, 0
    first_s = time.process_time()
    while (start_s := time.process_time()) < first_s + seconds and not _stopped.is_set():
        subject.step(rng)
        slowest_s = max(slowest_s, time.process_time() - start_s)
        if count % _LOOK_EVERY == 0:
            faulthandler.dump_traceback_later(_HANG_S, exit=True)
            most_bytes = max(most_bytes, *map(held_bytes, subject.parsers))
        count += 1
    faulthandler.cancel_dump_traceback_later()
    spent_s = start_s - first_s
    at_least(f"{name}: inputs in {spent_s:.0f} s of CPU", count, floor=1)
    at_most(f"{name}: slowest input, s", slowest_s, floor=0.5)
    at_most(f"{name}: most bytes held", most_bytes, floor=50_000)


SUBJECTS: dict[str, Callable[[], Subject]] = {
    **{name: partial(serial, name) for name in protocol_names("serial")},
    **{f"can-{name}": partial(can, name) for name in protocol_names("can")},
    "mqtt": mqtt,
}

if __name__ == "__main__":
    logging.disable()
    signal.signal(signal.SIGTERM, lambda *_: _stopped.set())
    for chosen in sys.argv[2:] or SUBJECTS:
        fuzz(chosen, SUBJECTS[chosen](), float(sys.argv[1]) if sys.argv[1:] else 600)
    finish()
