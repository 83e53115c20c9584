"""The search on a real Dask cluster."""

import joblib
import numpy as np
import pytest
import torch
from sklearn.metrics import get_scorer

from torch_bttda import BTTDAClassifierCV

distributed = pytest.importorskip("distributed")


def test_two_workers_give_the_result_of_one_process_on_one_thread_each(erp, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")  # the workers must get to one thread without our help

    def scorer(model, X, y):
        assert distributed.get_worker()
        assert torch.get_num_threads() == 1
        return get_scorer("roc_auc")(model, X, y)

    options = {"thetas": (0, 0.5), "max_blocks": 3, "cv": 4}
    expected = BTTDAClassifierCV(**options).fit(erp.X, erp.y)
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster), joblib.parallel_config(backend="dask"):
        searches = [
            BTTDAClassifierCV(**options, scoring=scoring, n_jobs=-1).fit(erp.X, erp.y)
            for scoring in (None, scorer)
        ]
    for search in searches:
        assert search.best_params_ == expected.best_params_
        np.testing.assert_allclose(
            search.cv_results_["mean_test_score"], expected.cv_results_["mean_test_score"]
        )
