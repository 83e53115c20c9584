"""A study's tables and its figure."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torch_bttda.io.writing import atomic_write, write_csv
from torch_bttda.study.evaluation import Failure
from torch_bttda.study.statistics import COLUMNS, COMBINED, compare
from torch_bttda.study.store import Score


def write_report(
    folder: Path, scores: Sequence[Score], failures: Sequence[Failure], decoders: Sequence[str]
) -> pd.DataFrame:
    """Write every table and the figure. Returns the means, decoders by datasets."""
    write_csv(folder / "scores.csv", Score._fields, scores)
    write_csv(folder / "failures.csv", Failure._fields, failures)
    subjects = _by_subject(scores, decoders)
    means = subjects.groupby(level="dataset", sort=False).mean().T
    means.insert(means.shape[1], COMBINED, means.mean(axis=1), allow_duplicates=True)
    write_csv(folder / "means.csv", ["decoder", *means.columns], means.itertuples())
    statistics = compare(subjects)
    write_csv(folder / "statistics.csv", COLUMNS, statistics.itertuples(index=False))
    if statistics.empty:
        (folder / "meta_analysis.png").unlink(missing_ok=True)
    else:
        with atomic_write(folder / "meta_analysis.png") as draft:
            _draw(statistics, list(subjects.columns)).savefig(draft, dpi=150)
    return means


def _by_subject(scores: Sequence[Score], decoders: Sequence[str]) -> pd.DataFrame:
    """Return means over sessions, for the subjects that every decoder with a score finished."""
    table = pd.DataFrame(scores, columns=Score._fields).astype({"score": float})
    wide = table.pivot_table("score", ["dataset", "subject"], "decoder", sort=False)
    return wide[[name for name in decoders if name in wide]].dropna()


def _draw(statistics: pd.DataFrame, decoders: list[str]) -> Figure:
    """Draw the first decoder's lead over each other one."""
    first, *others = decoders
    n_columns = min(len(others), 4)
    n_rows = -(-len(others) // n_columns)
    height = 1.2 + 0.3 * statistics["dataset"].nunique()
    figure = Figure((2.5 + 3 * n_columns, 0.6 + height * n_rows), layout="constrained")
    axes = figure.subplots(n_rows, n_columns, sharey=True, squeeze=False).ravel()
    for ax, other in zip(axes, others, strict=False):
        rows = statistics[(statistics["decoder"] == first) & (statistics["against"] == other)]
        effects = rows["smd"].to_numpy()
        reach = 1.25 * np.abs(effects[np.isfinite(effects)]).max(initial=1)
        for place, row in enumerate(rows.itertuples()):
            marker = "D" if place == len(rows) - 1 else "o"
            # Equal differences in all subjects give an infinite effect, drawn at the edge.
            effect = np.clip(row.smd, -reach, reach)
            ax.plot(effect, place, marker, color="C0" if effect > 0 else "C3", clip_on=False)
            style = {"ha": "center", "va": "center", "weight": 700 if row.p < 0.05 else 400}
            ax.text(-np.copysign(reach / 2, effect), place, f"p={row.p:.2g}", size=8, **style)
        ax.axvline(0, color="0.5", linewidth=0.8)
        labels = [f"{row.dataset} (n={row.n_subjects})" for row in rows.itertuples()]
        ax.set_yticks(range(len(rows)), labels, parse_math=False)
        ax.set(xlim=(-reach, reach), ylim=(len(rows) - 0.5, -0.5))
        ax.set_title(f"against {other}", size=10)
    for ax in axes[len(others) :]:
        ax.remove()
    figure.suptitle(f"The lead of {first}")
    figure.supxlabel("Standardised mean difference; p is one-sided, for a lead above 0", size=10)
    return figure
