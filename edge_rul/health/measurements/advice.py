"""What would measure a pack's capacity, or measure it better."""

_BY_PROFILE = ". A model that `train` made from aged cells of its type needs less"


def advice(chemistry: str | None, is_undivided: bool, is_told: bool, coarse_step_s: float) -> str:
    """`is_told` says that the user gave the chemistry or an OCV curve.

    `coarse_step_s` is 0 unless most of the rows are too far apart.
    """
    if coarse_step_s:
        return (
            f"its rows are {coarse_step_s / 60:.0f} minutes apart, as hourly means are, which "
            "hides the ends of each charge and discharge. Rows of five minutes or less would "
            "measure it. Home Assistant keeps those for only ten days: raise its recorder's "
            "purge_keep_days, or log the pack with `edge-rul run`"
        )
    if is_undivided and is_told:
        return "its voltage would measure it, with --series-cells"
    if is_undivided or chemistry is None:
        return (
            "one full charge and then a full discharge would measure it, and so would its "
            "voltage, with --chemistry and --series-cells"
        )
    if chemistry == "lfp":
        deep = "a full charge and then a full discharge, or one to under 20%, would measure it"
        return deep + _BY_PROFILE
    return (
        "one full discharge would measure it, and so would using over half of its charge, with "
        "ten minutes' rest before and after" + _BY_PROFILE
    )
