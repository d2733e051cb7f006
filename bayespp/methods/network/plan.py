"""How large the networks are and how they train, from the size of the table."""

import math

from bayespp.inference.neural.network import STEPS_PER_CALL, TrainingPlan

_LEAST_STEPS = 1000
_ROUNDS = 30
_MOST_DROPOUT = 0.2
_LEAST_DROPOUT = 0.03


def network_count(rows: int) -> int:
    return 10 if rows < 20_000 else 5


def plan_for(
    rows: int, *, inputs_a_day: float, shards: int, networks: int, folds: int
) -> TrainingPlan:
    """With many `inputs_a_day`, a network could tell the days apart and learn their noise.

    Such a table gets a small network, dropout and more decay, unless it is huge.
    """
    dropout = min(inputs_a_day, _MOST_DROPOUT * min(1, 30_000 / rows))
    is_scarce = dropout >= _LEAST_DROPOUT
    batch = 2 ** min(max(round(math.log2(rows) / 2), 6), 10)
    epochs = 12 * (rows / 85_000) ** -0.28
    calls = math.ceil(max(epochs * rows / batch, _LEAST_STEPS) / STEPS_PER_CALL)
    # A round takes one shard, and should pass through it about once at most.
    rounds = max(_ROUNDS, math.ceil(epochs * shards)) if shards > 1 else _ROUNDS
    calls_per_round = max(round(calls / rounds), 1)
    return TrainingPlan(
        networks=networks,
        folds=folds,
        hidden=_hidden_layers(rows, is_scarce),
        batch_size=batch,
        rounds=math.ceil(calls / calls_per_round),
        calls_per_round=calls_per_round,
        learning_rate=0.003 if is_scarce else 0.005,
        weight_decay=min(max((25_000 if is_scarce else 4000) / rows, 0.01), 1.0),
        dropout=dropout if is_scarce else 0.0,
    )


def _hidden_layers(rows: int, is_scarce: bool) -> tuple[int, ...]:
    if rows < 50_000:
        return (32,) if is_scarce else (32, 32)
    return (48, 48, 48) if rows < 1_000_000 else (64, 64, 64)
