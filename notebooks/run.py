"""Runs the named notebooks, or all of them, and stores their outputs in place."""

import os
import sys
from pathlib import Path

import nbclient
import nbformat

os.environ["TQDM_DISABLE"] = "1"
for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=path.parent, record_timing=False, timeout=1200)
    # A warning names the file that raised it, and means that the tutorial needs mending.
    for output in (output for cell in notebook.cells for output in cell.get("outputs", ())):
        if output.get("name") == "stderr":
            sys.exit(f"{path.name} wrote to stderr:\n{output.text}")
    nbformat.write(notebook, path)
    print(f"Ran {path.name}")
