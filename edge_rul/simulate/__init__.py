"""Simulated cells, and a virtual BMS that serves them or a recording."""
