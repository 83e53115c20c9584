"""The paper's comparison of decoders over subjects and datasets."""

from itertools import permutations

import numpy as np
import pandas as pd
from moabb.analysis.meta_analysis import combine_effects, combine_pvalues, compute_effect
from scipy.stats import wilcoxon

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
