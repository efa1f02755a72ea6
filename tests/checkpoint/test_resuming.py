"""Saving, copying and resuming."""

import copy
import gc
import io
import pickle
import weakref

import pytest
import torch
import torch.distributed.checkpoint as dcp
from helpers.combinations import pairwise
from helpers.training import Fit, data, flat, identical, network, run
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

from torch_uapd import UAPD, LinearConstraint, prox
from torch_uapd.checkpoint import packing

MODES = {"adaptive": {}, "paper": {"method": "paper"}, "mini-batch": {"batches": True}}


def saved(model, opt):
    torch.save({"model": model.state_dict(), "opt": opt.state_dict()}, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def resumed(fit, checkpoint):
    fit.model.load_state_dict(checkpoint["model"])
    fit.opt.load_state_dict(checkpoint["opt"])
    return fit


@pairwise(mode=MODES, kind=["equalities", "ranges", "ball"], dtype=[torch.float32, torch.float64])
def test_resuming_at_any_step_is_bit_identical(dtype, kind, mode):
    """One run is never interrupted. The other is rebuilt from a file before each step."""
    whole, broken = (Fit(kind, dtype, **MODES[mode]) for _ in range(2))
    for _ in range(8 if mode == "paper" else 35):
        fresh = Fit(kind, dtype, seed=1, **MODES[mode])
        broken = resumed(fresh, saved(broken.model, broken.opt))
        assert flat(broken.run(1).model).equal(flat(whole.run(1).model))
    assert identical(broken.snapshot(), whole.snapshot())


def test_resuming_a_network_with_dropout_and_batch_norm():
    X, y = data(dtype=torch.float32)

    def build():
        model = network(nn.BatchNorm1d(8), nn.Dropout(0.2))
        return model, UAPD(model.parameters()), lambda: (model(X) - y).square().mean()

    (model, opt, loss), (twin, twin_opt, twin_loss) = build(), build()
    run(opt, loss, 5)
    checkpoint, random_state = saved(model, opt), torch.get_rng_state()
    run(opt, loss, 5)
    twin_opt.load_state_dict(checkpoint["opt"])  # before the model, which is as good as after
    twin.load_state_dict(checkpoint["model"])
    torch.set_rng_state(random_state)
    run(twin_opt, twin_loss, 5)
    assert identical(twin.state_dict(), model.state_dict())


def test_resuming_after_solve_or_restart():
    fit = Fit("ranges")
    for action in (lambda: fit.opt.solve(fit.loss), fit.opt.restart):
        action()
        twin = resumed(Fit("ranges"), saved(fit.model, fit.opt))
        assert twin.opt.dual.equal(fit.opt.dual)
        assert identical(twin.run(5).snapshot(), fit.run(5).snapshot())


@pytest.mark.parametrize("dtypes", [(torch.float32, torch.float64), (torch.float64, torch.float32)])
def test_loading_in_another_precision_is_a_warm_start(dtypes):
    old = Fit(dtype=dtypes[0]).run(6)
    fit = resumed(Fit(dtype=dtypes[1]), saved(old.model, old.opt))
    assert fit.run(1).opt.stats.step == 7
    assert fit.opt.solve(fit.loss).converged
    assert fit.error < 1e-3


def test_a_checkpoint_shares_no_memory_with_the_optimizer():
    fit = Fit().run(3)
    before, checkpoint = fit.snapshot(), fit.opt.state_dict()
    fit.opt.load_state_dict(checkpoint)
    for value in (checkpoint["state"][0]["v"], *state_of(checkpoint)["iterate"].values()):
        if torch.is_tensor(value):
            value.zero_()
    assert identical(fit.snapshot(), before)


def pickled(item):
    return pickle.loads(pickle.dumps(item))


@pytest.mark.parametrize("steps", [0, 6])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, pickled])
def test_deepcopy_and_pickle(duplicate, steps):
    fit = Fit("ranges").run(steps)
    twin = duplicate(fit)
    assert identical(twin.run(5).snapshot(), fit.run(5).snapshot())


def test_a_copy_can_be_changed_before_its_first_step():
    twin = copy.deepcopy(Fit().run(2))
    twin.model.bias.requires_grad_(False)
    twin.opt.add_param_group({"params": [torch.zeros(1, requires_grad=True)]})
    assert twin.run(1).opt.stats.step == 3


class OwnsItsOptimizer(nn.Module):
    def __init__(self):
        super().__init__()
        self.w, self.scale = nn.Parameter(torch.zeros(3)), 2.0
        self.rule = LinearConstraint(self.total, 1.0)
        self.opt = UAPD(self.parameters(), constraints=self)

    def total(self, w):
        return self.scale * w.sum()

    def loss(self):
        return self.w.exp().sum() + self.w[0]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, pickled])
def test_copying_a_model_that_holds_its_optimizer(duplicate):
    model = OwnsItsOptimizer()
    run(model.opt, model.loss, 2)
    twin = duplicate(model)
    assert run(twin.opt, twin.loss, 3) == run(model.opt, model.loss, 3)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize(("steps", "line_search"), [(0, True), (6, True), (6, False)])
def test_torch_distributed_checkpoint(tmp_path, steps, line_search, frozen, flatten):
    def state(fit):
        parts = get_state_dict(fit.model, fit.opt, options=options)
        return dict(zip(("model", "opt"), parts, strict=True))

    options = StateDictOptions(flatten_optimizer_state_dict=flatten)

    fit, twin = (Fit("ranges", seed=seed, line_search=line_search) for seed in range(2))
    for each in (fit, twin):
        each.model.bias.requires_grad_(not frozen)
    dcp.save(state(fit.run(steps)), checkpoint_id=tmp_path)
    dcp.load(loaded := state(twin), checkpoint_id=tmp_path)
    set_state_dict(
        twin.model, twin.opt, model_state_dict=loaded["model"], optim_state_dict=loaded["opt"]
    )
    assert identical(twin.run(5).snapshot(), fit.run(5).snapshot())


@pytest.mark.parametrize("line_search", [True, False])
def test_a_full_state_dict_of_distributed_checkpointing(line_search):
    options = StateDictOptions(full_state_dict=True)
    fit, twin = Fit(line_search=line_search).run(6), Fit(seed=1, line_search=line_search)
    model, opt = copy.deepcopy(get_state_dict(fit.model, fit.opt, options=options))
    set_state_dict(
        twin.model, twin.opt, model_state_dict=model, optim_state_dict=opt, options=options
    )
    assert identical(twin.run(5).snapshot(), fit.run(5).snapshot())


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("key", ["weight_decay", "step_scale"])
@pytest.mark.parametrize(("built", "saved"), [(0.0, 1.0), (1.0, 0.0), (0.5, 0.25)])
def test_a_distributed_checkpoint_keeps_an_option_set_during_the_run(tmp_path, key, built, saved):
    fit, twin = (Fit(line_search=False, **{key: built}) for _ in range(2))
    fit.opt.param_groups[0]["step_scale"], fit.opt.param_groups[1][key] = 0.5, saved
    dcp.save(fit.run(2).opt.state_dict(), checkpoint_id=tmp_path)
    dcp.load(loaded := twin.opt.state_dict(), checkpoint_id=tmp_path)
    twin.opt.load_state_dict(loaded)
    assert twin.opt.param_groups[1][key] == saved


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_has_no_entry_that_format_1_lacked(tmp_path):
    """It would refuse to load files without that entry."""
    dcp.save(Fit().opt.state_dict(), checkpoint_id=tmp_path)
    entries = dcp.FileSystemReader(tmp_path).read_metadata().state_dict_metadata
    assert {entry.split(".")[-1] for entry in entries} == {"v", "params", "lr", "uapd"}


def test_saving_does_not_disturb_the_run():
    fit, undisturbed = Fit().run(4), Fit().run(4)
    for frozen in fit.model.bias, fit.model:
        frozen.requires_grad_(False)
        fit.opt.state_dict()
        twin = copy.deepcopy(copy.deepcopy(fit))
    for each in fit, twin:
        each.model.requires_grad_()
        assert identical(each.run(4).snapshot(), copy.deepcopy(undisturbed).run(4).snapshot())


def test_stats_do_not_depend_on_the_readers_autocast():
    fit = Fit(dtype=torch.float32).run(2)
    with torch.autocast("cpu"):
        assert fit.opt.stats.feasibility < 1e-6


def test_state_dict_hooks_and_the_users_group_keys():
    fit, twin, seen = Fit(), Fit(), []
    fit.opt.param_groups[1]["name"] = "bias"
    fit.opt.register_state_dict_pre_hook(lambda _: seen.append("save"))
    fit.opt.register_state_dict_post_hook(lambda _, state: {"wrapped": state})
    twin.opt.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    twin.opt.register_load_state_dict_post_hook(lambda _: seen.append("load"))
    twin.opt.load_state_dict(fit.opt.state_dict())
    assert (seen, twin.opt.param_groups[1]["name"]) == (["save", "load"], "bias")


def assert_refused(opt, checkpoint, message):
    before = opt.state_dict()
    with pytest.raises(ValueError, match=message):
        opt.load_state_dict(checkpoint)
    assert identical(opt.state_dict(), before)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"shape": (2, 1)}, r"shapes \[\(2, 1\)\].*\[\(2,\)\]"),
        ({"A": None, "b": None}, "constraints"),
        ({"A": [1, 2]}, "row 0 of 'A' differs"),
        ({"b": 2}, "row 0 of 'A' differs"),
        ({"prox": prox.L2Ball(1.0)}, "L2Ball"),
        ({"method": "paper"}, "method='paper'"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused(other, message):
    def build(shape=(2,), A=(1, 1), b=1, **options):
        x = torch.ones(shape, requires_grad=True)
        opt = UAPD([x], A, b, **options)
        opt.step(lambda: x.exp().sum())
        return opt

    assert_refused(build(), build(**other).state_dict(), message)


def record_of(checkpoint):
    return packing.unpack(checkpoint["param_groups"][0]["uapd"])


def state_of(checkpoint):
    return record_of(checkpoint)["state"]


def rewrite(checkpoint, **entries):
    checkpoint["param_groups"][0]["uapd"] = packing.pack(record_of(checkpoint) | entries, "cpu")


def rewrite_state(checkpoint, name, change):
    records = state_of(checkpoint)
    change(records if name is None else records[name])
    rewrite(checkpoint, state=records)


DAMAGE = {
    "newer format": lambda c: rewrite(c, format=99),
    "no groups": lambda c: c.pop("param_groups"),
    "a group less": lambda c: c["param_groups"].pop(),
    "no momenta": lambda c: c["state"].clear(),
    "short momentum": lambda c: c["state"][0].update(v=torch.zeros(2)),
    "NaN momentum": lambda c: c["state"][0]["v"].fill_(torch.nan),
    "16-bit momentum": lambda c: c["state"][0].update(v=c["state"][0]["v"].bfloat16()),
    "NaN multipliers": lambda c: state_of(c)["iterate"]["lam"].fill_(torch.nan),
    "no record": lambda c: c["param_groups"][0].update(uapd=()),
    "no fields": lambda c: rewrite(c, state={}),
    "unknown field": lambda c: rewrite_state(c, "step_sizes", lambda r: r.update(surprise=1)),
    "missing field": lambda c: rewrite_state(c, "step_sizes", lambda r: r.pop("M")),
    "no phase": lambda c: rewrite_state(c, None, lambda r: r.popitem()),
    "ragged": lambda c: rewrite_state(c, "history", lambda r: r.update(moves=r["moves"][1:])),
    "short x": lambda c: rewrite_state(c, "iterate", lambda r: r.update(x=r["x"][:2])),
    "text for M": lambda c: rewrite_state(c, "step_sizes", lambda r: r.update(M="1")),
    "negative M": lambda c: rewrite_state(c, "step_sizes", lambda r: r.update(M=-1.0)),
    "negative count": lambda c: rewrite_state(c, "counts", lambda r: r.update(k=-1)),
    "unknown option": lambda c: rewrite(c, options={"surprise": 1}),
    "no stats": lambda c: rewrite(c, stats=None),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_malformed_checkpoint_is_refused(damage):
    DAMAGE[damage](checkpoint := Fit().run(4).opt.state_dict())
    assert_refused(Fit().run(2).opt, checkpoint, "checkpoint")


def rewrite_first_tensor(checkpoint, change):
    part = record_of(checkpoint)["training"]
    change(part["tensors"][0][1])
    rewrite(checkpoint, training=part)


TRAINING_DAMAGE = {
    "no momentum": lambda s: s.pop("momentum"),
    "no metric": lambda s: s.pop("metric"),
    "NaN": lambda s: s["squares"].fill_(torch.nan),
    "16 bits": lambda s: s.update(start=s["start"].half()),
    "short": lambda s: s.update(momentum=s["momentum"][:, 1:]),
    "unknown": lambda s: s.update(surprise=s["start"]),
    "no radius": lambda s: s["step_size"].pop("radius"),
    "NaN radius": lambda s: s["step_size"].update(radius=torch.nan),
}


@pytest.mark.parametrize("damage", TRAINING_DAMAGE)
def test_a_malformed_checkpoint_of_a_plain_loop_is_refused(damage):
    checkpoint = Fit(line_search=False).run(4).opt.state_dict()
    rewrite_first_tensor(checkpoint, TRAINING_DAMAGE[damage])
    assert_refused(Fit(line_search=False).run(2).opt, checkpoint, "checkpoint is damaged")


@pytest.mark.parametrize("line_search", [False, True])
def test_a_loaded_optimizer_does_not_keep_the_checkpoint_in_memory(line_search):
    checkpoint = Fit(line_search=line_search).run(4).opt.state_dict()
    (data,) = dict(checkpoint["param_groups"][0]["uapd"])["tensors"]
    storage = weakref.ref(data.untyped_storage())
    opt = Fit(line_search=line_search).opt
    opt.load_state_dict(checkpoint)
    del checkpoint, data
    gc.collect()
    assert storage() is None


def test_what_is_no_checkpoint_of_ours_is_refused():
    fit = Fit()
    for other in (torch.optim.Adam(fit.model.parameters()).state_dict(), "opt.pt", None):
        assert_refused(fit.opt, other, "not a UAPD checkpoint")
