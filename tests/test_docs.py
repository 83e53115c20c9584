"""Every Python block of the README and the manual runs as it stands.

In a guide, so do the commands. A block with a file's name as its title is written to that file, and
one with the title "Output" is what the code before it prints, up to the noise of another machine.
"""

import re
import runpy
import shlex
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r'^( *)```(\w+)(?: title="(.*?)")?\n(.*?)^\1```', re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?\d+\.\d+")


def blocks_of(page):
    for _, language, title, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        yield language, title, textwrap.dedent(text)


def code_of(page):
    lines = []
    for language, title, text in blocks_of(page):
        if language == "python":
            lines.append(text)
        elif language == "yaml" and title:
            lines.append(f"__import__('pathlib').Path({title!r}).write_text({text!r})")
        elif language == "console" and page.parent.name == "guides":
            commands = (shlex.split(command)[1:] for command in text.splitlines())
            lines += [f"__import__('torch_bttda.cli').cli.main({words})" for words in commands]
    return "\n".join(lines)


def is_like(line, expected):
    if NUMBER.sub("", line).split() != NUMBER.sub("", expected).split():
        return False
    pairs = zip(*(map(float, NUMBER.findall(text)) for text in (line, expected)), strict=True)
    return all(abs(a - b) <= (0.08 if abs(b) <= 1 else 4) for a, b in pairs)


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))) if code_of(page)]


# Lightning's remarks on the manual's small examples.
@pytest.mark.filterwarnings("ignore:The number of training batches")
@pytest.mark.filterwarnings("ignore:You passed in a `val_dataloader` but have no")
@pytest.mark.filterwarnings("ignore:Checkpoint directory .* exists and is not empty")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_blocks_run(page, tmp_path, monkeypatch, capsys):
    script = tmp_path / "page.py"
    script.write_text(code_of(page), encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["page"])
    names = runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    assert any(not name.startswith("__") for name in names)
    printed = capsys.readouterr().out.splitlines()
    for _, title, text in blocks_of(page):
        for expected in filter(None, text.splitlines()) if title == "Output" else ():
            assert any(is_like(line, expected) for line in printed), expected
