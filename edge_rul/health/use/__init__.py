"""How a pack is used, and its lifetime record."""
