"""The live monitor, its state, and the bench and device checks around it."""
