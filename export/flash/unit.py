"""The systemd unit: a user's own, or for a root login a system unit with an unprivileged user."""

from collections.abc import Sequence
from pathlib import Path


def _quoted(word: str) -> str:
    """As systemd.syntax(7) reads it, with no specifier expanded."""
    return '"' + word.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%") + '"'


def render_unit(
    prefix: str,
    arguments: Sequence[str],
    service_user: str | None,
    groups: Sequence[str] = ("dialout", "video"),
) -> str:
    words = [_quoted(word).replace("$", "$$") for word in (f"{prefix}/current", *arguments)]
    caches = (_quoted(f"{name}={prefix}/cache") for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"))
    account = f"User={service_user}\nSupplementaryGroups={' '.join(groups)}\nProtectSystem=full\n"
    return (
        Path(__file__)
        .with_name("edge-rul.service")
        .read_text("utf-8")
        .format(
            release=words[0],
            arguments=" ".join(words[1:]),
            environment=" ".join(caches),
            account=account if service_user else "",
            target="multi-user.target" if service_user else "default.target",
        )
    )
