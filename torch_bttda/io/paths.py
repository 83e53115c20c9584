"""The recordings that a path, a folder, a pattern or a list of them names."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from torch_bttda.checks import require
from torch_bttda.io.files import SUFFIXES

# The sequence comes first, or the command would read a list as the name of one file.
Paths = Sequence[str | os.PathLike[str]] | str | os.PathLike[str]

# Hidden files, such as macOS's `._a.npz`, and the later pieces of a large file that MNE has split.
_NO_RECORDING = re.compile(r"^\.|epo-\d+\.fif(\.gz)?$|_split-(?!01)\d+_epo\.fif(\.gz)?$")


def absolute(paths: Paths | None) -> str | list[str] | None:
    """Return paths as text that still holds in another working folder."""
    if paths is None:
        return None
    if isinstance(paths, str | os.PathLike):
        return str(Path(paths).expanduser().absolute())
    listed = [str(Path(path).expanduser().absolute()) for path in paths]
    require(bool(listed), "A list of paths", "filled with at least one", listed)
    return listed


def find_files(paths: str | list[str] | None) -> list[str]:
    """Return the files of some `absolute` paths, each once. A folder's are sorted by name."""
    files: dict[Path, str] = {}
    for path in [paths] if isinstance(paths, str) else paths or []:
        for file in _files(Path(path)):
            files.setdefault(file.resolve(), str(file))
    return list(files.values())


def _files(path: Path) -> list[Path]:
    if path.is_dir():
        found, place = list(path.iterdir()), f"in the folder '{path}'"
    elif path.exists():
        return [path]
    else:
        # What exists is meant as it stands, even with brackets in its name.
        root = next((parent for parent in path.parents if parent.is_dir()), path.parent)
        pattern = str(path.relative_to(root))
        if not set(pattern) & set("*?["):
            return [path]  # which the reader refuses
        found, place = list(root.glob(pattern)), f"that matches '{path}'"
    files = [
        file
        for file in found
        if file.name.lower().endswith(SUFFIXES) and not _NO_RECORDING.search(file.name)
    ]
    if not files:
        raise FileNotFoundError(f"There is no recording {place}. Recordings end in {SUFFIXES}.")
    # Paths themselves sort differently on Windows, which would change the split.
    return sorted(files, key=Path.as_posix)
