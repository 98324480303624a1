"""Runs each experiment in its quick mode, so that none rots."""

import re
import runpy
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

FOLDER = Path(__file__).parents[1] / "experiments"
COMMANDS = re.findall(r"(?m)^\| `(\w+\.py(?: --speed)?)", (FOLDER / "README.md").read_text("utf-8"))


def test_the_index_lists_every_experiment():
    scripts = {
        p.name
        for p in FOLDER.glob("*.py")
        if re.search(r"options\(\s*__doc__", p.read_text("utf-8"))
    }
    assert scripts == {command.split()[0] for command in COMMANDS}


@pytest.mark.parametrize("script", sorted({command.split()[0] for command in COMMANDS}))
def test_each_script_loads_and_explains_itself(script, monkeypatch, capsys):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [script, "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(FOLDER / script), run_name="__main__")
    assert "--quick" in capsys.readouterr().out


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.slow
def test_quick_mode_gives_a_table_or_a_figure(command, tmp_path, monkeypatch, capsys):
    script, *arguments = command.split()
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr("common.OUTPUT", tmp_path)
    monkeypatch.setattr(sys, "argv", [script, *arguments, "--quick"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # runs this short do not converge
        runpy.run_path(str(FOLDER / script), run_name="__main__")
    plt.close("all")
    assert "| --- |" in capsys.readouterr().out or list(tmp_path.glob("*.png"))
