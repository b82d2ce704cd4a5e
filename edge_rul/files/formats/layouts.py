"""Text exports that are not one header over rows. Each is flattened line for line, so that an
error still names the right one."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from edge_rul.files.formats import neware, novonix, victron


class Layout(NamedTuple):
    name: str
    fits: Callable[[list[str]], bool]  # given the first lines
    flatten: Callable[[Iterator[str]], Iterator[str]]


LAYOUTS = (
    Layout("Neware", neware.is_layered, neware.flatten),
    Layout("Novonix", novonix.has_quoted_lines, novonix.unquote),
    Layout("Victron VRM", victron.is_vrm, victron.flatten),
)
