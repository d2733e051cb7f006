"""Describe the input columns of a fitted regression.

The description is used to compute how the forecast changes when some inputs are varied and the
others are fixed. It is a `GroupInputs`, which holds the names of the columns, the *levels*
(distinct values) of the categorical ones, the names of the coordinates of any `spatial` term, and
the training rows. The "group" in its name is the set of rows to which one regression was fitted.

A `FormulaDesign` holds the regression's formula, with the levels that its categorical variables had
in training. A *block* is the set of design matrix columns of one penalized term, such as
`random(station)`. Its *basis* is the object that computes those columns, and stores the levels of a
random effect. A `Program` is a regression with a user's NumPyro function, which reads further
columns.
"""

import pandas as pd

from bayespp.engine.draws.inputs import GroupInputs
from bayespp.formula.design import FormulaDesign
from bayespp.formula.random_effects import InteractionEffectBasis, RandomEffectBasis
from bayespp.formula.terms import factor_column
from bayespp.methods.regression.program_draws import ProgramDraws
from bayespp.table.labels import factorize


def describe_formula_inputs(design: FormulaDesign, training: pd.DataFrame | None) -> GroupInputs:
    """Describe the columns of a formula. `training` is None if the training rows are not stored."""
    # `factor_column` returns "x" for the variable `factor(x)`, and None for any other form.
    levels = {
        factor_column(variable) or str(variable): design.levels[str(variable)]
        for variable in design.formula.variables
        if str(variable) in design.levels
    }
    coordinates: list[str] = []
    for block in design.layout.blocks:
        names = [str(variable) for variable in block.term.variables]
        if isinstance(block.basis, InteractionEffectBasis):
            # This is a random effect for each combination of the levels of several columns.
            levels.update(zip(names, block.basis.factor_levels, strict=True))
        elif isinstance(block.basis, RandomEffectBasis):
            levels[names[0]] = block.basis.levels
        elif block.term.kind == "spatial":
            coordinates += [name for name in names if name in design.regressors]
    return GroupInputs(design.regressors, levels, coordinates, training)


def add_program_inputs(inputs: GroupInputs, draws: ProgramDraws) -> GroupInputs:
    """Add the columns that the function of a `Program` reads to those of its formula.

    `draws` holds the posterior draws, the user's function and the training rows. Its `encoding`
    has the `names` of the function's columns, and the `levels` of the categorical ones.
    """
    # The function can call `x.effect(name, distribution, by)` on its input `x`, to sample a random
    # effect for each value of the columns `by`. Those columns count as categorical even if they are
    # numeric.
    grouping = [name for effect in draws.user_function.effects.values() for name in effect.by]
    levels = {
        name: factorize(draws.training[name]).levels for name in (*draws.encoding.levels, *grouping)
    }
    names = list(dict.fromkeys([*inputs.names, *draws.encoding.names]))
    return inputs._replace(names=names, levels={**inputs.levels, **levels})
