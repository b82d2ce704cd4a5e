"""`reproduce`: runs the recipes, and writes their tables and plots."""

import os
from importlib import metadata
from pathlib import Path
from typing import Any

from edge_rul.errors import EdgeRulError
from edge_rul.papers import cnn_lstm_attention, dae_lstm, ranking, tables
from edge_rul.papers.executor import Executor
from edge_rul.papers.lstm_transformer import reproduction as lstm_transformer
from edge_rul.papers.masked_transfer import reproduction as masked_transfer
from edge_rul.papers.sae_vmd_rvm import reproduction as sae_vmd_rvm
from edge_rul.papers.study import Row, Study
from edge_rul.papers.traces import load_traces
from edge_rul.progress import Progress, silent
from edge_rul.storage import write_file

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
    progress: Progress = silent,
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
