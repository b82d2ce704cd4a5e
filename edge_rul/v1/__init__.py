"""Only what opens and runs models, bundles and state of format version 1. Nothing new goes here."""
