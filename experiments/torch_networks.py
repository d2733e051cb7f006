"""Train the neural networks of bayespp's `Network` model in PyTorch, as a benchmark for speed.

The job `torch_neural` in `benchmark_jobs.py` calls this module. It uses the same layer sizes, batch
size and number of steps as bayespp, for observations that are censored at zero. bayespp converts
the training table to arrays beforehand, and that time is not counted. Its rows are then called
*examples*. They have numeric features (`numbers`), integer `codes` for categories, the observation
`y` and a cross-validation `fold`.

The model is an ensemble in which network k holds out fold k of the rows. Each network predicts
corrections to the *baseline*, which is the location and log scale of a linear regression. Training
is divided into *rounds* with a fixed number of steps, and the loss on the held-out rows is measured
after each. The loss is the continuous ranked probability score (CRPS).

Every tensor of weights or of a batch has the networks on its first axis, so that several networks
can be trained in one batched computation.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bayespp.inference.neural import heads
from bayespp.inference.neural.network import NetworkShape, TrainingPlan
from bayespp.methods.network.training import NetworkTrainingSetup

# These three values are those of `bayespp.inference.neural.training`.
AVERAGING_RATE = 0.02  # The newest weights have this share in the moving average of the weights.
CATEGORY_DROPOUT = 0.1  # In this fraction of the rows, the categories get the code 0 for "unknown".
HELD_OUT_ROWS = 8192  # Each network is evaluated on this many rows.

# The CRPS of a quantile function is computed by Gauss-Legendre quadrature over these quantile
# levels. The module `heads` holds bayespp's output layers.
QUADRATURE_LEVELS = torch.tensor(heads._QUADRATURE_LEVELS, dtype=torch.float32)
QUADRATURE_WEIGHTS = torch.tensor(heads._QUADRATURE_WEIGHTS, dtype=torch.float32)
# These are increasing Bernstein polynomials at those levels, with the shape (degree, levels).
QUANTILE_BASIS = torch.tensor(heads._scaled_basis(heads._QUADRATURE_LEVELS), dtype=torch.float32)


class BatchedNetworks(torch.nn.Module):
    """Several independent multilayer perceptrons of the same shape, which are evaluated together.

    The weights are named as in bayespp. "embeddings" encodes the categories, "last" connects the
    last hidden layer to the outputs, and "direct" is a skip connection from the inputs.

    Args:
        shape: the sizes of the layers.
        count: the number of networks.
    """

    def __init__(self, shape: NetworkShape, count: int) -> None:
        super().__init__()
        self.hidden_layers = len(shape.hidden)
        self.weights = torch.nn.ParameterDict()
        for name, size in shape.weight_shapes.items():  # There is one entry per matrix or bias.
            # Only the hidden layers' matrices start at random, so the first outputs are zero.
            sd = size[0] ** -0.5 if name.startswith("hidden") else 0
            # A bias vector becomes a matrix with one row, so that it broadcasts over a batch.
            matrix_size = size if len(size) == 2 else (1, *size)
            self.weights[name] = sd * torch.randn(count, *matrix_size)

    def forward(self, features: Tensor, codes: Tensor) -> Tensor:
        """Return the outputs, with the shape (networks, rows, outputs).

        Args:
            features: the numeric inputs, of shape (networks, rows, features).
            codes: the integer codes of the categories, of shape (networks, rows, variables).
        """
        weights = self.weights
        network_index = torch.arange(len(codes))[:, None, None]
        embedded = weights["embeddings"][network_index, codes].flatten(2)
        inputs = torch.cat([features, embedded], dim=2)
        values = inputs
        for layer in range(self.hidden_layers):
            values = torch.baddbmm(weights[f"bias{layer}"], values, weights[f"hidden{layer}"])
            # This resembles bayespp's activation, squareplus, and PyTorch computes it quickly.
            values = torch.nn.functional.softplus(values, beta=3) - math.log(2) / 3
        return torch.baddbmm(weights["bias"], values, weights["last"]) + inputs @ weights["direct"]


def censored_normal_crps(outputs: Tensor, baseline: Tensor, y: Tensor) -> Tensor:
    """Compute the CRPS of a normal distribution censored at 0 (Jordan, Krüger and Lerch 2019).

    Args:
        outputs: the corrections to the location and the log scale, of shape (networks, rows, 2).
        baseline: the baseline's location and log scale, of the same shape.
        y: the observations, of shape (networks, rows). The result has this shape too.
    """
    location, log_scale = (baseline + outputs).unbind(-1)
    scale = log_scale.exp()
    z = (y - location) / scale
    z_bound = -location / scale
    mass_at_bound = torch.special.ndtr(z_bound)
    density_terms = torch.exp(-z * z / 2) - mass_at_bound * torch.exp(-z_bound * z_bound / 2)
    return scale * (
        z * (2 * torch.special.ndtr(z) - 1)
        - z_bound * mass_at_bound * mass_at_bound
        + math.sqrt(2 / math.pi) * density_terms
        - torch.special.ndtr(-math.sqrt(2) * z_bound) / math.sqrt(math.pi)
    )


def bernstein_crps(outputs: Tensor, baseline: Tensor, y: Tensor) -> Tensor:
    """Compute the CRPS of a Bernstein quantile function (Bremnes 2020) that is clipped at 0.

    The quantiles are the median plus a positive combination of `QUANTILE_BASIS`. The CRPS is twice
    the integral of their pinball loss over the levels, and the quadrature weights sum to 2.

    Args:
        outputs: the corrections to the median and the log scale, followed by the logarithms of the
            basis functions' relative weights. The shape is (networks, rows, 2 + degree).
        baseline: the baseline's location and log scale, of shape (networks, rows, 2).
        y: the observations, of shape (networks, rows). The result has this shape too.
    """
    median, log_scale = (baseline + outputs[..., :2]).split(1, dim=-1)
    quantiles = median + torch.exp(log_scale + outputs[..., 2:]) @ QUANTILE_BASIS
    errors = y[..., None] - quantiles.clamp(min=0)
    return (errors * (QUADRATURE_LEVELS - (errors < 0).float())) @ QUADRATURE_WEIGHTS


def sample_rows(rng: np.random.Generator, masks: Sequence[np.ndarray], count: int) -> Tensor:
    """Draw `count` row indices from each Boolean mask, and return them with shape (masks, count).

    The rows of a mask are shuffled, and are repeated in the same order if there are too few.
    """
    rows = [np.resize(rng.permutation(np.flatnonzero(mask)), count) for mask in masks]
    return torch.from_numpy(np.stack(rows))


def train_networks(
    setup: NetworkTrainingSetup,
    shape: NetworkShape,
    plan: TrainingPlan,
    rounds: int,
    folds: Sequence[int],
) -> list[float]:
    """Train one network for each of the held-out `folds`, in one batched computation.

    `plan` holds bayespp's training hyperparameters. The learning-rate schedule spans `plan.rounds`
    rounds, but training stops after `rounds`. See `train_ensemble` for the other arguments.

    Returns:
        The mean held-out CRPS after each round, divided by the baseline's typical residual. It is
        measured with an exponential moving average of the weights.
    """
    examples = setup.examples
    typical_scale = setup.baseline.residual_scale  # This is the size of a typical residual.
    features = torch.from_numpy(examples.numbers)
    codes = torch.from_numpy(examples.codes).long()
    # Dividing by `typical_scale` makes training independent of the units of the observations.
    scaled_baseline = (examples.baseline - [0, math.log(typical_scale)]) / [typical_scale, 1]
    baseline = torch.from_numpy(scaled_baseline).float()
    y = torch.from_numpy(examples.y / typical_scale).float()
    # The model predicts either a quantile function or the parameters of a distribution.
    crps = bernstein_crps if setup.model.output == "quantiles" else censored_normal_crps

    networks = BatchedNetworks(shape, len(folds))
    averaged_networks = BatchedNetworks(shape, len(folds))
    averaged_networks.load_state_dict(networks.state_dict())
    weights = list(networks.parameters())
    averaged_weights = list(averaged_networks.parameters())
    optimizer = torch.optim.AdamW(
        weights, plan.learning_rate, betas=(0.9, 0.99), weight_decay=plan.weight_decay, fused=True
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(
        optimizer, plan.rounds * plan.steps_per_round
    )

    rng = np.random.default_rng(0)
    held_out = sample_rows(rng, [examples.fold == fold for fold in folds], HELD_OUT_ROWS)
    training_masks = [examples.fold != fold for fold in folds]
    learning_curve = []
    for _ in range(rounds):
        round_rows = sample_rows(rng, training_masks, plan.steps_per_round * plan.batch_size)
        for rows in round_rows.split(plan.batch_size, dim=1):
            batch_codes = codes[rows] * (torch.rand(*rows.shape, 1) >= CATEGORY_DROPOUT)
            optimizer.zero_grad()
            losses = crps(networks(features[rows], batch_codes), baseline[rows], y[rows])
            # The networks share no weights, so the sum gives each the gradient of its own loss.
            losses.mean(1).sum().backward()
            optimizer.step()
            schedule.step()
            with torch.no_grad():
                torch._foreach_lerp_(averaged_weights, weights, AVERAGING_RATE)
        with torch.no_grad():
            outputs = averaged_networks(features[held_out], codes[held_out])
            learning_curve.append(crps(outputs, baseline[held_out], y[held_out]).mean().item())
    return learning_curve


def train_ensemble(
    setup: NetworkTrainingSetup, shape: NetworkShape, rounds: int, batched: bool
) -> float:
    """Train all networks, and return their mean held-out CRPS after the best round.

    Args:
        setup: bayespp's preparation for training, with the encoded rows and the baseline.
        shape: the sizes of the layers.
        rounds: the number of rounds after which bayespp stopped training.
        batched: whether to train all networks in one computation, instead of one after another.
    """
    plan = setup.training_plan(shards=1)  # The training rows are in memory, in a single piece.
    folds = list(range(plan.networks))
    fold_groups = [folds] if batched else [[fold] for fold in folds]
    learning_curves = [train_networks(setup, shape, plan, rounds, group) for group in fold_groups]
    return float(np.mean(learning_curves, axis=0).min()) * setup.baseline.residual_scale
