"""The subjects of a study, from MOABB or from a folder. Listing them reads no trials."""

import difflib
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import moabb.datasets
import torch
from moabb.datasets.base import BaseDataset
from moabb.datasets.fake import FakeDataset
from moabb.paradigms import P300, MotorImagery

from torch_bttda.checks import require
from torch_bttda.data.info import DataInfo
from torch_bttda.data.recording import Recording
from torch_bttda.io.files import SUFFIXES, is_recording, read_file
from torch_bttda.study.config import Folder, Moabb, Study


@dataclass(frozen=True)
class Subject:
    """One subject. `origin` gives all that decides its trials; their `groups` are sessions."""

    dataset: str
    name: str
    origin: Callable[[], dict[str, Any]]
    load: Callable[[], Recording]


def list_subjects(study: Study) -> list[Subject]:
    """Return every subject of a study, or refuse a dataset or folder that does not exist."""
    names = list(dict.fromkeys(study.moabb.datasets))
    for name in study.moabb.options:
        # A config may hold options for more datasets than a run picks from it.
        is_known = bool(names) and (name in names or hasattr(moabb.datasets, name))
        require(is_known, "A key of moabb.options", "one of moabb.datasets", name)
        if name not in names:
            print(f"The options of {name} are not used: it is not in moabb.datasets.", flush=True)
    subjects = [one for name in names for one in _from_moabb(name, study.paradigm, study.moabb)]
    if study.folder.path is not None:
        subjects += _from_folder(Path(study.folder.path).expanduser(), study.folder)
    seen = set()
    for subject in subjects:
        if (key := (subject.dataset, subject.name)) in seen:
            raise ValueError(f"Dataset {key[0]!r} has two subjects called {key[1]!r}: rename one.")
        seen.add(key)
    return subjects


def _from_moabb(name: str, kind: str, settings: Moabb) -> list[Subject]:
    known = {
        key: value
        for key, value in {**vars(moabb.datasets), "FakeDataset": FakeDataset}.items()
        if isinstance(value, type) and issubclass(value, BaseDataset)
    }
    if name not in known:
        close = difflib.get_close_matches(name, known)
        hint = f" Did you mean one of {close}?" if close else ""
        raise ValueError(f"moabb.datasets has no class {name!r}.{hint}")
    options = settings.options.get(name, {})
    try:
        dataset = known[name](**options)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} cannot be made with the options {options}: {error}") from error

    filters = {key: getattr(settings, key) for key in ("fmin", "fmax", "resample")}
    filters = {key: value for key, value in filters.items() if value is not None}
    if kind == "erp":
        paradigm = P300(**filters)
    else:
        # Without named events MOABB takes every class, whatever `n_classes` says.
        events = list(dataset.event_id)[: settings.n_classes]
        paradigm = MotorImagery(len(events), events=events, **filters)
    if not paradigm.is_valid(dataset) or len(dataset.event_id) < (settings.n_classes or 2):
        raise ValueError(
            f"{name} does not suit this {kind} study: its paradigm is {dataset.paradigm!r} "
            f"and its classes are {list(dataset.event_id)}."
        )
    origin = {"options": options, "n_classes": settings.n_classes, **filters}
    return [
        Subject(name, str(number), origin.copy, partial(_download, paradigm, dataset, number))
        for number in dataset.subject_list
    ]


def _download(paradigm: Any, dataset: Any, number: int) -> Recording:
    # Only epochs tell the rate, and they come in volts where MOABB's arrays are in microvolts.
    epochs, labels, metadata = paradigm.get_data(dataset, [number], return_epochs=True)
    X = epochs.get_data(copy=False) * dataset.unit_factor
    info = DataInfo(
        shape=list(X.shape[1:]), ch_names=epochs.ch_names, sfreq=float(epochs.info["sfreq"])
    )
    return Recording(torch.from_numpy(X), info, labels, groups=metadata["session"].to_numpy(str))


def _from_folder(root: Path, settings: Folder) -> list[Subject]:
    if not root.is_dir():
        raise ValueError(f"folder.path must be a folder, but there is none at '{root}'.")
    subjects = []
    for path in sorted([*root.glob("*"), *root.glob("*/*")]):
        suffix = next((end for end in SUFFIXES if path.name.lower().endswith(end)), None)
        is_hidden = any(part.startswith(".") for part in path.relative_to(root).parts)
        if suffix and not is_hidden and is_recording(path):
            dataset = root.resolve().name if path.parent == root else path.parent.name
            steps = partial(_describe, path, settings), partial(_read, path, settings)
            subjects.append(Subject(dataset, path.name[: -len(suffix)], *steps))
    if not subjects:
        raise ValueError(f"'{root}' and its subfolders hold no file that ends in {SUFFIXES}.")
    return subjects


def _describe(path: Path, settings: Folder) -> dict[str, Any]:
    digests = []
    # EEGLAB may keep the trials in a second file.
    for part in (path, *filter(Path.is_file, [path.with_suffix(".fdt")])):
        with part.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return vars(settings) | {"path": None, "content": digests}


def _read(path: Path, settings: Folder) -> Recording:
    recording = read_file(
        path,
        x_key=settings.x_key,
        y_key=settings.y_key,
        groups_key=settings.session_key,
        trial_axis=settings.trial_axis,
        channel_axis=settings.channel_axis,
    )
    info = replace(recording.info, sfreq=recording.info.sfreq or settings.sfreq)
    return replace(recording, info=info)
