"""Speed and accuracy. Run one with `python -m benchmarks.NAME`; it exits 1 under a floor."""

import os

# Every ratio is for one thread, and the libraries read these when they are first imported.
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"):
    os.environ[_name] = "1"
