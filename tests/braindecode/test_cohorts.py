"""`BTTDANet` on many subjects."""

import numpy as np
import pytest
import torch
from braindecode import EEGClassifier
from subjects import cohort

from torch_bttda import adapt_layers, fit_layers
from torch_bttda.braindecode import BTTDANet, FitLayers

X, y, SUBJECTS = map(torch.as_tensor, cohort())
SIGNAL = {"n_chans": 4, "n_outputs": 2, "n_times": 24, "sfreq": 48.0}


@pytest.mark.parametrize("backbone_input", ["sources", "trials"])
@pytest.mark.parametrize("paradigm", ["erp", "imagery"])
def test_the_backbone_reads_a_subject_in_training_as_after_adapting(paradigm, backbone_input):
    net = BTTDANet(**SIGNAL, paradigm=paradigm, backbone_input=backbone_input)
    fit_layers(net, X, y, groups=SUBJECTS).eval()
    seen = []
    net.backbone.register_forward_pre_hook(lambda _, args: seen.append(args[0].flatten()))
    own = X[SUBJECTS == 1]
    adapted = adapt_layers(net, own)
    seen.clear()
    net(own, groups=torch.ones(len(own), dtype=torch.long)), adapted(own), net(own)
    in_training, after_adapting, unaligned = seen
    assert (after_adapting - in_training).norm() < 0.3 * (unaligned - in_training).norm()


def test_training_on_unaligned_subjects_gets_a_warning():
    net = fit_layers(BTTDANet(**SIGNAL, paradigm="erp"), X, y, groups=SUBJECTS)
    with pytest.warns(UserWarning, match=r"net\(X, groups=subjects\)"):
        net(X[:8])
    net = BTTDANet(**SIGNAL, backbone_kwargs={"pool2_kernel_size": 2})
    with pytest.warns(UserWarning, match="Only a net with a paradigm"):
        fit_layers(net, X, y, groups=SUBJECTS)(X[:8], groups=SUBJECTS[:8])


def test_skorch_takes_groups_beside_the_trials():
    net, inputs = BTTDANet(**SIGNAL, paradigm="erp"), {"x": X, "groups": SUBJECTS}
    callbacks = [FitLayers(group_key="groups")]
    classifier = EEGClassifier(net, train_split=None, max_epochs=1, callbacks=callbacks, verbose=0)
    classifier.fit(inputs, y.numpy())
    expected = fit_layers(BTTDANet(**SIGNAL, paradigm="erp"), X, y, groups=SUBJECTS)
    found = classifier.module_.decoder(X, SUBJECTS)
    torch.testing.assert_close(found, expected.decoder(X, SUBJECTS), atol=0.02, rtol=0.01)
    assert np.mean(classifier.predict(inputs) == y.numpy()) > 0.75
