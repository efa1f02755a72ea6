"""The rules of docs/architecture.md: imports run one way, and each record has one writer."""

import ast
import dataclasses
import graphlib
import importlib.util
import sys
from pathlib import Path

import pytest
from fixtures.released import SCENES, Scene
from training import identical

import torch_uapd
from torch_uapd.checkpoint import schema
from torch_uapd.method.termination.monitor import Monitor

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


def part(path):
    """Return the folder or the file that a file belongs to, within the package or `method`."""
    parts = path.relative_to(PACKAGE).parts
    return parts[:2] if parts[0] == "method" else parts[:1]


@pytest.mark.parametrize("unit", [lambda path: path, part], ids=["files", "folders"])
def test_imports_run_one_way(unit):
    graph = {}
    for path in TREES:
        graph.setdefault(unit(path), set()).update({*map(unit, imports(path))} - {unit(path)})
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 20


def test_a_record_assigns_its_own_fields_and_the_driver_assigns_the_phase():
    fields = {field.name for cls, _ in TABLE.values() for field in dataclasses.fields(cls)}
    foreign = {
        (path.name, node.attr)
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if node.attr in {*fields, *schema.RECORDS, "phase"} and ast.unparse(node.value) != "self"
    }
    assert foreign == {("driver.py", "phase")}


@pytest.mark.parametrize("name", TABLE)
def test_the_schema_has_every_field_of_a_record(name):
    cls, kinds = TABLE[name]
    assert sorted(" ".join(kinds.values()).split()) == sorted(cls.__dataclass_fields__)


@pytest.mark.parametrize("name", SCENES)
def test_the_monitor_only_reads(name):
    looks = []

    def watch(frame, event, _):
        if frame.f_code is Monitor.look.__code__ and event in ("call", "return"):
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
