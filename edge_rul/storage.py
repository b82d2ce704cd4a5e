"""Atomic writes and the cache folder. `export` needs them too, so it holds the one copy."""

from export.folder import cache_folder, write_file

__all__ = ["cache_folder", "write_file"]
