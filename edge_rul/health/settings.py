"""The user's settings that a measurement rests on, and whether they have been corrected since."""

import re

Settings = dict[str, float | str | None]

# Version 3 of the state wrote them as a sentence, which did not name the OCV curve.
_SENTENCE = re.compile(
    r"gain (?P<current_gain>[^,]+)"
    r"(, limits (?P<full_v>\S+) (?P<empty_v>\S+) (?P<rated_c_rate>[^,]+))?"
    r"(, (?P<chemistry>\w+), (?P<series_cells>\d+) cells, rated (?P<rated_ah>\S+) Ah)?"
)


def stored_value(value: float | str | None) -> float | str | None:
    """A number is kept to six digits, so that it compares equal after any way of storing it."""
    return float(f"{value:g}") if isinstance(value, int | float) else value


def corrected(then: Settings | str, now: Settings | str) -> Settings:
    """Those of the settings `then` that have another value `now`. Each is as it was stored."""
    then, now = settings_from_json(then), settings_from_json(now)
    return {name: value for name, value in then.items() if now.get(name, value) != value}


def settings_from_json(stored: Settings | str) -> Settings:
    if not isinstance(stored, str):
        return dict(stored)
    match = _SENTENCE.fullmatch(stored)
    settings: Settings = {}
    for name, text in (match.groupdict() if match else {}).items():
        if text == "None" or (name, text) == ("rated_ah", "0"):
            settings[name] = None
        elif text is not None:
            settings[name] = text if name == "chemistry" else stored_value(float(text))
    return settings
