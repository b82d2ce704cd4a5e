"""`reproduce`: runs the recipes, and writes their tables and plots."""

import os
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

from edge_rul.errors import EdgeRulError
from edge_rul.parallel import Executor
from edge_rul.reproduce import (
    cnn_lstm_attention,
    dae_lstm,
    lstm_transformer,
    masked_transfer,
    ranking,
    sae_vmd_rvm,
    tables,
)
from edge_rul.reproduce.study import Row, Study
from edge_rul.reproduce.traces import load_traces
from export.folder import write_file

RECIPES: dict[str, Any] = {
    recipe.NAME: recipe
    for recipe in (
        dae_lstm,
        lstm_transformer,
        masked_transfer,
        cnn_lstm_attention,
        sae_vmd_rvm,
        ranking,
    )
}


def reproduce(
    data: str | os.PathLike[str],
    out: str | os.PathLike[str],
    method: str | None = None,
    *,
    quick: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> tuple[list[Row], str]:
    """One method, `ranking`, or all. Run again with the same `out`, it resumes.

    Args:
        quick: One case and one seed, barely trained. It shows only that everything runs.

    Returns:
        The rows, and the Markdown that is also written to `out`.
    """
    if method is not None and method not in RECIPES:
        raise EdgeRulError(f"Unknown method {method!r}. Use one of {', '.join(RECIPES)}.")
    recipes = [RECIPES[method]] if method else list(RECIPES.values())
    names = dict.fromkeys(n for r in recipes for n in r.CELLS if not quick or n.startswith("B"))
    traces = load_traces(Path(data), names)
    folder = Path(out)
    rows: list[Row] = []
    what = (
        "A quick run: one seed, barely trained. Its figures mean nothing."
        if quick
        else "Each figure is the median (and range) of five seeds."
    )
    sections = [f"# Reproduction\n\nMade by `edge-rul reproduce`. {what}\n"]
    with Executor(
        scheduler, workers, folder / "jobs" / metadata.version("edge-rul"), progress
    ) as executor:
        for recipe in recipes:
            study = Study(traces, executor, quick)
            recipe.run(study)
            rows += study.rows
            sections.append(tables.markdown(recipe.NAME, recipe.LEAK, study.rows))
            if study.panels:
                tables.draw(study.panels, folder / f"{recipe.NAME}.png")
    text = "\n".join(sections)
    write_file(folder / f"{method or 'reproduction'}.md", text.encode())
    return rows, text
