"""The command line: a thin layer on the Python API. Commands import what they need when run."""
