"""Describe the columns that a fitted regression reads, for conditional effects and contrasts.

A `FormulaDesign` holds the regression's formula, with the *levels* (distinct values) that its
categorical variables had in training. A *block* belongs to one penalized term, such as
`random(station)`, and its *basis* holds what that term learned from the training rows. A `Program`
is a regression with a user's NumPyro function, which reads further columns.
"""

import pandas as pd

from bayespp.engine.draws.inputs import GroupInputs
from bayespp.formula.design import FormulaDesign
from bayespp.formula.random_effects import InteractionEffectBasis, RandomEffectBasis
from bayespp.formula.terms import factor_column
from bayespp.methods.regression.program_draws import ProgramDraws
from bayespp.table.labels import factorize


def describe_formula_inputs(design: FormulaDesign, training: pd.DataFrame | None) -> GroupInputs:
    """Describe the columns of a formula. `training` holds the training rows if they were kept."""
    levels = {
        factor_column(variable) or str(variable): design.levels[str(variable)]
        for variable in design.formula.variables
        if str(variable) in design.levels
    }
    coordinates: list[str] = []
    for block in design.layout.blocks:
        names = [str(variable) for variable in block.term.variables]
        if isinstance(block.basis, InteractionEffectBasis):
            levels.update(zip(names, block.basis.factor_levels, strict=True))
        elif isinstance(block.basis, RandomEffectBasis):
            levels[names[0]] = block.basis.levels
        elif block.term.kind == "spatial":
            coordinates += [name for name in names if name in design.regressors]
    return GroupInputs(design.regressors, levels, coordinates, training)


def add_program_inputs(inputs: GroupInputs, draws: ProgramDraws) -> GroupInputs:
    """Add the columns that the function of a `Program` reads to those of its formula."""
    # A numeric column is categorical too if `x.effect` gives each of its values an effect.
    grouping = [name for effect in draws.user_function.effects.values() for name in effect.by]
    levels = {
        name: factorize(draws.training[name]).levels for name in (*draws.encoding.levels, *grouping)
    }
    names = list(dict.fromkeys([*inputs.names, *draws.encoding.names]))
    return inputs._replace(names=names, levels={**inputs.levels, **levels})
