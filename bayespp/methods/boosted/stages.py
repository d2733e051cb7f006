"""The two stages: trees for the centre, and then trees for each quantile about it.

A quantile's gradient is only a sign, so the centre is better learned once, from the errors.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayespp.io.storage.records import State
from bayespp.methods.boosted.features import Encoded
from bayespp.runtime import map_with_progress
from bayespp.table.folds import held_out_by
from bayespp.table.outliers import clip_outliers, varies
from bayespp.trees.boosted import BoosterTrainingSet, TreeGrowthSettings, TreeSum, grow_tree_sums

LEVELS = np.array([0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])
_LARGE = 9000  # rows, from which trees are larger
_CHECKED_ROWS = 8000  # held-out rows that are enough to stop a quantile's trees
_LINE_ROWS = 20_000
_LEAST_BEYOND = 2  # observations beyond a level, for it to be learned
_SLOPE_DOUBT = 10  # as many of them halve a level's own slope


class Problem(NamedTuple):
    """The response is centred and scaled."""

    encoded: Encoded
    level_counts: np.ndarray
    y: np.ndarray
    latent: np.ndarray  # `y` without its point masses, for the quantiles
    folds: np.ndarray
    observations: int
    seed: int


class Centre(NamedTuple):
    """What is learned without one fold."""

    effects: tuple[np.ndarray, ...]  # of each factor's levels, and last a 0 for the unknown
    trees: TreeSum


class Level(NamedTuple):
    """A quantile is the centre, plus a line in it, plus the mean of some sums of trees."""

    level: float
    intercept: float
    slope: float
    sums: tuple[TreeSum, ...]  # the first did without the first fold, and so on


class Stages(NamedTuple):
    line: np.ndarray  # the intercept, and the slope on the raw forecast
    centres: tuple[Centre, ...]
    reach: np.ndarray  # the least and the greatest centre in training
    levels: tuple[Level, ...]

    @classmethod
    def learn(cls, problem: Problem) -> "Stages":
        raw = problem.encoded.raw
        line = _quantile_line(clip_outliers(raw), problem.y, 0.5)
        intercept, slope = line
        centres, growth = _learn_centres(problem, problem.y - intercept - slope * raw)
        stages = cls(line, centres, np.empty(0), ())
        centre = stages._centre(problem.encoded, problem.folds)
        tame = clip_outliers(centre)
        beyond = problem.observations * np.minimum(LEVELS, 1 - LEVELS)
        for_middle_three = np.sort(beyond)[-3] * 0.99  # those levels are always learned
        levels = LEVELS[beyond >= min(_LEAST_BEYOND, for_middle_three)]
        learned = _learn_levels(problem, growth, centres, centre, tame, levels)
        return cls(line, centres, np.array([tame.min(), tame.max()]), learned)

    def _centre(self, encoded: Encoded, folds: np.ndarray) -> np.ndarray:
        total = np.zeros(len(folds))
        chosen = held_out_by(np.arange(len(self.centres)), folds)
        for centre, rows in zip(self.centres, chosen, strict=True):
            effects = _effects(centre.effects, encoded.codes[:, rows])
            z = np.hstack([encoded.numbers[rows], effects])
            total[rows] += effects.sum(axis=1) + centre.trees.predict(z)
        intercept, slope = self.line
        return intercept + slope * encoded.raw + total / chosen.sum(axis=0)

    def quantiles(self, encoded: Encoded, folds: np.ndarray) -> np.ndarray:
        """(rows, levels), sorted. A row with a fold is forecast by what held that fold out."""
        centre = self._centre(encoded, folds)
        tame = centre.clip(*self.reach)
        chosen = held_out_by(np.arange(len(self.levels[0].sums)), folds)
        corrections = np.zeros((len(centre), len(self.levels)))
        for fold, rows in enumerate(chosen):
            z = _with_centre(encoded.take(rows), self.centres[fold].effects, centre[rows])
            corrections[rows] += np.column_stack([own.sums[fold].predict(z) for own in self.levels])
        lines = np.column_stack([centre + own.intercept + own.slope * tame for own in self.levels])
        return self._widened(np.sort(lines + corrections / chosen.sum(axis=0)[:, None]), encoded)

    def _widened(self, quantiles: np.ndarray, encoded: Encoded) -> np.ndarray:
        """A new station's effect is unknown, and could be any that the others have."""
        variance = np.zeros(len(quantiles))
        for effects, codes in zip(self.centres[0].effects, encoded.codes, strict=True):
            variance += (codes == len(effects) - 1) * np.square(effects).mean()
        scores = ndtri([own.level for own in self.levels])
        median = quantiles[:, scores == 0]
        distances = np.hypot(quantiles - median, np.sqrt(variance)[:, None] * scores)
        return median + np.sign(scores) * distances

    def state(self) -> State:
        centres = [own._asdict() | {"trees": own.trees._asdict()} for own in self.centres]
        levels = [own._asdict() | {"sums": [s._asdict() for s in own.sums]} for own in self.levels]
        return self._asdict() | {"centres": centres, "levels": levels}

    @classmethod
    def restore(cls, state: State) -> "Stages":
        centres = (Centre(own["effects"], TreeSum(**own["trees"])) for own in state["centres"])
        levels = (
            Level(**own | {"sums": tuple(TreeSum(**trees) for trees in own["sums"])})
            for own in state["levels"]
        )
        return cls(state["line"], tuple(centres), state["reach"], tuple(levels))


def _growth(problem: Problem, residual_sd: float) -> TreeGrowthSettings:
    """For the centre."""
    is_large = len(problem.y) > _LARGE
    return TreeGrowthSettings(
        objective="huber",
        alpha=2 * residual_sd or 1.0,
        rate=0.08 if is_large else 0.04,
        leaves=31 if is_large else 8,
        depth=7 if is_large else 5,
        min_leaf=40 if is_large else 20,
        max_trees=600,
        patience=30,
        seed=problem.seed,
    )


def _learn_centres(
    problem: Problem, residuals: np.ndarray
) -> tuple[tuple[Centre, ...], TreeGrowthSettings]:
    """With best cuts or with random ones, whichever does better on the held-out rows."""
    numbers, codes = problem.encoded
    tame = clip_outliers(residuals)
    all_effects = []
    lessons = []
    for fold in range(problem.folds.max() + 1):
        held_out = problem.folds == fold
        all_effects.append(_learn_effects(codes[:, ~held_out], problem, tame[~held_out]))
        effects = _effects(all_effects[-1], codes)
        lessons.append(
            BoosterTrainingSet(
                np.hstack([numbers, effects]), residuals - effects.sum(axis=1), held_out
            )
        )
    growth = _growth(problem, tame.std())
    both = (grow_tree_sums(lessons, growth._replace(random_cuts=own)) for own in (False, True))
    best = min(both, key=lambda own: own.loss)
    return tuple(map(Centre, all_effects, best.sums)), best.growth


def _learn_levels(
    problem: Problem,
    growth: TreeGrowthSettings,
    centres: tuple[Centre, ...],
    centre: np.ndarray,
    tame: np.ndarray,
    levels: np.ndarray,
) -> tuple[Level, ...]:
    """`centre` is held out, so that its errors are those of new rows. `tame` is it, fenced."""
    errors = problem.latent - centre
    enough = -(-_CHECKED_ROWS * len(centres) // len(errors))
    inputs = [_with_centre(problem.encoded, own.effects, centre) for own in centres[:enough]]
    _, common = _quantile_line(tame, errors, 0.5)

    def learned(level: float) -> Level:
        tail = min(level, 1 - level)
        beyond = problem.observations * tail
        _, own = _quantile_line(tame, errors, level)
        trust = beyond / (beyond + _SLOPE_DOUBT)
        slope = trust * own + (1 - trust) * common
        intercept = np.quantile(errors - slope * tame, level, method="weibull")
        residuals = errors - intercept - slope * tame
        lessons = [
            BoosterTrainingSet(z, residuals, problem.folds == fold) for fold, z in enumerate(inputs)
        ]
        own_growth = growth._replace(
            objective="quantile",
            alpha=level,
            rate=1.25 * growth.rate,
            min_leaf=max(growth.min_leaf, round(_LEAST_BEYOND / tail)),
            max_trees=300,
            patience=15,
        )
        return Level(
            level, float(intercept), float(slope), grow_tree_sums(lessons, own_growth).sums
        )

    return tuple(map_with_progress(learned, levels.tolist(), "Boosting quantiles"))


def _learn_effects(
    codes: np.ndarray, problem: Problem, residuals: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each level's mean residual, shrunk as far as the levels' means look like chance."""
    found = []
    for own, levels in zip(codes, problem.level_counts, strict=True):
        rows = np.bincount(own, minlength=levels + 1)
        means = np.bincount(own, residuals - residuals.mean(), levels + 1) / np.maximum(rows, 1)
        seen = int(np.count_nonzero(rows))
        freedom = max(len(own) - seen, 1)
        within = float(np.var(residuals - means[own])) * len(own) / freedom or 1.0
        between = (float(rows @ means**2) - seen * within) / len(own)
        between = max(between, 1e-4 * within)  # effects that differ let trees tell levels apart
        effects = means * rows / (rows + within / between)
        effects[-1] = 0
        residuals = residuals - effects[own]
        found.append(effects)
    return tuple(found)


def _effects(effects: tuple[np.ndarray, ...], codes: np.ndarray) -> np.ndarray:
    """(rows, factors)."""
    return np.reshape([own[at] for own, at in zip(effects, codes, strict=True)], codes.shape).T


def _with_centre(
    encoded: Encoded, effects: tuple[np.ndarray, ...], centre: np.ndarray
) -> np.ndarray:
    return np.column_stack([encoded.numbers, _effects(effects, encoded.codes), centre])


def _quantile_line(x: np.ndarray, y: np.ndarray, level: float) -> np.ndarray:
    """The intercept and slope of a quantile regression, by reweighted least squares."""
    step = len(x) // _LINE_ROWS + 1
    x = x[::step]
    y = y[::step]
    if not varies(x) or not varies(y):
        return np.array([np.quantile(y, level), 0.0])
    weights = np.ones(len(x))
    for _ in range(40):
        mean_x, mean_y = np.average([x, y], axis=1, weights=weights)
        slope = weights @ ((x - mean_x) * (y - mean_y)) / (weights @ np.square(x - mean_x))
        residuals = y - mean_y - slope * (x - mean_x)
        sizes = np.maximum(np.abs(residuals), 1e-3 * np.abs(residuals).mean() or 1.0)
        weights = np.where(residuals > 0, level, 1 - level) / sizes
    return np.array([mean_y - slope * mean_x, slope])
