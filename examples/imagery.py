"""The paper's motor imagery decoder, on simulated trials: Morlet magnitudes, then the search."""

from pathlib import Path

from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline

from torch_bttda import BTTDAClassifierCV, MorletTransformer, simulate
from torch_bttda.interpret import class_contrasts
from torch_bttda.plot import plot_contrasts

data = simulate.motor_imagery(160, n_times=256, depth=0.7)
X_train, X_test, y_train, y_test = train_test_split(data.X, data.y, stratify=data.y, random_state=0)

# Without arguments the search is the paper's, and takes minutes on tensors of this size.
search = BTTDAClassifierCV(thetas=(0, 0.2), max_blocks=2, cv=3)
decoder = make_pipeline(MorletTransformer(data.sfreq), search).fit(X_train, y_train)
print(f"Held-out accuracy on simulated imagery: {decoder.score(X_test, y_test):.2f}")

contrasts = class_contrasts(decoder, data.X, data.y, ch_names=data.ch_names, unit="µV")
Path("outputs").mkdir(exist_ok=True)
plot_contrasts(contrasts).savefig("outputs/imagery.png")
print("The blocks are drawn in outputs/imagery.png")
