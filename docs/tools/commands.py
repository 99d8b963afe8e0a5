"""The commands in the manual's pages. The tests run them, and `python docs/tools/commands.py` redraws their pictures.

In a `console` block, a line that starts with `$ qjax` is a command, and the lines under it are some of what it prints.
A `toml` block is a file if the sentence before it ends with the file's name and a colon.
"""

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


class Command(NamedTuple):
    arguments: list[str]
    shown: list[str]

    def missing_from(self, printed: str) -> list[str]:
        """Return the shown lines that were not printed. Spacing does not count, and ... stands for any text."""
        lines = [" ".join(line.split()) for line in printed.splitlines()]
        patterns = {line: re.escape(" ".join(line.split())).replace(re.escape("..."), ".*") for line in self.shown}
        return [line for line, pattern in patterns.items() if not any(re.fullmatch(pattern, each) for each in lines)]


def commands_in(page: Path) -> list[Command]:
    found = []
    for block in re.findall(r"^```console\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
        for entry in re.split(r"^\$ qjax ", block.replace("\\\n", ""), flags=re.MULTILINE)[1:]:
            line, *shown = entry.splitlines()
            found.append(Command(shlex.split(line), shown))
    return found


def put_files(page: Path, folder: Path) -> None:
    """Put in the folder the files that the page's commands read."""
    if "examples/" in page.read_text():
        shutil.copytree(ROOT / "examples", folder / "examples")
    for name, text in re.findall(r"`(\S+\.toml)`:\n\n```toml\n(.*?)```", page.read_text(), re.DOTALL):
        (folder / name).write_text(text)


def redraw(page: Path) -> None:
    from qjax.cli.main import run

    pictures = re.findall(r"pictures/([\w-]+\.png)", page.read_text())
    commands = commands_in(page)
    if not any(name in command.arguments for name in pictures for command in commands):
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        put_files(page, Path(folder))
        for command in commands:
            if run(command.arguments):
                raise SystemExit(f"{page}: qjax {shlex.join(command.arguments)} failed")
        for name in pictures:
            shutil.copy(name, ROOT / "docs/pictures")


if __name__ == "__main__":
    for page in PAGES:
        redraw(page)
