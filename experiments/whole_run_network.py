"""Test whether a neural network that sees a whole run at once beats `WithContext(Network)`.

A run is one start of a weather model, and has a forecast for each lead time. `bpp.Network` sees one
lead time only, and `bpp.WithContext` gives it fixed summaries of the others. The networks in
this script instead get all predictors at all lead times of a station's run, and combine them by
dilated convolutions or by self-attention. They also get the columns that `WithContext` derives from
earlier runs, nearby stations and the observations that had arrived when the run started.

Every method is an ensemble of five networks that adjust the linear regression of the observation
`obs` on the weather model's forecast `fc`. They are trained and scored by the continuous ranked
probability score (CRPS), for which lower is better. Only the training rows of each data set are
used: the first 70 % of their runs for fitting, and the rest for scoring.

    python experiments/whole_run_network.py [TASK ...] --data FOLDER [--settings NAME ...]

The tasks are hourly forecasts of temperature in the Netherlands (knmi) and in Beijing (beijing),
and of the power of seven wind farms (wind_farms).
"""

import time
import warnings
from functools import partial
from typing import Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from common import Split, create_parser, in_90_percent_interval, load_task, print_table
from jax import Array
from jax.scipy.stats import norm

import bayespp as bpp
from bayespp.methods.context.with_context import WithContextFit

Weights = dict[str, Array]
Bounds = tuple[float, float] | None  # The values at which the normal distribution is censored.

TASK_BOUNDS: dict[str, Bounds] = {"knmi": None, "wind_farms": (0.0, 1.0), "beijing": None}
# These columns of `WithContext` summarize the other lead times of a run.
LEAD_CONTEXT = ("context_before_", "context_after_", "context_around_")
NETWORKS = 5
BATCH_RUNS = 8
STEPS_PER_ROUND = 50  # The held-out CRPS is measured after each round.
ATTENTION_HEADS = 2


class Settings(NamedTuple):
    """The architecture and the training hyperparameters of a network.

    Attributes:
        mixing: how lead times exchange information. With "none" they do not, and the network gets
            the `LEAD_CONTEXT` columns instead. That control separates the effect of the
            architecture from that of this script's training procedure.
        dilations: the dilation of each convolution, which has a kernel of three lead times.
        width: the number of hidden units per lead time.
        dropout: the share of a run's predictors that is set to their mean in a training step.
        weight_decay: the weight decay of the optimizer AdamW.
        rounds: the number of rounds of training, of which early stopping chooses the best.
    """

    mixing: Literal["convolution", "attention", "none"]
    dilations: tuple[int, ...] = (1, 2, 4, 8)
    width: int = 24
    dropout: float = 0.05
    weight_decay: float = 0.3
    rounds: int = 20


SETTINGS = {
    "control": Settings("none"),
    "convolution": Settings("convolution"),
    "convolution_small": Settings("convolution", (1, 3), 16, dropout=0.15, weight_decay=1.0),
    "convolution_large": Settings("convolution", width=32, dropout=0, rounds=40),
    "attention": Settings("attention"),
    "attention_small": Settings("attention", width=16, dropout=0.15, weight_decay=1.0),
    "attention_large": Settings("attention", width=32, dropout=0, rounds=40),
}


class RunArrays(NamedTuple):
    """A table as arrays whose first axis has one entry for each pair of a station and a run.

    Attributes:
        features: the standardized predictors, of shape (runs, leads, features).
        station: the index of the station, of shape (runs,).
        location: the location of the linear regression's forecast, of shape (runs, leads).
        scale: its scale, of the same shape.
        observed: the observations, of the same shape.
        is_present: 1 where the table has a row and 0 elsewhere, of the same shape.
    """

    features: Array
    station: Array
    location: Array
    scale: Array
    observed: Array
    is_present: Array

    def take(self, runs: Array | np.ndarray) -> "RunArrays":
        """Select runs by their indices."""
        return RunArrays(*(values[runs] for values in self))


def split_training_rows(table: pd.DataFrame) -> Split:
    """Split a table into what was observed before its last 30 % of runs, and those runs."""
    runs = np.sort(table.init_time.unique())
    cutoff = runs[int(0.7 * len(runs))]
    return table[table.valid_time <= cutoff], table[table.init_time >= cutoff]


def family_options(bounds: Bounds) -> dict:
    """Return the keyword arguments that select the normal or censored normal family in bayespp."""
    if bounds is None:
        return {"family": "normal"}
    return {"family": "censored_normal", "lower": bounds[0], "upper": bounds[1]}


def standardized_features(table: pd.DataFrame, train: pd.DataFrame) -> pd.DataFrame:
    """Return the predictors of `table`, standardized by their mean and spread in `train`."""
    has_full_year = train.valid_time.max() - train.valid_time.min() >= pd.Timedelta(days=365)

    def read_features(rows: pd.DataFrame) -> pd.DataFrame:
        """Select the numeric predictors, and encode periodic ones by their sine and cosine."""
        features = rows.select_dtypes("number").drop(columns="obs").astype(float)
        cycles = {"hour": rows.valid_time.dt.hour / 24}
        if has_full_year:
            cycles["season"] = rows.valid_time.dt.day_of_year / 365.25
        for direction in features.columns.intersection(["direction", "d10m"]):
            cycles[direction] = features.pop(direction) / 360
        for name, cycle in cycles.items():
            features[f"sin_{name}"] = np.sin(2 * np.pi * cycle)
            features[f"cos_{name}"] = np.cos(2 * np.pi * cycle)
        return features

    reference = read_features(train)
    standardized = (read_features(table) - reference.mean()) / reference.std()
    return standardized.loc[:, reference.std() > 0].clip(-5, 5).fillna(0)


def array_positions(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's index on the axes (runs, leads). Lead times must be 1, 2, ... hours."""
    run = table.groupby(["init_time", "station"]).ngroup().to_numpy()
    return run, table.lead_hours.to_numpy(int) - 1


def to_run_arrays(table: pd.DataFrame, train: pd.DataFrame, regression: bpp.Fit) -> RunArrays:
    """Arrange a table by run and lead time, with the stations and feature scaling of `train`."""
    run, lead = array_positions(table)

    def arrange(values: np.ndarray, fill: float = 0) -> Array:
        """Replace the axis of rows by the axes (runs, leads)."""
        shape = (run.max() + 1, int(train.lead_hours.max()), *values.shape[1:])
        result = np.full(shape, fill, np.float32)
        result[run, lead] = values
        return jnp.asarray(result)

    station = np.zeros(run.max() + 1, int)
    station[run] = pd.Index(train.station.unique()).get_indexer(table.station)
    baseline = regression.predict(table)
    return RunArrays(
        features=arrange(standardized_features(table, train).to_numpy()),
        station=jnp.asarray(station),
        location=arrange(baseline.location()),
        scale=arrange(baseline.scale(), fill=1),
        observed=arrange(table.obs.to_numpy()),
        is_present=arrange(np.ones(len(table))),
    )


def initial_weights(settings: Settings, runs: RunArrays, rng: np.random.Generator) -> Weights:
    """Draw random weights. The output layer is 0, so training starts at the linear regression."""
    _, leads, features = runs.features.shape
    width = settings.width
    shapes = {"input": (features, width)}
    if settings.mixing == "convolution":
        shapes |= {f"convolution_{step}": (3 * width, width) for step in settings.dilations}
    else:
        shapes |= {"hidden": (width, 2 * width), "hidden_output": (2 * width, width)}
    if settings.mixing == "attention":
        shapes |= {"attention": (width, 3 * width), "attention_output": (width, width)}
    weights = {name: rng.normal(0, 0.5 / shape[0] ** 0.5, shape) for name, shape in shapes.items()}
    weights["output"] = np.zeros((width, 2))
    weights |= {f"{name}_bias": np.zeros(matrix.shape[1]) for name, matrix in weights.items()}
    weights["station"] = rng.normal(0, 0.1, (int(runs.station.max()) + 1, width))
    if settings.mixing == "attention":
        # This is added to the attention logits according to the difference of two lead times. At
        # first, one head prefers nearby lead times, and another looks at most of the run.
        distance = np.abs(np.arange(1 - leads, leads))
        weights["offset"] = -distance / np.geomspace(2, 12, ATTENTION_HEADS)[:, None]
    return {name: jnp.asarray(values, jnp.float32) for name, values in weights.items()}


@partial(jax.jit, static_argnums=0)
def forward(settings: Settings, weights: Weights, runs: RunArrays) -> tuple[Array, Array]:
    """Return the location and the scale of a network's forecasts, each of shape (runs, leads)."""
    count, leads = runs.is_present.shape

    def dense(name: str, inputs: Array) -> Array:
        """Apply a linear layer to the last axis."""
        outputs = inputs.reshape(count * leads, -1) @ weights[name] + weights[f"{name}_bias"]
        return outputs.reshape(count, leads, -1)

    # The hidden state has the axes (runs, leads, width), and every later layer adds to it.
    state = dense("input", runs.features) + weights["station"][runs.station, None]
    if settings.mixing == "convolution":
        for step in settings.dilations:
            active = jax.nn.silu(state) * runs.is_present[..., None]
            padded = jnp.pad(active, ((0, 0), (step, step), (0, 0)))
            window = jnp.concatenate([padded[:, :leads], active, padded[:, -leads:]], axis=-1)
            state += dense(f"convolution_{step}", window)
    if settings.mixing == "attention":
        projected = dense("attention", state).reshape(count, leads, 3, ATTENTION_HEADS, -1)
        query, key, value = projected.transpose(2, 0, 3, 1, 4)  # Axes: runs, heads, leads, units.
        offset = np.arange(leads)[:, None] - np.arange(leads) + leads - 1
        logits = query @ key.mT / query.shape[-1] ** 0.5 + weights["offset"][:, offset]
        attention = jax.nn.softmax(logits - 1e4 * (1 - runs.is_present[:, None, None]))
        mixed = (attention @ value).transpose(0, 2, 1, 3).reshape(state.shape)
        state += dense("attention_output", mixed)
    if settings.mixing != "convolution":
        state += dense("hidden_output", jax.nn.silu(dense("hidden", state)))
    outputs = dense("output", state)
    return runs.location + runs.scale * outputs[..., 0], runs.scale * jnp.exp(outputs[..., 1])


@partial(jax.jit, static_argnums=0)
def mean_crps(bounds: Bounds, location: Array, scale: Array, runs: RunArrays) -> Array:
    """Return the mean CRPS of normal or censored normal forecasts for observations within bounds.

    Let G(x) be the integral of Φ² up to x, where Φ is the standard normal CDF. With the
    standardized observation z and bounds l and u, the CRPS is

        scale * (G(z) - G(l) + G(-z) - G(-u)).
    """

    def integral(x: Array) -> Array:
        """Return G(x)."""
        cdf = norm.cdf(x)
        return x * cdf**2 + 2 * norm.pdf(x) * cdf - norm.cdf(2**0.5 * x) / np.pi**0.5

    z = (runs.observed - location) / scale
    crps = integral(z) + integral(-z)
    if bounds is not None:
        crps -= integral((bounds[0] - location) / scale) + integral((location - bounds[1]) / scale)
    return jnp.average(scale * crps, weights=runs.is_present)


def create_optimizer(settings: Settings) -> optax.GradientTransformation:
    """Create AdamW with a cosine schedule, and without weight decay on the attention offsets."""
    schedule = optax.cosine_decay_schedule(0.01, settings.rounds * STEPS_PER_ROUND, alpha=0.05)
    return optax.adamw(
        schedule,
        b2=0.99,
        weight_decay=settings.weight_decay,
        mask=lambda weights: {name: name != "offset" for name in weights},
    )


class TrainingState(NamedTuple):
    """A network's weights, their moving average (which is used to forecast), and AdamW's state."""

    weights: Weights
    averaged: Weights
    optimizer: optax.OptState


@partial(jax.jit, static_argnums=(0, 1))
def train_round(
    settings: Settings, bounds: Bounds, state: TrainingState, batches: RunArrays
) -> TrainingState:
    """Take one optimizer step for each batch. The first axis of `batches` counts the steps."""

    def step(state: TrainingState, batch: RunArrays) -> tuple[TrainingState, None]:
        """Update the weights with one batch."""
        gradient = jax.grad(
            lambda weights: mean_crps(bounds, *forward(settings, weights, batch), batch)
        )(state.weights)
        updates, optimizer = create_optimizer(settings).update(
            gradient, state.optimizer, state.weights
        )
        weights = optax.apply_updates(state.weights, updates)
        averaged = optax.incremental_update(weights, state.averaged, 0.02)
        return TrainingState(weights, averaged, optimizer), None

    return jax.lax.scan(step, state, batches)[0]


def train_network(
    settings: Settings,
    bounds: Bounds,
    runs: RunArrays,
    is_held_out: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Weights, float]:
    """Return the weights, and a factor on the forecast's scale, that are best on held-out runs."""
    held_out = runs.take(np.flatnonzero(is_held_out))
    weights = initial_weights(settings, runs, rng)
    state = TrainingState(weights, weights, create_optimizer(settings).init(weights))
    history = []
    for _ in range(settings.rounds):
        batches = runs.take(rng.choice(np.flatnonzero(~is_held_out), (STEPS_PER_ROUND, BATCH_RUNS)))
        # A predictor is dropped at all lead times, or it could be read from the neighbouring ones.
        draws = rng.random((STEPS_PER_ROUND, BATCH_RUNS, 1, runs.features.shape[-1]))
        kept = np.float32((draws >= settings.dropout) / (1 - settings.dropout))
        batches = batches._replace(features=batches.features * kept)
        state = train_round(settings, bounds, state, batches)
        location, scale = forward(settings, state.averaged, held_out)
        # Like `bpp.Network`, this corrects the overconfidence of a trained network.
        for factor in 0.9, 1.0, 1.1, 1.2, 1.35, 1.5:
            crps = float(mean_crps(bounds, location, factor * scale, held_out))
            history.append((crps, state.averaged, factor))
    _, weights, factor = min(history, key=lambda entry: entry[0])
    return weights, factor


def forecast_whole_runs(
    settings: Settings, bounds: Bounds, split: Split, seed: int
) -> bpp.Forecast:
    """Train an ensemble on the first table of `split`, and forecast the rows of the second.

    Both tables must already have the columns that `WithContext` adds.
    """
    unused = [name for name in split[0] if name.startswith(LEAD_CONTEXT)]
    train, later = (
        table.drop(columns=[] if settings.mixing == "none" else unused) for table in split
    )
    regression = bpp.EMOS("obs ~ fc", **family_options(bounds)).fit(train)
    train_runs = to_run_arrays(train, train, regression)
    later_runs = to_run_arrays(later, train, regression)
    # Consecutive runs share observations, so blocks of three days are held out together.
    starts = train.groupby(["init_time", "station"]).init_time.first()
    folds = pd.factorize(starts.dt.floor("3D"))[0] % NETWORKS
    rng = np.random.default_rng(seed)
    members = []
    for fold in range(NETWORKS):
        weights, factor = train_network(settings, bounds, train_runs, folds == fold, rng)
        location, scale = forward(settings, weights, later_runs)
        members.append((location, factor * scale))
    run, lead = array_positions(later)
    location, scale = np.mean(members, axis=0, dtype=float)[:, run, lead]
    return bpp.Forecast.from_parameters(location=location, scale=scale, **family_options(bounds))


def compare_methods(split: Split, bounds: Bounds, names: list[str], seed: int) -> pd.DataFrame:
    """Score `WithContext`, the named settings, and the quantile average of each with `WithContext`.

    The processor seconds include compilation. Those of the named settings do not include computing
    the context columns.
    """
    train, later = split
    results: dict[str, dict[str, float]] = {}

    def record(name: str, forecast: bpp.Forecast, start: float) -> None:
        """Store the scores of a forecast whose training began at the processor time `start`."""
        seconds = time.process_time() - start
        average = bpp.Forecast.combine([forecast, reference], "quantile")
        results[name] = {
            "crps": forecast.crps(later.obs).mean(),
            "crps_of_average": average.crps(later.obs).mean(),
            "coverage_90": in_90_percent_interval(forecast, later.obs).mean(),
            "seconds": seconds,
        }

    base = bpp.Network("obs ~ fc", networks=NETWORKS, seed=seed, **family_options(bounds))
    start = time.process_time()
    fit = cast(WithContextFit, bpp.WithContext(base, "fc").fit(train))
    reference = fit.predict(later)
    record("WithContext", reference, start)
    # By default, `WithContext` withholds context from some training runs, so that it can forecast
    # when observations fail to arrive. The networks of this script do not pay that price.
    start = time.process_time()
    forecast = bpp.WithContext(base, "fc", dropout=0).fit(train).predict(later)
    record("WithContext, dropout=0", forecast, start)

    with_context = fit.add_context(train), fit.add_context(later)
    for name in names:
        start = time.process_time()
        record(name, forecast_whole_runs(SETTINGS[name], bounds, with_context, seed), start)
    return pd.DataFrame(results).T


def main() -> None:
    """Print a table of scores for each task."""
    parser = create_parser(__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASK_BOUNDS), help="default: all three")
    parser.add_argument(
        "--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS), help="default: all"
    )
    parser.add_argument("--seed", type=int, default=0, help="the random seed of all networks")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bpp.BayesppWarning)
    for name in arguments.tasks:
        training_rows, _ = load_task(arguments.data, name).folds[0]
        split = split_training_rows(training_rows)
        scores = compare_methods(split, TASK_BOUNDS[name], arguments.settings, arguments.seed)
        print_table(name, scores)


if __name__ == "__main__":
    main()
