"""Models that earlier releases saved still open, and give what they gave."""

import pickletools
import shutil
from pathlib import Path

import make_models
import numpy as np
import pytest
from sklearn.base import BaseEstimator

import torch_bttda
from torch_bttda.nn.state import FORMAT_VERSION

FOLDER = Path(make_models.__file__).parent
MODELS = sorted(path for path in FOLDER.glob("v*/*") if path.suffix in (".pt", ".pkl"))


def name(path):
    return path.relative_to(FOLDER).as_posix()


@pytest.mark.filterwarnings("error::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", MODELS, ids=name)
def test_a_saved_model_gives_its_output(path):
    with np.load(path.with_suffix(".npz")) as file:
        expected = dict(file)
    found = make_models.output(path, expected.pop("X"))
    np.testing.assert_equal(found.pop("labels", None), expected.pop("labels", None))
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, atol=1e-3 * np.abs(values).max())


@pytest.mark.parametrize("path", [path for path in MODELS if path.suffix == ".pkl"], ids=name)
def test_a_pickle_holds_nothing_of_scikit_learn(path):
    texts = [text for _, text, _ in pickletools.genops(path.read_bytes()) if isinstance(text, str)]
    assert "state_dict" in texts
    assert not [text for text in texts if "sklearn" in text]


def test_every_estimator_is_saved_in_the_current_format():
    kinds = [getattr(torch_bttda, public) for public in torch_bttda.__all__]
    estimators = {k.__name__ for k in kinds if isinstance(k, type) and issubclass(k, BaseEstimator)}
    assert estimators == {path.stem for path in FOLDER.glob(f"v{FORMAT_VERSION}/*.pkl")}


def test_the_script_adds_what_is_missing_and_overwrites_nothing(tmp_path):
    folder = shutil.copytree(FOLDER / f"v{FORMAT_VERSION}", tmp_path / "copy")
    for path in folder.glob("PARAFACDA.*"):
        path.unlink()
    (folder / "BTTDA.pkl").write_bytes(b"kept")
    make_models.main(folder)
    assert (folder / "PARAFACDA.pkl").exists() and (folder / "BTTDA.pkl").read_bytes() == b"kept"
