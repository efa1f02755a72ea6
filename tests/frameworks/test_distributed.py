"""Gloo ranks on loopback. They run once, in rank.py, and the tests read the outcome."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers.training import Fit, data, distance, identical, least_squares

from torch_uapd.evaluation import ranks

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    """Return what each rank saw, by scene."""
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(map(str, HERE.parents[:2])),
    }
    directory = tmp_path_factory.mktemp("ranks")
    subprocess.run([sys.executable, HERE / "rank.py", directory], env=environment, check=True)
    scenes = {}
    for size in 2, 3:
        saved = [torch.load(directory / str(size) / f"{rank}.pt") for rank in range(size)]
        scenes |= {scene: tuple(each[scene] for each in saved) for scene in saved[0]}
    return scenes


def assert_as_one_process(first, second, kind="equalities"):
    assert identical(first, second)
    status, _, parameters = first
    fit = Fit(kind)
    assert fit.opt.solve(fit.loss, tol=1e-9).status == status == "converged"
    assert distance(fit.model, parameters) < 1e-6


@pytest.mark.parametrize("kind", ["equalities", "ranges"])
@pytest.mark.parametrize("wrapper", ["plain", "ddp"])
def test_ranks_with_very_different_shards_end_as_one_process_does(seen, wrapper, kind):
    assert_as_one_process(*seen[f"{wrapper} {kind}"], kind)


def test_ddp_with_a_closure_that_calls_backward(seen):
    assert_as_one_process(*seen["ddp with backward"])


def test_a_plain_loop_under_ddp_stays_identical_with_no_exchange_of_its_own(seen):
    assert identical(*seen["plain loop"])
    assert (seen["plain loop"][0] - least_squares(*data())).abs().max() < 0.01


def test_a_deep_copy_keeps_its_own_process_group_and_a_pickle_asks_for_it(seen):
    assert_as_one_process(*seen["own group"][1:])
    assert "pickled with a process_group" in seen["pickled"][1]


@pytest.mark.parametrize("cause", ["FSDP", "ZeRO", "different parameters", "under join", "join()"])
def test_a_harmful_set_up_is_refused_before_any_write(seen, cause):
    for outcomes in seen["refused"]:
        message, is_unchanged = outcomes[cause]
        assert cause in message
        assert is_unchanged


def test_solve_after_a_plain_loop_under_join(seen):
    assert_as_one_process(*seen["solve after join"])


def test_gradients_of_small_integers_are_averaged(seen):
    assert [x.tolist() for x in seen["opposite gradients"]] == [[0] * 4] * 2


def test_ranks_that_round_differently(seen):
    assert identical(*seen["rounding"])
    assert_as_one_process(*(outcome[0] for outcome in seen["rounding"]), "ranges")
    first, second = seen["rounding in a plain loop"]
    assert 0 < (first - second).abs().max() < 1e-12


def test_an_error_of_the_method_reaches_all_ranks_and_they_can_go_on(seen):
    (message, first), (other, second) = seen["wrong gradient"]
    assert message == other
    assert message.startswith("The gradient disagrees")
    assert_as_one_process(first, second)


def test_ddp_with_sparse_rows_and_a_parameter_that_the_optimizer_lacks(seen):
    for violation, gradient in seen["sparse rows and a bias that is not held"]:
        assert (violation < 1e-6, gradient) == (True, None)


@pytest.mark.parametrize(
    ("backends", "expected"), [("cuda:nccl", "cuda"), ("cpu:gloo,cuda:nccl", "cpu")]
)
def test_parameters_on_the_cpu_travel_on_a_device_of_the_backend(monkeypatch, backends, expected):
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda _: backends)
    assert ranks._carrier(None, torch.device("cpu")).type == expected


def test_process_group_false_solves_alone(seen):
    first, second = seen["alone"]
    assert first[0] == second[0] == "converged"
    assert (first[2] - second[2]).abs().max() > 0.01


@pytest.mark.parametrize("status", ["max_seconds", "stopped"])
def test_a_limit_or_a_callback_on_one_rank_stops_both(seen, status):
    assert identical(*seen[status])
    assert seen[status][0][0] == status


def test_ddp_with_dropout_and_batch_norm(seen):
    assert identical(*seen["network"])
    assert seen["network"][0][0] == 12


def test_only_rank_0_logs_and_shows_progress(seen):
    assert seen["output"] == ((True, True), (False, False))


def test_a_batch_skipped_on_one_rank_raises_on_both_and_they_can_go_on(seen):
    ([waiting], first), ([skipping, going_on], second) = seen["skipped"]
    assert "cannot skip a batch" in skipping
    assert "out of step" in waiting
    assert "out of step" in going_on
    assert_as_one_process(first, second)


@pytest.mark.parametrize("what", ["parameters", "multipliers", "stats"])
def test_a_fully_sharded_model_takes_the_steps_of_one_process(seen, what):
    for sharded, alone in seen["fully sharded"]:
        torch.testing.assert_close(sharded[what], alone[what], atol=1e-9, rtol=1e-7)


@pytest.mark.parametrize("how", ["files", "flattened files", "full state dict", "rank 0"])
def test_a_fully_sharded_model_resumes_from_a_distributed_checkpoint(seen, how):
    for resumed, unbroken in seen[f"resumed from {how}"]:
        assert identical(resumed, unbroken)


def test_a_replicated_model_resumes_from_a_checkpoint_that_only_rank_0_holds(seen):
    for resumed, unbroken in seen["resumed from rank 0 under DDP"]:
        assert identical(resumed, unbroken)


def test_a_nan_in_one_shard_raises_on_every_rank(seen):
    assert seen["NaN in one shard"] == (True, True)


def test_a_line_search_refuses_sharded_parameters(seen):
    assert all("does not support DTensor" in message for message in seen["search on shards"])


@pytest.mark.parametrize(("how", "error"), [("ddp", 1e-9), ("fsdp", 1e-9), ("solve", 1e-4)])
def test_non_linear_rows_are_averaged_over_the_ranks(seen, how, error):
    (first, alone), (second, _) = seen[f"non-linear {how}"]
    assert first.equal(second)
    assert alone[-3:].max() > 0
    torch.testing.assert_close(first, alone, atol=error, rtol=0)


@pytest.mark.parametrize("is_gathered", [False, True])
def test_a_function_leaves_the_gradients_of_other_sharded_tensors(seen, is_gathered):
    for before, after, pull in seen[f"other gradients {is_gathered}"]:
        assert pull > 0
        assert identical(before, after)


def test_a_function_of_many_tensors_needs_no_more_exchanges_than_one_of_few(seen):
    for few, many in seen["exchanges of a function"]:
        assert 0 < few == many


def test_one_rank_may_skip_a_non_linear_constraint(seen):
    assert identical(*seen["non-linear skips"])


def test_the_example(seen):
    first, second = seen["example"]
    assert (first.split(":")[0], second) == ("converged", "")
