"""The loss, the non-linear rows and their derivatives as NumPy arrays, within one step."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common import deadline
from ...common.devices import Array, from_host, on_host
from ...common.layout import Layout, consecutive
from ...common.oracle import Point
from ...evaluation.closure import Evaluator
from ...second_order.derivatives import joined_images, joined_products, joined_vjp, pass_entries
from ..objective import Objective

# A call of the closure takes as long as arithmetic on so many entries.
CALL_ENTRIES = 2e5


def share_of_a_call(entries: float) -> float:
    """Estimate the time of one of many backward passes of this size, in calls of the closure."""
    return 1 / (1 + CALL_ENTRIES / max(entries, 1))


class FirstOrder(NamedTuple):
    loss: float
    gradient: Array
    values: Array
    products: Array  # of some vectors with the rows' Jacobian. It is NaN if that is unknown.
    images: Array  # the Jacobian's products with some moves


class Derivatives:
    def __init__(self, objective: Objective, h: Evaluator, layout: Layout) -> None:
        self._objective = objective
        self._h = h
        self._layout = layout
        self._like = objective.lagrangian.like
        rows = objective.lagrangian.state.rows
        spans = consecutive(len(part.lam) for part in rows.values())
        self._spans = dict(zip(rows, spans, strict=True))
        self._last: Point | None = None

    def point(self, x: Tensor) -> Point:
        """Return the loss alone at x."""
        if self._last is None or not self._last.x.equal(x):
            with self._objective.loss_alone():
                self._last = self._h(x)
        return self._last

    def first_order(self, x: Array, probes: Array, moves: Array) -> FirstOrder:
        """Evaluate x, and multiply the Jacobian by probes on the left and moves on the right."""
        deadline.check()
        parts = self._split(probes)
        products = np.zeros((len(probes), len(x)))
        images = np.zeros((len(moves), probes.shape[1]))
        seen = set()

        def differentiate(name: str, values: Tensor) -> None:
            used = parts[name].any(1)
            try:
                products[used] += self._products(values, parts[name][used])
                if len(moves):
                    self._split(images)[name][:] = self._images(values, moves)
            except RuntimeError:  # Reentrant checkpoints and compiled graphs allow one pass only.
                return
            seen.add(name)

        with self._objective.loss_alone(watch=differentiate):
            self._last = point = self._h(from_host(x, self._like))
        if not point.finite or seen != parts.keys():
            products += np.nan
        values = np.full(probes.shape[1], np.nan)
        if point.finite and seen == parts.keys():
            known = self._objective.values_at(self._h, point.x)
            values = np.concatenate([on_host(known[name]) for name in parts])
        return FirstOrder(point.value, on_host(point.gradient), values, products, images)

    def lagrangian_gradient(self, x: Array, multipliers: Array) -> Array:
        deadline.check()
        pulls = {n: from_host(part, self._like) for n, part in self._split(multipliers).items()}
        with self._objective.loss_alone(pulls=pulls):
            return on_host(self._h(from_host(x, self._like)).gradient)

    def hessian_products(
        self, x: Array, multipliers: Array, probes: Array, most_calls: float = math.inf
    ) -> tuple[Array, int]:
        """Multiply autograd's Hessian of the Lagrangian by each probe.

        Returns:
            The products and the size of one pass. They are NaN if there is no such Hessian, or if
            they would take as long as more than `most_calls` calls of the closure.
        """
        deadline.check()
        tracked: dict[str, Tensor] = {}
        with self._objective.loss_alone(watch=tracked.__setitem__), torch.enable_grad():
            loss = self._h.tracked_loss(from_host(x, self._like))
            if loss is None:
                return probes * np.nan, 0
            tracked |= self._objective.lagrangian.functions()
            for name, part in self._split(multipliers).items():
                values = tracked[name].flatten()
                loss = loss + values @ from_host(part, self._like).to(values)
            try:
                gradient = joined_vjp(loss, self._layout, create_graph=True)
                entries = pass_entries(gradient)
                if len(probes) * share_of_a_call(entries) > most_calls:
                    return probes * np.nan, entries
                products = self._products(gradient, probes)
            except RuntimeError:
                return probes * np.nan, 0
        return products + probes * on_host(self._h.ridge(gradient.detach())), entries

    def _split(self, array: Array) -> dict[str, Array]:
        """Return each constraint's part of the last axis."""
        return {name: array[..., span] for name, span in self._spans.items()}

    def _images(self, values: Tensor, moves: Array) -> Array:
        images = joined_images(values, self._layout, from_host(moves, self._like))
        return on_host(images).reshape(len(moves), -1)

    def _products(self, outputs: Tensor, probes: Array) -> Array:
        if not (outputs.requires_grad and len(probes)):
            return np.zeros((len(probes), sum(shape.numel() for shape in self._layout.shapes)))
        products = joined_products(outputs, self._layout, from_host(probes, outputs))
        return on_host(products).reshape(len(probes), -1)
