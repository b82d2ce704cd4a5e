"""Many devices: roll-out, collection, the fleet's report, and learning from packs in service."""
