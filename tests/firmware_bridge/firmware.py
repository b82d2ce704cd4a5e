"""The C decoder of the message of health, as a program that reads a UART's bytes."""

import subprocess
from collections import namedtuple
from pathlib import Path

import firmware_bridge
from tests.support import program

FIRMWARE = Path(firmware_bridge.__file__).with_name("firmware")
Health = namedtuple("Health", "capacity error resistance action event cell counter")
HARNESS = r"""
#include <stdio.h>
#include "edge_rul_message.h"
int main(void) {
    edge_rul_parser parser = {{0}};
    edge_rul_estimate e;
    edge_rul_health h;
    for (int c; (c = getchar()) != EOF;)
        if (!edge_rul_feed(&parser, (uint8_t)c, &e) && edge_rul_fed_health(&parser, &h))
            printf("%lu %d %d %d %d %d %d\n", (unsigned long)h.capacity_10_mah,
                   h.capacity_error_half_percent, h.resistance_100_micro_ohm, (int)h.action,
                   (int)h.event, h.cell, h.counter);
    return 0;
}
"""


def health_decoder(folder):
    (folder / "main.c").write_text(HARNESS)
    flags = "-std=c99", "-Wall", "-Wextra", "-Wconversion", "-pedantic", "-Werror", f"-I{FIRMWARE}"
    sources = "main.c", FIRMWARE / "edge_rul_message.c"
    subprocess.run([program("cc"), *flags, *sources], cwd=folder, check=True)

    def decode(stream):
        lines = subprocess.check_output(folder / "a.out", input=stream).splitlines()
        return [Health(*map(int, line.split())) for line in lines]

    return decode
