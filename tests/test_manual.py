"""The README, the manual and the examples run as written."""

import re
import runpy
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(p.read_text())
]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_code_blocks(page):
    names = {}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), names)
    assert "htf" in names


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_examples(script):
    assert "assert " in script.read_text(), "an example checks that it recovers a known truth"
    runpy.run_path(str(script), run_name="__main__")
    for name in re.findall(r'savefig\("(.*?)"', script.read_text()):
        ink = np.ptp(plt.imread(name)[..., :3], axis=-1) > 0.1
        assert ink.mean() > 0.003, f"{name} shows no coloured curve"
