"""A study's statistics over subjects and datasets, its tables and its figure."""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from moabb.analysis.meta_analysis import combine_effects, combine_pvalues, compute_effect
from scipy.stats import wilcoxon

from torch_bttda.io.writing import atomic_write, write_csv
from torch_bttda.study.config import Study
from torch_bttda.study.evaluation import Failure, Result, Score, read_result


def write_report(
    folder: Path, scores: Sequence[Score], failures: Sequence[Failure], decoders: Sequence[str]
) -> pd.DataFrame:
    """Write the tables of scores and the figure. Returns the summary, as text for each decoder."""
    write_csv(folder / "scores.csv", Score._fields, scores)
    write_csv(folder / "failures.csv", Failure._fields, failures)
    subjects = _by_subject(scores, decoders)
    datasets = subjects.groupby(level="dataset", sort=False)
    means, errors = datasets.mean().T, datasets.sem().T
    # The standard error of a mean of independent means, to which one subject gives none.
    error = errors.pow(2).sum(axis=1, skipna=False) ** 0.5 / errors.shape[1]
    errors.insert(errors.shape[1], COMBINED, error, allow_duplicates=True)
    means.insert(means.shape[1], COMBINED, means.mean(axis=1), allow_duplicates=True)
    write_csv(folder / "means.csv", ["decoder", *means.columns], means.itertuples())
    rows = errors.astype(object).where(errors.notna(), None).itertuples()
    write_csv(folder / "standard_errors.csv", ["decoder", *errors.columns], rows)
    statistics = compare(subjects)
    write_csv(folder / "statistics.csv", COLUMNS, statistics.itertuples(index=False))
    if statistics.empty:
        (folder / "meta_analysis.png").unlink(missing_ok=True)
    else:
        with atomic_write(folder / "meta_analysis.png") as draft:
            _draw(statistics, list(subjects.columns)).savefig(draft, dpi=150)
    if subjects.empty:
        return pd.DataFrame()

    cell = np.vectorize(lambda m, e: f"{m:.2f}" if np.isnan(e) else f"{m:.2f} ± {e:.2f}")
    sizes = zip(means.columns, [*datasets.size(), len(subjects)], strict=True)
    headings = [f"{name} (n={size})" for name, size in sizes]
    summary = pd.DataFrame(cell(100 * means, 100 * errors), list(means.index), headings)
    if not statistics.empty:
        leads = statistics[statistics["decoder"] == means.index[0]]
        p = dict(zip(leads["against"], leads["p"], strict=True))  # the combined rows come last
        summary["p"] = [f"{p[name]:.2g}" if name in p else "" for name in means.index]
    methods = {score.decoder: score.adaptation for score in scores}
    if set(methods.values()) != {"none"}:
        summary["adaptation"] = [methods[name] for name in means.index]
    return summary


def caption(study: Study, summary: pd.DataFrame) -> str:
    """Return the sentences that tell what the figures of a summary are."""
    folds = f"at most {study.n_folds} folds" if study.held_out else f"{study.n_folds} folds"
    sentences = [
        f"Mean {study.metric} in percent ± its standard error, over the n subjects that every "
        "decoder finished.",
        f"Evaluation: {study.evaluation}, "
        f"{folds if study.n_folds else f'leaving one {study.held_out} out'}.",
    ]
    if study.adapt.n_trials:
        sentences.append(
            f"The first {study.adapt.n_trials} trials of each held-out {study.held_out} are for "
            f"adaptation, {'with' if study.adapt.labelled else 'without'} their labels, and are "
            "not scored."
        )
    if len(study.seeds) > 1:
        sentences.append(f"A subject's score is its mean over {len(study.seeds)} seeds.")
    if "p" in summary:
        sentences.append("p is one-sided and uncorrected, for the lead of the first decoder.")
    return " ".join(sentences)


def write_table(path: Path, summary: pd.DataFrame, text: str) -> None:
    """Write a summary and its caption in Markdown, or remove an earlier one if it is empty."""
    if summary.empty:
        path.unlink(missing_ok=True)
        return
    header = ["decoder", *summary.columns]
    lines = [
        " | ".join(
            re.sub(r"[\\`*$|<\[]|\b_|_\b", r"\\\g<0>", " ".join(cell.split())) for cell in row
        )
        for row in (header, ["---"] * len(header), *summary.itertuples())
    ]
    with atomic_write(path) as draft:
        table = "".join(f"| {line} |\n" for line in lines)
        draft.write_text(f"{table}\n{text}\n", encoding="utf-8")


def write_predictions(path: Path, files: Collection[Path]) -> None:
    """Write a row for each scored trial, decoder and seed, reading one result at a time."""

    def results() -> Iterator[Result]:
        for file in files:
            if (result := read_result(file)) is None:
                raise OSError(f"'{file}' was changed during the study. Run the command again.")
            yield result

    labels = list(dict.fromkeys(str(label) for result in results() for label in result.classes))

    def rows() -> Iterator[list[Any]]:
        for result in results():
            first, own = result.scores[0], list(map(str, result.classes))
            for session, fold, trial, true, predicted, *probabilities in result.predictions:
                by_label = dict(zip(own, probabilities, strict=True))
                whose = first.dataset, first.subject, session, first.decoder, first.seed
                yield [*whose, fold, trial, true, predicted, *map(by_label.get, labels)]

    header = ["dataset", "subject", "session", "decoder", "seed", "fold", "trial"]
    header += ["true_label", "predicted_label", *(f"probability_{label}" for label in labels)]
    write_csv(path, header, rows())


def _by_subject(scores: Sequence[Score], decoders: Sequence[str]) -> pd.DataFrame:
    """Return means over sessions and seeds, for the subjects that every decoder finished.

    A subject is finished once it has every seed. A decoder that finished none is left out.
    """
    table = pd.DataFrame(scores, columns=Score._fields).astype({"score": float})
    n_seeds = table.groupby(["dataset", "subject", "decoder"])["seed"].transform("nunique")
    table = table[n_seeds == table["seed"].nunique()]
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


COMBINED = "all datasets"
COLUMNS = ["dataset", "decoder", "against", "n_subjects", "smd", "p"]
# MOABB's default, which the paper's p-values match: permutations for fewer subjects than this.
FEWEST_FOR_WILCOXON = 20
# Scores that differ by less are equal, but for the rounding of their means.
_DECIMALS = 12


def compare(subjects: pd.DataFrame) -> pd.DataFrame:
    """Test each ordered pair of decoders, the columns, in each dataset and over all of them."""
    # One subject has no spread, and so no standardised difference.
    tables = {k: t for k, t in subjects.groupby(level="dataset", sort=False) if len(t) > 1}
    effects = {name: compute_effect(table) for name, table in tables.items()}
    sizes = np.array([len(table) for table in tables.values()])
    each, combined = [], []
    for (i, first), (j, second) in permutations(enumerate(subjects if tables else []), 2):
        smd = np.array([effect[i, j] for effect in effects.values()])
        p = np.array([p_value((t[first] - t[second]).to_numpy()) for t in tables.values()])
        each += [[k, first, second, *row] for k, *row in zip(tables, sizes, smd, p, strict=True)]
        # In Stouffer's sum a p of 0 or 1 is infinite, and would overrule every other dataset.
        step = np.maximum(0.5**sizes, np.finfo(float).eps)
        overall = combine_pvalues(p.clip(1e-300, 1 - step) if len(p) > 1 else p, sizes)
        combined += [[COMBINED, first, second, sizes.sum(), combine_effects(smd, sizes), overall]]
    each.sort(key=lambda row: list(tables).index(row[0]))
    return pd.DataFrame(each + combined, columns=COLUMNS)


def p_value(leads: np.ndarray) -> float:
    """Return the one-sided p-value for a lead above 0, given each subject's lead.

    MOABB's own tests draw unseeded permutations, and take Wilcoxon's side from the mean lead.
    """
    if len(leads) >= FEWEST_FOR_WILCOXON:
        leads = leads.round(_DECIMALS)
        return float(wilcoxon(leads, alternative="greater").pvalue) if leads.any() else 0.5
    # Flipping some signs gives as large a mean if the flipped leads add up to at most 0.
    # There are at most 2**19 subsets, so all are counted and nothing is left to chance.
    sums = np.zeros(1)
    for lead in leads:
        sums = np.concatenate([sums, sums + lead])
    return float((sums.round(_DECIMALS) <= 0).mean())
