"""The README and the docs are true: their code runs, and their links lead somewhere."""

import inspect
import re
from pathlib import Path

import pytest
import torch

import torch_uapd
from torch_uapd import (
    UAPD,
    LinearConstraint,
    NonlinearConstraint,
    Result,
    Stats,
    Status,
    TensorBoardLogger,
)

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in code_of(page):
        exec(compile(block, page.name, "exec"), namespace)
    assert "UAPD" in namespace


def test_the_readme_gets_what_its_comments_say():
    training, solving, *_ = code_of(ROOT / "README.md")
    namespace = {}
    torch.manual_seed(0)
    exec(training, namespace)
    weight = namespace["model"].weight
    assert weight.sum().item() == pytest.approx(1, abs=1e-6)
    exec(solving, namespace)
    assert namespace["result"].converged
    assert weight[0].tolist() == pytest.approx([0.1, 0.2, 0.3, 0.4], abs=0.03)


def anchors(page):
    """Return the anchors that GitHub gives to the page's headings."""
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_to_files_and_headings(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def public_names():
    yield from torch_uapd.__all__ + torch_uapd.prox.__all__
    yield from (name for name in vars(UAPD) if not name.startswith("_") and name != "zero_grad")
    yield from Status.__members__
    for function in (
        UAPD,
        UAPD.solve,
        LinearConstraint,
        NonlinearConstraint,
        TensorBoardLogger,
        Result,
        Stats,
        torch_uapd.argmin,
        torch_uapd.Solution,
        torch_uapd.Projection,
    ):
        yield from inspect.signature(function).parameters.keys() - {"self"}


def test_the_reference_has_an_entry_for_everything_public():
    """An entry is code in a heading or in a table. A passing mention in prose is not one."""
    lines = (ROOT / "docs" / "api.md").read_text("utf-8").splitlines()
    entries = " ".join(line for line in lines if line.startswith(("#", "|")))
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]*)`", entries))))
    assert [name for name in public_names() if name not in words] == []
