"""Writing files atomically, with users' text kept as text."""

import csv
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, overwrite: bool = True) -> Iterator[Path]:
    """Write a file whole or not at all. A failure to write names `path`, not the temporary file.

    Parameters
    ----------
    path : str or path
        The file to write. Its folder is made if need be.
    overwrite : bool
        If false, raise `FileExistsError` rather than replace a file, even one that another process
        has made in the meantime.

    Yields
    ------
    draft : Path
        A temporary path with the same suffix, which becomes `path` if nothing is raised.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))  # a link stays a link
    draft = target.parent / f".{uuid.uuid4().hex}.partial{target.suffix}"
    try:
        with suppress(FileExistsError):  # a file in the folder's place fails more clearly below
            target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if not overwrite:
            _move_to_new_name(draft, target)
            return
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except (OSError, RuntimeError, KeyboardInterrupt) as error:
        # When a write fails, `torch.save` raises a RuntimeError of its own as it closes the file.
        cause = error.__context__ if type(error) is RuntimeError else error
        if isinstance(cause, KeyboardInterrupt):
            raise KeyboardInterrupt(f"'{path}' was not written.") from None
        if isinstance(cause, OSError) and cause.errno:
            raise OSError(cause.errno, f"Cannot write '{path}': {cause.strerror}.") from error
        raise
    finally:
        with suppress(OSError):
            draft.unlink()


def _move_to_new_name(draft: Path, target: Path) -> None:
    """Give a file a name that must be free. Unlike a rename, a hard link never replaces a file."""
    try:
        os.link(draft, target)
    except OSError:
        # Some file systems have no hard links. Creating the file claims its name just as well.
        target.touch(exist_ok=False)
        draft.replace(target)


def write_csv(
    path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    """Write a table in UTF-8. Text that a spreadsheet would run gets an apostrophe in front."""
    with atomic_write(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, header))
        writer.writerows(map(_as_text, row) for row in rows)


def _as_text(cell: Any) -> Any:
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell
