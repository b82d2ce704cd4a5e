"""Fuzzes each parser for a crash, a hang or growth: `python -m benchmarks.fuzz SECONDS [NAME…]`.

It mutates twins' frames. For most mutants the frame's check is switched off, so that they reach
the code behind it.
"""

import pickle
import random
import signal
import sys
import threading
import time

from benchmarks.common import finish, target
from firmware_bridge import Reading
from firmware_bridge.protocols import codec_class, protocol_names

READING = Reading(13.2, -4.5, 0.62, (3.3,) * 4, (21.0, -3.0), 1.0, cycles=7, full_ah=50)
_stopped = threading.Event()


def mutant(frames: list[bytes], rng: random.Random) -> bytes:
    data = bytearray(b"".join(rng.choices(frames, k=rng.randint(1, 3))))
    for _ in range(rng.randint(1, 6)):
        at, size = rng.randrange(len(data) + 1), rng.choice([0, 1, 1, 1, 2, 9])
        new = rng.choice([rng.randbytes(size), bytes(rng.choices(b"0F\xff\0", k=size)), b""])
        data[at : at + (size if rng.random() < 0.85 else 0)] = new
    return bytes(data)


def fuzz(name: str, seconds: float) -> None:
    rng, strict, lax = random.Random(name), *(codec_class("serial", name)() for _ in range(2))
    frames = [f for r in strict.requests or [None] for f in strict.twin(READING, r)]
    frames += strict.requests
    if scanner := getattr(lax, "scanner", None):
        # Frames of ASCII hex keep that much of their check.
        is_hex = frames[0][:1] == b"~"
        scanner._is_valid = lambda f: not is_hex or not f[1:-1].translate(None, b"0123456789ABCDEF")
    count, slowest_s, end_s = 0, 0.0, time.process_time() + seconds
    while (start_s := time.process_time()) < end_s and not _stopped.is_set():
        data = mutant(frames, rng)
        for codec in (strict, lax):
            codec.feed(data)
            if rng.random() < 0.3:
                codec.finish()
        count, slowest_s = count + 1, max(slowest_s, time.process_time() - start_s)
    held = {**vars(strict), "scanner": getattr(getattr(strict, "scanner", None), "pending", None)}
    spent_s = start_s - end_s + seconds
    target(f"{name}, {count:,} inputs in {spent_s:.0f} s of CPU: slowest, s", slowest_s, high=0.5)
    target(f"{name}: bytes held", len(pickle.dumps(held)), high=20_000)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: _stopped.set())
    for protocol in sys.argv[2:] or protocol_names("serial"):
        fuzz(protocol, float(sys.argv[1]) if sys.argv[1:] else 600)
    finish()
