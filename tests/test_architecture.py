"""The rules of docs/architecture.md: imports run downwards, and each record has one writer."""

import ast
import dataclasses
import graphlib
import importlib.util
import re
import sys
from pathlib import Path

import pytest
from fixtures.released import SCENES, Scene
from helpers.training import identical

import torch_uapd
from torch_uapd.checkpoint import schema
from torch_uapd.nonlinear.proposal import steps
from torch_uapd.solver.monitor import Monitor
from torch_uapd.solver.state import Phase

PACKAGE = Path(torch_uapd.__file__).parent
TREES = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
TABLE = {**schema.RECORDS, **schema.PHASES}


def imports(path):
    """Yield the package's files that this one imports, anywhere in its code."""
    package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.ImportFrom) and node.level:
            name = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            base = PACKAGE.parent.joinpath(*name.split("."))
            for alias in node.names:
                stems = base / alias.name, base / alias.name / "__init__", base, base / "__init__"
                yield next(file for stem in stems if (file := stem.with_suffix(".py")) in TREES)


def documented_layers():
    """Return the layers of each table in the section on folders, from the top down."""
    page = (PACKAGE.parent / "docs" / "architecture.md").read_text("utf-8")
    tables = re.findall(r"^\| Path in `(.*?)`.*\n.*\n((?:\|.*\n)+)", page, re.MULTILINE)
    return {
        PACKAGE.parent / folder: [
            re.findall("`(.*?)`", row.split("|")[1]) for row in rows.splitlines()
        ]
        for folder, rows in tables
    }


@pytest.mark.parametrize("folder", [PACKAGE, PACKAGE / "solver"], ids=lambda folder: folder.name)
def test_imports_run_down_the_documented_layers(folder):
    layers = documented_layers()[folder]
    depth = {name.rstrip("/"): i for i, names in enumerate(layers) for name in names}
    parts = {path: path.relative_to(folder).parts[0] for path in TREES if folder in path.parents}
    del parts[folder / "__init__.py"]
    assert set(parts.values()) == depth.keys()
    not_downwards = {
        (str(path.relative_to(folder)), parts[other])
        for path, part in parts.items()
        for other in imports(path)
        if parts.get(other, part) != part and depth[parts[other]] <= depth[part]
    }
    assert not_downwards == set()


def test_no_files_import_each_other_in_a_circle():
    graph = {path: set(imports(path)) - {path} for path in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 20


def calls(function):
    """Yield each call of a function with this name, and the name of its file."""
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == function:
                yield path.name, node


def test_no_code_tests_the_type_of_a_phase():
    names = {cls.__name__ for cls, _ in schema.PHASES.values()}
    tested = {word for _, call in calls("isinstance") for word in ast.unparse(call.args[1]).split()}
    assert "Tensor" in tested
    assert not names & tested


def test_a_phase_decides_by_methods_and_not_by_flags():
    """A flag would be a test of the type by another name. These two describe the run."""
    assert set(Phase.__annotations__) == {"has_started", "is_stochastic"}


def test_only_the_decision_makes_verdicts():
    assert {name for name, _ in calls("Verdict")} == {"decision.py"}


def test_a_record_assigns_its_own_fields_and_the_transitions_assign_the_phase():
    fields = {field.name for cls, _ in TABLE.values() for field in dataclasses.fields(cls)}
    foreign = {
        (path.name, node.attr)
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if node.attr in {*fields, *schema.RECORDS, "phase"} and ast.unparse(node.value) != "self"
    }
    assert foreign == {("transitions.py", "phase")}


@pytest.mark.parametrize("name", TABLE)
def test_the_schema_has_every_field_of_a_record(name):
    cls, kinds = TABLE[name]
    assert sorted(" ".join(kinds.values()).split()) == sorted(cls.__dataclass_fields__)


@pytest.mark.parametrize("name", SCENES)
def test_gathering_evidence_leaves_the_state_as_it_is(name, monkeypatch):
    monkeypatch.setattr(steps, "_MOST_PARAMETERS", 0)  # A library's steps need no such evidence.
    looks = []

    def watch(frame, event, _):
        if frame.f_code is Monitor.gather.__code__ and event in ("call", "return"):
            looks.append(schema.encode(frame.f_locals["s"]))

    scene = Scene(name)
    sys.setprofile(watch)
    try:
        scene.opt.solve(scene.loss, max_steps=25)
    finally:
        sys.setprofile(None)
    assert looks
    assert identical(looks[::2], looks[1::2])


def test_the_optimizer_rebinds_no_attribute():
    """Through a wrapper that forwards reads and keeps writes, as Lightning's does."""

    class Wrapper(torch_uapd.UAPD):
        def __init__(self, inner):
            self.__dict__["inner"] = inner

        def __getattr__(self, name):
            return getattr(self.inner, name)

    scene = Scene("quasi-Newton").run(2)
    wrapper = Wrapper(scene.opt)
    wrapper.register_constraint(torch_uapd.LinearConstraint([1, 0, 0, 0, 0, 0], 0.5))
    wrapper.load_state_dict(wrapper.state_dict())
    wrapper.restart()
    assert wrapper.solve(scene.loss).converged
    assert list(vars(wrapper)) == ["inner"]
    assert scene.run(1).w[0].item() == pytest.approx(0.5)
