"""Keeps the released path `edge_rul.reproduce.command.reproduce`. The code is in `papers`."""
