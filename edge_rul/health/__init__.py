"""A pack as it is now: capacity, resistance, series cells and use."""
