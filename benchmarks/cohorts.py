"""The public layers of examples/many_subjects.py beside MotorImageryDecoder, across subjects.

    python benchmarks/cohorts.py FOLDER [FOLDER ...]

Each FOLDER is one cohort, with a file for each subject. A subject is new in turn, and all others
train. The new one's trials adapt each model without their labels. Scores are percent accuracy.
"""

import argparse
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torch_bttda import MotorImageryDecoder, adapt_layers, read_recording

EXAMPLE = Path(__file__).parents[1] / "examples" / "many_subjects.py"


def scores(folder):
    """Yield the accuracy of each model on each subject of a cohort."""
    train = runpy.run_path(str(EXAMPLE))["train"]
    cohort = [read_recording(path) for path in sorted(folder.glob("*.npz"))]
    for number, new in enumerate(cohort):
        others = [subject for subject in cohort if subject is not new]
        X, y = (np.concatenate([getattr(s, name) for s in others]) for name in ("X", "y"))
        subjects = np.repeat(range(len(others)), [len(subject.y) for subject in others])
        decoder = MotorImageryDecoder(new.sfreq).fit(X, y, groups=subjects)
        module = train(X, decoder.classes_.searchsorted(y), subjects, new.sfreq)
        predictions = {"MotorImageryDecoder": decoder.adapt(new.X).predict(new.X)}
        for name, model in (("Layers", adapt_layers(module, new.X)), ("Not adapted", module)):
            predictions[name] = decoder.classes_[model(torch.as_tensor(new.X)).argmax(1)]
        for name, labels in predictions.items():
            yield folder.name, number, name, 100 * np.mean(labels == new.y)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", type=Path, nargs="+")
    rows = [row for folder in parser.parse_args().folders for row in scores(folder)]
    table = pd.DataFrame(rows, columns=["cohort", "subject", "model", "score"])
    table = table.pivot_table("score", ["cohort", "subject"], "model")
    print(table.groupby("cohort").mean().T.assign(all=table.mean()).round(1).to_string())
    lead = table["Layers"] - table["MotorImageryDecoder"]
    # The layers were chosen without the second of every three subjects.
    set_aside = lead[lead.index.get_level_values("subject") % 3 == 1]
    for name, part in (("all subjects", lead), ("those set aside", set_aside)):
        print(f"Lead over the decoder, {name} ({len(part)}): {part.mean():.1f} ± {part.sem():.1f}")


if __name__ == "__main__":
    main()
