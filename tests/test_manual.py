"""Runs the examples in the README and the manual: `python` blocks, and `jaxrn` in `sh` blocks."""

import re
import runpy
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxrn
from jaxrn._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return "\n".join(re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text("utf-8")))


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples_run_without_errors_or_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("example.py").write_text(blocks(page, "python"), "utf-8")
    runpy.run_path("example.py")
    for command in re.findall(r"(?m)^jaxrn (.*)", blocks(page, "sh")):
        main(words := shlex.split(command, comments=True))
        assert Path(words[-1]).stat().st_size > 1000
    plt.close("all")


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"(?m)^::: jaxrn\.(\w+)$", (ROOT / "docs/reference.md").read_text("utf-8"))
    assert sorted(listed) == sorted(jaxrn.__all__)
    assert all(getattr(jaxrn, name).__doc__ for name in listed)
