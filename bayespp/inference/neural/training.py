"""An ensemble of networks trained by AdamW, round by round, and stopped on held-out rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from bayespp.compiled import kernel
from bayespp.inference.likelihood.loss import LOG_SCALE
from bayespp.inference.neural.examples import STEPS_A_CALL, Examples, Plan
from bayespp.inference.neural.heads import Head
from bayespp.inference.neural.network import Shape, forward
from bayespp.runtime import map_threads

_STEEPEST = 20.0  # a row's slope in any output; outliers under a likelihood exceed it
_IMPOSSIBLE = 50.0  # stands for the loss of an observation outside its forecast's support
_HELD_OUT_CHUNK = 512
_MOST_HELD_OUT = 8192  # rows for each network
_PATIENCE = 0.3  # the share of the rounds that may pass without a gain
_AVERAGING = 0.02  # the newest weights' share in the average
_UNKNOWN_SHARE = 0.1  # of the levels in a batch, which teach the networks of unseen ones
_EMBEDDING_PACE = 3.0  # a level is in few of the batches
_EMBEDDING_DECAY = 0.1
_WIDENINGS = (-0.1, 0.1, 0.3)
_LEAST_GAIN = 2.0  # over the linear fit, in the total loss; chance gives as much


class Descent(NamedTuple):
    """One network while it trains. Each array is as long as its weights."""

    weights: np.ndarray
    mean_slope: np.ndarray
    mean_square: np.ndarray
    average: np.ndarray  # of the recent weights; it is this that forecasts


class Training(NamedTuple):
    """All that is needed to go on after a round."""

    descents: list[Descent]
    best: np.ndarray  # (networks, weights)
    kept: int  # after so many rounds
    training_loss: np.ndarray  # (rounds,), during each
    held_out_loss: np.ndarray  # (rounds + 1,), from the linear fit's onward

    @property
    def rounds(self) -> int:
        return len(self.training_loss)


class _Round(NamedTuple):
    descent: Descent
    training_loss: float
    held_out_loss: float


class _Settings(NamedTuple):
    first_step: int
    rates: np.ndarray  # (steps,)
    decay: np.ndarray  # (weights,)
    pace: np.ndarray  # (weights,)
    unit: np.ndarray  # ()


@kernel(static=2)
def _steps(
    shape: Shape, head: Head, descent: Descent, batches: Examples, settings: _Settings
) -> tuple[Descent, Array]:
    adam = optax.scale_by_adam(b2=0.99)

    def step(old: Descent, given: tuple[Array, np.ndarray, Examples]) -> tuple[Descent, Array]:
        count, rate, batch = given
        outputs, pull_back = jax.vjp(
            lambda weights: forward(shape, weights, batch.numbers, batch.codes),
            shape.unpack(old.weights),
        )
        losses, slopes_of = jax.vjp(
            lambda outputs: head.row_losses(outputs, batch.start, batch.y, settings.unit), outputs
        )
        (slopes,) = slopes_of(jnp.ones_like(losses))
        slopes = jnp.where(jnp.isfinite(slopes), slopes.clip(-_STEEPEST, _STEEPEST), 0)
        (gradient,) = pull_back(slopes / len(losses))
        moments = optax.ScaleByAdamState(count, old.mean_slope, old.mean_square)
        direction, moments = adam.update(shape.pack(gradient), moments)
        weights = old.weights - rate * (settings.pace * direction + settings.decay * old.weights)
        average = optax.incremental_update(weights, old.average, _AVERAGING)
        return Descent(weights, moments.mu, moments.nu, average), _finite(losses).mean()

    counts = (settings.first_step + jnp.arange(STEPS_A_CALL)).astype(jnp.int32)
    descent, losses = jax.lax.scan(step, descent, (counts, settings.rates, batches))
    return descent, losses.mean()


def _finite(losses: Array) -> Array:
    return jnp.where(jnp.isfinite(losses), losses, _IMPOSSIBLE)


@kernel(static=2)
def _losses(shape: Shape, head: Head, flat: Array, rows: Examples, unit: Array) -> Array:
    outputs = forward(shape, shape.unpack(flat), rows.numbers, rows.codes)
    return _finite(head.row_losses(outputs, rows.start, rows.y, unit))


@dataclass(frozen=True)
class Trainer:
    """A round depends only on the last, so a run can resume."""

    shape: Shape
    head: Head
    plan: Plan
    unit: float
    unknown_codes: np.ndarray  # (factors,)
    shards: Sequence[Callable[[], Examples]]  # each round learns from the next
    sample: Examples  # to measure held-out losses on
    seed: int

    def begin(self) -> Training:
        descents = []
        for network in range(self.plan.networks):
            weights = self.shape.first_weights(np.random.default_rng([self.seed, network]))
            nothing = np.zeros_like(weights)
            descents.append(Descent(weights, nothing, nothing, weights))
        best = np.stack([descent.average for descent in descents])
        loss = np.array([self._mean_held_out_loss(best)])
        return Training(descents, best, 0, np.empty(0), loss)

    def is_over(self, training: Training) -> bool:
        without_gain = training.rounds - int(training.held_out_loss.argmin())
        return training.rounds >= self.plan.rounds or without_gain >= _PATIENCE * self.plan.rounds

    def rounds(self, training: Training) -> Iterator[Training]:
        while not self.is_over(training):
            shard = self.shards[training.rounds % len(self.shards)]()
            each = list(
                map_threads(partial(self._round, training, shard), range(self.plan.networks))
            )
            descents = [own.descent for own in each]
            training_loss = np.mean([own.training_loss for own in each])
            loss = np.mean([own.held_out_loss for own in each])
            clearly_better = training.held_out_loss[0] - _LEAST_GAIN / len(self.sample.y)
            is_best = loss < min(training.held_out_loss.min(), clearly_better)
            training = Training(
                descents=descents,
                best=np.stack([own.average for own in descents]) if is_best else training.best,
                kept=training.rounds + 1 if is_best else training.kept,
                training_loss=np.append(training.training_loss, training_loss),
                held_out_loss=np.append(training.held_out_loss, loss),
            )
            yield training

    def widened(self, best: np.ndarray) -> np.ndarray:
        """With every log scale raised by what suits the held-out rows, whose errors are larger."""

        def moved(shift: float) -> np.ndarray:
            weights = best.copy()
            for own in weights:
                self.shape.unpack(own)["bias"][LOG_SCALE] += shift
            return weights

        losses = [self._mean_held_out_loss(moved(shift)) for shift in _WIDENINGS]
        parabola = np.polynomial.Polynomial.fit(_WIDENINGS, losses, 2)
        shifts = np.linspace(0, max(_WIDENINGS), 31)
        return moved(shifts[parabola(shifts).argmin()])

    def _round(self, training: Training, shard: Examples, network: int) -> _Round:
        plan = self.plan
        rng = np.random.default_rng([self.seed, network, 1 + training.rounds])
        own = np.flatnonzero(shard.fold != network % plan.folds)
        wanted = plan.steps_a_round * plan.batch
        order = rng.permuted(np.tile(own, (-(-wanted // len(own)), 1)), axis=1).ravel()[:wanted]
        descent = training.descents[network]
        losses = []
        for call, rows in enumerate(order.reshape(-1, STEPS_A_CALL, plan.batch)):
            first = training.rounds * plan.steps_a_round + call * STEPS_A_CALL
            settings = _Settings(
                first, plan.rates(first), self._decay, self._pace, np.array(self.unit)
            )
            batches = self._blurred(shard.take(rows), rng)
            descent, loss = _steps(self.shape, self.head, descent, batches, settings)
            losses.append(loss)
        held_out_loss = self._held_out_loss(network, descent.average)
        return _Round(descent, float(np.mean(losses)), held_out_loss)

    def _for_each_weight(self, usual: float, embeddings: float) -> np.ndarray:
        values = np.full(self.shape.size, usual, dtype=np.float32)
        self.shape.unpack(values)["embeddings"][:] = embeddings
        return values

    @cached_property
    def _decay(self) -> np.ndarray:
        return self._for_each_weight(self.plan.decay, min(self.plan.decay, _EMBEDDING_DECAY))

    @cached_property
    def _pace(self) -> np.ndarray:
        return self._for_each_weight(1.0, _EMBEDDING_PACE)

    def _blurred(self, batches: Examples, rng: np.random.Generator) -> Examples:
        """Drop inputs and levels at random. In NumPy, whose generator is quicker than JAX's."""
        numbers = batches.numbers
        if dropped := round(256 * self.plan.dropout):
            kept = rng.integers(256, size=numbers.shape, dtype=np.uint8) >= dropped
            numbers *= kept
            numbers *= 256 / (256 - dropped)
        is_hidden = rng.random(batches.codes.shape, np.float32) < _UNKNOWN_SHARE
        return batches._replace(codes=np.where(is_hidden, self.unknown_codes, batches.codes))

    @cached_property
    def _held_out(self) -> list[Examples]:
        rng = np.random.default_rng(self.seed)
        rows = (np.flatnonzero(self.sample.fold == fold) for fold in range(self.plan.folds))
        return [self.sample.take(rng.permutation(own)[:_MOST_HELD_OUT]) for own in rows]

    def _mean_held_out_loss(self, weights: np.ndarray) -> float:
        return float(np.mean([self._held_out_loss(*own) for own in enumerate(weights)]))

    def _held_out_loss(self, network: int, weights: np.ndarray) -> float:
        rows = self._held_out[network % self.plan.folds]
        count = len(rows.y)
        chunks = np.resize(np.arange(count), (-(-count // _HELD_OUT_CHUNK), _HELD_OUT_CHUNK))
        calls = ((self.shape, self.head, weights, rows.take(own), self.unit) for own in chunks)
        return float(np.concatenate(_losses.each(calls))[:count].mean())
