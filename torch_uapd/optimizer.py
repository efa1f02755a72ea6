"""`UAPD`, the `torch.optim` face of the method."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from . import checkpoint
from .checkpoint import pickling
from .constraints.linear import LinearConstraint
from .constraints.registry import Binding, bind, named, refuse_frozen
from .evaluation.closure import NO_CLOSURE, NO_LOSS, Closure, NoGradient, SkippedBatch
from .evaluation.once import call_once
from .evaluation.ranks import Membership
from .evaluation.refusals import refuse_dropped_closures, refuse_sharded_optimizer
from .inference.covariance import covariance
from .inference.result import Covariance
from .inputs import arguments, learning_rate
from .inputs.arguments import Group
from .inputs.setup import Setup, nothing_can_move
from .prox.base import Prox
from .report import Result, Stats
from .run.run import Run
from .run.solve import SolveLimits, solve

_CALLER = 5  # the user's frame, seen from `step` through PyTorch's wrappers


class UAPD(torch.optim.Optimizer):
    """Minimises a loss plus prox terms under constraints, with no learning rate.

    This is the method of Hao Luo, "A universal accelerated primal-dual method for convex
    optimization problems". Use `step` in a training loop, or `solve` for a fixed loss.

    Args:
        params: Parameters or parameter groups. x is the trainable ones, flattened, in order.
        A: With `b`, the constraint ``A x = b``, in any form that `LinearConstraint` takes.
        b: The right side of that constraint.
        constraints: A `LinearConstraint` or a `NonlinearConstraint`, a list or dict of them, or a
            module that holds some.
        prox: A penalty or a set from `prox`, for each tensor. A group may have its own.
        method: "adaptive", or "paper" for the printed algorithm with nothing added.
        mu: A lower bound on the loss's curvature, if you know one.
        M0: The first guess of the loss's curvature. The first step size is about 1/M0.
        gamma0: The first weight of the proximal term. A larger one shortens the early steps.
        delta: How much error the line search tolerates, which lets it step across kinks.
        A_norm: The spectral norm of the constraints' matrix. With method="paper", M0, gamma0 and
            delta default to 1 and this is computed. Otherwise all four are estimated, and a given
            value is only the first guess.
        dual0: Starting multipliers for all rows, or a dict of them by constraint name.
        stochastic: Whether the closure's loss changes between steps. By default this is detected.
        lr: 1/M0, for frameworks that always pass a learning rate. 0 means `step_scale=0`.
        process_group: The data-parallel ranks: by default all, and none for False.
        line_search: If False, `step(closure)` calls the closure once and then steps as `step()`.
        weight_decay: c, to add c/2·‖x‖² to the objective. A parameter group may have its own.
        decoupled_weight_decay: If True, `weight_decay` shrinks the parameters as AdamW's does, and
            is no part of the objective. Only steps without a line search take it.
        step_scale: Multiplies the steps that `step()` finds. A parameter group may have its own,
            which may be assigned between steps. With 0, no kind of step moves the group.

    Raises:
        ValueError: An option is out of range, or a constraint or prox does not fit the parameters.
        TypeError: An argument has the wrong type, or the parameters are of a kind that is refused.

    Example:
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> opt = UAPD([x], A=[1, 1], b=1)
        >>> opt.solve(lambda: x.square().sum()).converged
        True
        >>> x.tolist(), opt.dual.tolist()  # doctest: +NUMBER
        ([0.50000, 0.50000], [-1.00000])
    """

    _run: Run
    _given: list[list[str]]  # the options that each group was added with
    _pickled: dict[str, Any]  # of a copy that has not been set up

    def __init__(
        self,
        params: Any,
        A: Any = None,
        b: Any = None,
        *,
        constraints: Any = None,
        prox: Prox | None = None,
        method: Literal["adaptive", "paper"] = "adaptive",
        mu: float = 0.0,
        M0: float | None = None,
        gamma0: float | None = None,
        delta: float | None = None,
        A_norm: float | None = None,
        dual0: Any = None,
        stochastic: bool | None = None,
        lr: float | None = None,
        process_group: Any = None,
        line_search: bool = True,
        weight_decay: float = 0.0,
        decoupled_weight_decay: bool = False,
        step_scale: float = 1.0,
    ) -> None:
        options = arguments.options(
            method=method,
            stochastic=stochastic,
            lr=lr,
            M0=M0,
            mu=mu,
            gamma0=gamma0,
            delta=delta,
            A_norm=A_norm,
            line_search=line_search,
        )
        refuse_sharded_optimizer()
        membership = Membership(process_group)
        defaults = {
            "lr": 1 / (options.M0 or 1.0),
            "prox": prox,
            "weight_decay": weight_decay,
            "decoupled_weight_decay": decoupled_weight_decay,
            "step_scale": 0.0 if learning_rate.is_zero(lr) else step_scale,
        }
        self._given = []
        super().__init__(params, defaults | learning_rate.FOR_SCHEDULERS)
        self.param_groups[0][checkpoint.KEY] = None

        first = [] if A is None and b is None else [("A", LinearConstraint(A, b))]
        bindings = bind({}, [*first, *named(constraints)], self._held())
        setup = Setup(self._groups(), bindings, options)
        refuse_frozen(bindings, lambda param: param.requires_grad)
        self._run = Run(setup, membership)
        self._run.lagrangian.meet_functions()
        if dual0 is not None:
            self._run.start_from(dual0)
        self._tell_constraints()

    @torch._disable_dynamo  # The step decides on numbers that it reads, so there is no graph.
    def step(self, closure: Closure | None = None) -> Any:
        """Make one iteration. If it raises, the parameters and the state stay as they were.

        Args:
            closure: Returns the loss, and may call `backward` itself. It is called several times,
                for a line search. Without one, the step uses `.grad`, as Adam does.

        Returns:
            The loss at the new parameters, or None if there is no closure or the step was skipped.

        Raises:
            FloatingPointError: The loss or a gradient is not finite at the current parameters.
            RuntimeError: The gradient does not belong to the loss, no trial step is acceptable, or
                constraints that were met before can no longer be met.
        """
        run = self._run
        if not (callable(closure) or (closure is None and run.setup.options.adaptive)):
            raise TypeError(NO_CLOSURE if closure is None else _not_callable(closure))
        if not (closure is None or isinstance(closure, _Solving)):
            refuse_dropped_closures()
        searches = isinstance(closure, _Solving) or run.setup.options.line_search
        groups = self._groups()
        run.lagrangian.link()
        try:
            if closure is None or not searches or nothing_can_move(groups):
                return self._step_without_search(groups, closure)
            return self._step_with_search(groups, closure)
        finally:  # Ctrl-C may be raised after a whole step.
            run.lagrangian.link()  # A restart replaces it.
            self._update_lr()

    def _step_without_search(self, groups: list[Group], closure: Closure | None) -> Any:
        loss = None
        if closure is not None:
            loss = call_once(closure, [p for p in self._held() if p.requires_grad])
            groups = self._groups()  # The closure may have changed them.
        if not nothing_can_move(groups):
            self._run.refresh(groups)
            value = loss.item() if isinstance(loss, Tensor) else loss
            self._run.descend(groups, math.nan if value is None else float(value), bool(closure))
        return loss

    def _step_with_search(self, groups: list[Group], closure: Closure) -> Tensor | None:
        run = self._run
        run.refresh(groups)
        if not isinstance(closure, _Solving):
            run.setup.check_searchable(groups)
        try:
            if isinstance(closure, _Solving):
                run.step(closure.closure, closure.tol, is_solving=True)
            else:
                run.step(closure, None, is_solving=False)
        except SkippedBatch:
            if run.progress.k == 0:
                warnings.warn(NO_LOSS + " This step was skipped.", stacklevel=_CALLER + 1)
            return None
        except NoGradient:
            # Once a closure has worked, such a batch is skipped, as by any optimizer. Lightning's
            # weight averaging ends with one.
            if run.progress.k == 0 or isinstance(closure, _Solving):
                raise
            return None
        now = run.state.iterate
        value = (
            run.lagrangian.state.loss
            if run.lagrangian
            else now.value - run.setup.decay.value(now.x)
        )
        return torch.scalar_tensor(value, dtype=now.x.dtype, device=now.x.device)

    def solve(
        self,
        closure: Closure | None = None,
        *,
        tol: float | None = None,
        max_steps: int = 20_000,
        max_seconds: float | None = None,
        progress: bool | None = None,
        callback: Callable[[Stats], Any] | None = None,
    ) -> Result:
        """Step until the run has converged or has another reason to stop.

        Args:
            closure: As for `step`. Without one, the loss is zero.
            tol: The relative accuracy: by default 1e-6 in float64 and 1e-4 in float32. With 0,
                only the limits and the callback stop the run.
            max_steps: The most steps that this call may take.
            max_seconds: The time after which it takes no further step, and abandons a long one.
            progress: Whether to show a bar. By default, for a long run that someone is watching.
            callback: Receives `stats` after each step, and stops the run by returning True.

        Returns:
            A `Result`, whose status says why the run stopped. The parameters hold the answer, or
            else the best feasible point that was found.

        Raises:
            ValueError: A limit is out of range, no parameter can move, or the function of a
                `LinearConstraint` is not affine at the answer.
            FloatingPointError: The loss or its gradient is not finite at the start.
            RuntimeError: The gradient does not belong to the loss.
        """
        limits = SolveLimits.checked(tol, max_steps, max_seconds, callback)
        if not (closure is None or callable(closure)):
            raise TypeError(_not_callable(closure))

        def step() -> None:
            if self.step(_Solving(closure, limits.tol)) is None:
                raise TypeError(NO_LOSS)

        with self._run.undone_if_not_affine():
            result = solve(self._run, self.param_groups, step, closure, limits, progress)
        self._update_lr()
        return result

    def covariance(
        self, closure: Callable[[], Tensor], *, kind: Literal["sandwich", "hessian"] = "sandwich"
    ) -> Covariance:
        """Estimate the covariance of the parameters, which must solve these losses' sum or mean.

        Args:
            closure: Returns one loss for each observation.
            kind: "sandwich" for Huber and White's estimate, which suits any smooth loss. "hessian"
                for the inverse observed information, if the losses are negative log-likelihoods.
                Only that also takes their sum.

        Raises:
            ValueError: The data do not identify some parameters, they are no solution, or the loss
                has a kink there or is random.
        """
        names: dict[Tensor, str] = {}
        for group in self.param_groups:
            names.update(zip(group["params"], group.get("param_names", ()), strict=False))
        run = self._run.preview(self._groups())
        params = enumerate(run.setup.layout.params)
        return covariance(run, closure, kind, [names.get(p, f"param{i}") for i, p in params])

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients, without the profiling that would slow down each trial."""
        self._run.lagrangian.terms.drop_gradients()
        if not set_to_none:
            return super().zero_grad(set_to_none)
        for param in self._held():
            param.grad = None

    def register_constraint(self, constraint: Any, name: str | None = None) -> None:
        """Add a constraint, before or during a run. The other multipliers are kept.

        Args:
            constraint: A `LinearConstraint`, ours or SciPy's, or a `NonlinearConstraint`.
            name: Its key in `duals`: by default "constraint" and its position.

        Raises:
            ValueError: The name is taken, or the constraint does not fit the parameters.
        """
        old = self._run.setup.bindings
        bindings = bind(old, [(name, constraint)], self._held())
        refuse_frozen(
            {n: b for n, b in bindings.items() if n not in old}, lambda p: p.requires_grad
        )
        self._rebuild(bindings)

    def restart(self) -> None:
        """Read the problem again and drop the momentum. The parameters and multipliers are kept.

        Call it after changing the closure's data, a NumPy array in place or a constraint function's
        constants. Assigning a bound needs no call, and `solve` also notices a prox's new weight.
        """
        self._rebuild(self._run.setup.bindings)
        self._run.drop_momentum()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, before or during a run. Existing constraints do not cover them."""
        is_running = hasattr(self, "_run")  # This sets up a copy, with the groups that it has.
        given = set(param_group) if isinstance(param_group, Mapping) else set()
        if given:
            arguments.group_options(param_group)
        super().add_param_group(param_group)
        for key in learning_rate.FOR_SCHEDULERS.keys() - given:
            param_group.pop(key, None)
        if "lr" in given and learning_rate.is_zero(param_group["lr"]):
            param_group.update(lr=self.defaults["lr"], step_scale=0.0)
        if is_running:
            try:
                self._rebuild(self._run.setup.bindings)
            except BaseException:
                self.param_groups.pop()
                raise
        self._given.append(checkpoint.given_options(param_group))

    @property
    def stats(self) -> Stats:
        """A record of the last step."""
        return self._run.stats

    @property
    def dual(self) -> Tensor:
        """λ for all rows in the order of registration, for the Lagrangian f + ⟨λ, Ax − b⟩."""
        parts = list(self.duals.values())
        return torch.cat(parts) if parts else self._run.dual.clone()

    @property
    def duals(self) -> dict[str, Tensor]:
        """Each constraint's part of `dual`, by name."""
        return self._run.duals

    @property
    def state(self) -> defaultdict[Tensor, Any]:
        """Each parameter's state. `state[p]["v"]` is its v, which is there to be read."""
        return self._run.states

    @state.setter
    def state(self, _: Any) -> None:
        """Ignore the base class and frameworks, which assign it. The run holds the state."""

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the state, which `torch.load` reads with `weights_only=True`."""
        for hook in self._optimizer_state_dict_pre_hooks.values():
            hook(self)
        saved = checkpoint.save(self._run.preview(self._groups()), self.param_groups, self._given)
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            saved = post_hook(self, saved) or saved
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from what `state_dict` returned, in this or an earlier release.

        Raises:
            ValueError: It is damaged, or is for other shapes, constraints or kinds of prox.
        """
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, dict(state_dict)) or state_dict
        setup = self._run.setup
        self._resume(checkpoint.load(state_dict, self.param_groups, setup.bindings, setup.options))
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def __repr__(self) -> str:
        system = self._run.setup.assembly.system
        lines = []
        if system.rows:
            soft = int(system.costs.isfinite().count_nonzero())
            count = f"{system.rows}, of which {soft} soft" if soft else system.rows
            lines.append(f"Rows: {count}, met {self._run.enforcement}\n")
        if names := list(self._run.lagrangian.bindings):
            lines.append(f"Non-linear constraints: {names}, met in the limit\n")
        return f"{super().__repr__()[:-1]}{''.join(lines)})"

    def __getstate__(self) -> dict[str, Any]:
        if "_pickled" in self.__dict__:
            return self._pickled
        saved = self.state_dict()
        return pickling.contents(self._run, self.defaults, self.param_groups, saved)

    def __setstate__(self, state: dict[str, Any]) -> None:
        shared = {name: state[name] for name in ("defaults", "param_groups")}
        super().__setstate__(shared | {"_pickled": state, "_given": []})
        for hooks in ("_optimizer_step_pre_hooks", "_optimizer_step_post_hooks"):
            self.__dict__.setdefault(hooks, OrderedDict())
        pickling.add_missing_options(self.defaults, self.param_groups)
        # Within a cycle a constraint may still be empty, and a frozen model may yet be thawed.
        # Then the first use sets the copy up.
        with contextlib.suppress(AttributeError, ValueError):
            self._unpickle()

    def __getattr__(self, name: str) -> Any:
        if name == "_run" and "_pickled" in self.__dict__:
            self._unpickle()
            return self._run
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _unpickle(self) -> None:
        self._run, loaded = pickling.restore(self._pickled, self.param_groups)
        self._resume(loaded)
        del self._pickled

    def _resume(self, loaded: checkpoint.Loaded) -> None:
        self._run.lagrangian = loaded.lagrangian
        loaded.lagrangian.link()
        self._run.resume(loaded.setup, loaded.engine, loaded.stats)
        for group, options in zip(self.param_groups, loaded.group_options, strict=True):
            group.update(options)
        self._given[:] = loaded.given
        self._update_lr()

    def _groups(self) -> list[Group]:
        return arguments.groups(self.param_groups)

    def _held(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _rebuild(self, bindings: Mapping[str, Binding]) -> None:
        """Read the problem again and restart. Nothing changes unless all of it is valid."""
        self._run.restart(Setup(self._groups(), bindings, self._run.setup.options))
        self._tell_constraints()

    def _tell_constraints(self) -> None:
        """Let each constraint know the tensors that it has by default, and its multipliers."""
        for constraint, params in self._run.setup.bindings.values():
            constraint._default_params = params
        self._run.lagrangian.link()

    def _update_lr(self) -> None:
        """Show 1/M as the learning rate, and warn once if it was changed."""
        lr = 1 / (self._run.progress.M or 1.0)
        if learning_rate.show(lr, self.defaults, self.param_groups) and not self._run.has_warned:
            self._run.has_warned = True
            learning_rate.warn_of_no_effect(_CALLER + 1)


def _not_callable(closure: Any) -> str:
    return f"The closure must be a function that returns the loss, not {type(closure).__name__}."


@dataclass(frozen=True)
class _Solving:
    """The closure of `solve`, which always searches. None stands for a loss of zero."""

    closure: Closure | None
    tol: float | None

    def __call__(self) -> Any:
        """Step hooks are handed this as the closure."""
        return 0.0 if self.closure is None else self.closure()
