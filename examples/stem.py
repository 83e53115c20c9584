"""A BTTDALayer behind a convolution that learns by the paper's criterion, on simulated ERPs."""

import torch
from sklearn.metrics import roc_auc_score
from torch import nn

from torch_bttda import BTTDALayer, LDAHead, Standardize, fit_layers, simulate
from torch_bttda.functional import fisher_ratio

data = simulate.erp(900, 16, 40)
trials, labels = torch.tensor(data.X).float(), torch.tensor(data.y)
X, X_test, y, y_test = trials[:600], trials[600:], labels[:600], labels[600:]

torch.manual_seed(0)
stem = nn.Sequential(
    nn.Conv1d(16, 8, 5), nn.BatchNorm1d(8), nn.ELU(), nn.AvgPool1d(2), nn.Dropout()
)
layer = BTTDALayer(3, ranks=(1, 2), toeplitz=(-1,))
features = nn.Sequential(Standardize(), stem, layer)
model = fit_layers(nn.Sequential(features, LDAHead()), X, y)


def report(when):
    with torch.no_grad():
        print(f"Held-out AUC {when}: {roc_auc_score(y_test, model.eval()(X_test).diff()):.3f}")


report("behind the random stem")
optimizer = torch.optim.AdamW(stem.parameters(), lr=0.01)
for epoch in range(1, 16):
    model.train()
    for rows in torch.randperm(len(y)).split(50):
        optimizer.zero_grad()
        (-fisher_ratio(features(X[rows]), y[rows])).backward()
        optimizer.step()
    if epoch % 5 == 0:
        # The stem has moved, so the layer and the head after it are fitted again.
        fit_layers(model, X, y, refit=layer)
report("after training")
