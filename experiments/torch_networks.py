"""The benchmark's peer for `Network`: the same networks, batches and rounds in PyTorch.

It gets bayespp's encoded rows and linear fit for free.
"""

import math

import numpy as np
import torch

from bayespp.inference.neural import heads

AVERAGING = 0.02
UNKNOWN_SHARE = 0.1
MOST_HELD_OUT = 8192
LEVELS = torch.tensor(heads._QUADRATURE_LEVELS, dtype=torch.float32)
WEIGHTS = torch.tensor(heads._QUADRATURE_WEIGHTS, dtype=torch.float32)
RISES = torch.tensor(heads._scaled_basis(heads._QUADRATURE_LEVELS), dtype=torch.float32)


class Networks(torch.nn.Module):
    """Some networks side by side: every tensor's first axis counts them."""

    def __init__(self, shape, count):
        super().__init__()
        self.layers = len(shape.hidden)
        self.weights = torch.nn.ParameterDict()
        for name, size in shape.arrays.items():
            sd = size[0] ** -0.5 if name.startswith("hidden") else 0
            self.weights[name] = sd * torch.randn(count, *(1,) * (2 - len(size)), *size)

    def forward(self, numbers, codes):
        own = self.weights
        embedded = own["embeddings"][torch.arange(len(codes))[:, None, None], codes].flatten(2)
        values = inputs = torch.cat([numbers, embedded], dim=2)
        for layer in range(self.layers):
            values = torch.baddbmm(own[f"bias{layer}"], values, own[f"hidden{layer}"])
            values = torch.nn.functional.softplus(values, beta=3) - math.log(2) / 3  # one fused op
        return torch.baddbmm(own["bias"], values, own["last"]) + inputs @ own["direct"]


def censored_normal_crps(outputs, start, y):
    """Censored at 0, in closed form (Jordan, Krüger and Lerch 2019)."""
    location, log_scale = (start + outputs).unbind(-1)
    scale = log_scale.exp()
    z = (y - location) / scale
    bound = -location / scale
    below = torch.special.ndtr(bound)
    densities = torch.exp(-z * z / 2) - below * torch.exp(-bound * bound / 2)
    return scale * (
        z * (2 * torch.special.ndtr(z) - 1)
        - bound * below * below
        + math.sqrt(2 / math.pi) * densities
        - torch.special.ndtr(-math.sqrt(2) * bound) / math.sqrt(math.pi)
    )


def bernstein_crps(outputs, start, y):
    median, log_scale = (start + outputs[..., :2]).split(1, dim=-1)
    quantiles = median + torch.exp(log_scale + outputs[..., 2:]) @ RISES
    errors = y[..., None] - quantiles.clamp(min=0)
    return (errors * (LEVELS - (errors < 0).float())) @ WEIGHTS


def train(setup, shape, rounds, together):
    """The least held-out CRPS. `together` trains all networks in one batch, else one by one."""
    plan = setup.training_plan(shards=1)
    groups = [range(plan.networks)] if together else [[own] for own in range(plan.networks)]
    curves = [_train_group(setup, shape, plan, rounds, folds) for folds in groups]
    return float(np.mean(curves, axis=0).min()) * setup.baseline.residual_scale


def _train_group(setup, shape, plan, rounds, folds):
    examples = setup.examples
    unit = setup.baseline.residual_scale
    numbers = torch.from_numpy(examples.numbers)
    codes = torch.from_numpy(examples.codes).long()
    start = torch.from_numpy((examples.baseline - [0, math.log(unit)]) / [unit, 1]).float()
    y = torch.from_numpy(examples.y / unit).float()
    crps = bernstein_crps if setup.model.output == "quantiles" else censored_normal_crps
    rng = np.random.default_rng(0)

    def drawn(masks, count):
        rows = (np.resize(rng.permutation(np.flatnonzero(own)), count) for own in masks)
        return torch.from_numpy(np.stack(list(rows)))

    networks = Networks(shape, len(folds))
    average = Networks(shape, len(folds))
    average.load_state_dict(networks.state_dict())
    weights = list(networks.parameters())
    averages = list(average.parameters())
    optimiser = torch.optim.AdamW(
        weights, plan.learning_rate, betas=(0.9, 0.99), weight_decay=plan.weight_decay, fused=True
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(
        optimiser, plan.rounds * plan.steps_per_round
    )
    held_out = drawn([examples.fold == fold for fold in folds], MOST_HELD_OUT)
    curve = []
    for _ in range(rounds):
        order = drawn(
            [examples.fold != fold for fold in folds], plan.steps_per_round * plan.batch_size
        )
        for rows in order.split(plan.batch_size, dim=1):
            known = codes[rows] * (torch.rand(*rows.shape, 1) >= UNKNOWN_SHARE)
            optimiser.zero_grad()
            crps(networks(numbers[rows], known), start[rows], y[rows]).mean(1).sum().backward()
            optimiser.step()
            schedule.step()
            with torch.no_grad():
                torch._foreach_lerp_(averages, weights, AVERAGING)
        with torch.no_grad():
            outputs = average(numbers[held_out], codes[held_out])
            curve.append(crps(outputs, start[held_out], y[held_out]).mean().item())
    return curve
