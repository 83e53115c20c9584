"""MOABB's cross-subject evaluation hands the decoders their target subject's trials."""

import numpy as np
import pytest
from sklearn import config_context
from sklearn.metrics import get_scorer
from sklearn.pipeline import make_pipeline
from subjects import RATES, subject

from torch_bttda import ERPDecoder

pytestmark = pytest.mark.filterwarnings("ignore")  # the fake trials are noise, and MOABB is verbose


@pytest.mark.parametrize("mode", ["unlabeled_20p", "labeled_20p"])
def test_the_evaluation_scores_the_adapted_decoder(kind, mode, tmp_path, monkeypatch):
    pytest.importorskip("moabb")
    from moabb.datasets.fake import FakeDataset
    from moabb.evaluations import CrossSubjectEvaluation
    from moabb.paradigms import P300, LeftRightImagery

    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    rate, is_erp = RATES[kind], kind is ERPDecoder
    events = ["Target", "NonTarget"] if is_erp else ["left_hand", "right_hand"]
    options = {"n_sessions": 1, "n_runs": 1, "n_subjects": 3, "seed": 0}
    dataset = FakeDataset(events, paradigm="p300" if is_erp else "imagery", **options)
    paradigm = P300(resample=rate, tmax=0.5) if is_erp else LeftRightImagery(resample=rate)
    target = dict.fromkeys(["X_target_unlabeled", "X_target_labeled", "y_target_labeled"], True)
    with config_context(enable_metadata_routing=True):
        pipelines = {
            "pipeline": make_pipeline(kind(rate).set_fit_request(groups="subjects", **target)),
            "bare": kind(rate).set_fit_request(groups="subjects", **target),
        }
    evaluation = CrossSubjectEvaluation(
        paradigm, [dataset], cs_mode=f"train_and_target_{mode}", hdf5_path=str(tmp_path)
    )
    results = evaluation.process(pipelines)

    X, labels, metadata = paradigm.get_data(dataset)
    y, subjects = np.unique(labels, return_inverse=True)[1], metadata["subject"].to_numpy()
    others, new = subjects != 1, np.flatnonzero(subjects == 1)
    first, rest = np.split(new, [len(new) // 5])
    pool = kind(rate).fit(X[others], y[others], groups=subjects[others])
    adapted = pool.adapt(X[first], y[first] if mode.startswith("labeled") else None)
    expected = get_scorer("roc_auc")(adapted, X[rest], y[rest])
    assert expected != get_scorer("roc_auc")(pool, X[rest], y[rest])
    scores = results[results["subject"].astype(int) == 1]["score"]
    np.testing.assert_allclose(scores, [expected] * 2, atol=1e-6)


def test_both_kinds_of_target_trials_are_learnt_from_and_mistakes_are_named():
    (X, y), (new, labels) = subject(ERPDecoder, 1), subject(ERPDecoder, 0)
    decoder, target = ERPDecoder(48.0), {"X_target_labeled": new[60:90]}
    with pytest.raises(ValueError, match="given together"):
        decoder.fit(X, y, **target)
    with pytest.raises(ValueError, match="only one"):
        decoder.fit(X, y, groups=y, subjects=y)
    expected = decoder.fit(X, y).adapt(new[:60]).partial_fit(new[60:90], labels[60:90])
    decoder.fit(X, y, X_target_unlabeled=new[:60], y_target_labeled=labels[60:90], **target)
    np.testing.assert_array_equal(decoder.decision_function(new), expected.decision_function(new))
