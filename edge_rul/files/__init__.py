"""Reading users' files into samples and per-cycle histories."""
