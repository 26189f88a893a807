"""Runs the examples of a Markdown page, in order, in an empty folder."""

import contextlib
import io
import re
import shlex
import sys
import tempfile
from pathlib import Path

BLOCK = re.compile(r"^```([^\n]+)\n(.*?)^```", re.M | re.S)


def blocks(page, language):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [text for kind, text in found if re.fullmatch(language, kind)]


def run_examples(page):
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)
    return namespace


def run_command(line):
    from a2lh._tools.cli.main import main

    assert main(shlex.split(line, comments=True)[1:]) == 0, line


def outputs(page):
    """Pairs what the page shows with what happens. Its commands run too, if it shows any output."""
    namespace, printed = {"__name__": "example"}, ""
    has_console = bool(blocks(page, "console"))
    for kind, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if kind == "text":
            yield text, printed
        with contextlib.redirect_stdout(io.StringIO()) as output:
            if kind == "python":
                exec(compile(text, str(page), "exec"), namespace)
            elif kind == "console":
                for line in re.findall(r"^\$ (.*)", text, re.M):
                    print("$", line)
                    run_command(line)
            elif kind == "sh" and has_console and len(namespace) > 1:
                for line in re.findall(r"^a2lh .*", text, re.M):
                    run_command(line)
        printed = output.getvalue()
        if kind == "console":
            yield text, printed


if __name__ == "__main__":
    given = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_examples(given)
