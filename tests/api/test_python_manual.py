"""The snippets of docs/python.md, run in order."""

import re
from pathlib import Path

import matplotlib

import tao_ocp

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
SNIPPETS = re.findall(r"^```python\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


def test_the_snippets_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {}
    for snippet in SNIPPETS:
        exec(snippet, names)
    assert names["page"].stat().st_size > 0
    assert {"control.png", "schedule.png"} < {path.name for path in tmp_path.iterdir()}


def test_the_first_problem_is_short_and_every_public_name_is_on_the_page():
    assert len(SNIPPETS[0].splitlines()) <= 12
    assert [name for name in tao_ocp.__all__ if not re.search(rf"`{name}\b", PAGE)] == []
