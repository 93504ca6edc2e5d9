"""Follows a page of the manual as a reader would.

A block of `sh` holds commands. A block of `text` after it holds lines that they print, in that order.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.M | re.S)
_COMMAND = re.compile(r"^.*<<EOF\n(?s:.*?)\nEOF$|^.+$", re.M)
# The clone borrows the running install, so make must not install again.
_SHELL = 'make() { command make --silent --old-file=install "$@"; }\n'


def blocks(page, language):
    return [text for found, text in FENCED.findall(page.read_text(encoding="utf-8")) if found == language]


def commands(script):
    return _COMMAND.findall(script)


def new_clone(folder):
    """What the commands need of a clone after `make install`."""
    (folder / "Makefile").symlink_to(ROOT / "Makefile")
    (folder / ".venv").symlink_to(sys.prefix)
    return folder


def shell(command, clone):
    """Starts the command in a process group of its own."""
    path = os.pathsep.join([str(Path(sys.prefix) / "bin"), os.environ["PATH"]])
    return subprocess.Popen(
        ["bash", "-c", _SHELL + command],
        cwd=clone,
        env=os.environ | {"PATH": path, "PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        start_new_session=True,
    )


def follow(page, clone, but=()):
    """Runs the page's commands, except those that start as one of `but`, which it returns."""
    printed, left = [], []
    for language, text in FENCED.findall(page.read_text(encoding="utf-8")):
        if language == "sh":
            printed = []
            for command in commands(text):
                if command.startswith(but):
                    left.append(command)
                    continue
                process = shell(command, clone)
                output, status = process.communicate()[0], re.search(r"# exits (\d)$", command)
                assert process.returncode == (int(status[1]) if status else 0), f"{command}\n{output}"
                printed += output.splitlines()
        elif language == "text":
            rest = map(str.split, printed)
            for line in text.splitlines():
                assert line.split() in rest, f"{page.name} shows\n{line}\nbut got\n" + "\n".join(printed)
    return left
