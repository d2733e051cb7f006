"""Rewrite the formulas in model files of format versions 1 and 2, so that they keep their meaning.

A model file is a fitted statistical model saved to disk. A regression formula such as
`y ~ x + z | s` has *parts* that are separated by `~` and `|`: the response, and the sums of terms
for the distribution's location and for its log scale. A term is stored as the tuple of the
variables that it multiplies, so `x:z` has two, and the intercept (`INTERCEPT_TERM`) has none.

Releases 1.0.0 and 1.1.0 of bayespp, which wrote those format versions, treated `0` and `- 1` as a
variable that is always 0. If that variable was among the terms, the intercept was removed, whatever
followed, so `0 + 1 + x` had no intercept. The variable also took part in interactions, so
`(x - 1) * z` had a column of zeros, `0:z`.

The current release reads formulas as the R language does. Saved coefficients are matched to columns
by their position, so an old formula whose meaning has changed is replaced by an explicit list of
its old terms. The two examples become `0 + x` and `0 + x + z + x:z + I(0):z`.
"""

import re
from functools import lru_cache, reduce

from bayespp.errors import SpecError
from bayespp.formula.expressions import (
    Call,
    Expression,
    Name,
    Number,
    Operation,
    parse_expression,
    quote_name,
)
from bayespp.formula.terms import (
    INTERCEPT_TERM,
    LinearTerm,
    crossed_terms,
    interaction_terms,
    list_terms,
    unique_terms,
)

# This matches one part of a formula. A `~` or `|` in a name in back quotes does not end the part.
_PART_PATTERN = re.compile(r"(?=\S)(?:`[^`]*`|[^~|`])+(?<=\S)")
_ZERO_TERM: LinearTerm = (Call("I", (Number(0),)),)  # `I(0)`, the variable that is always 0.


@lru_cache(maxsize=256)
def rewrite_old_formula(text: str) -> str:
    """Return a formula that now means what `text` meant in format versions 1 and 2.

    The parts whose meaning has not changed keep their text.

    >>> rewrite_old_formula("y ~ 0 + 1 + x | s - 1")
    'y ~ 0 + x | s - 1'
    """
    return _PART_PATTERN.sub(lambda match: _rewrite_part(match[0]), text)


def _rewrite_part(text: str) -> str:
    """Rewrite one part of a formula as a list of its old terms, if its meaning has changed."""
    try:
        expression = parse_expression(text)
        current_terms = list_terms(expression)  # This applies the rules of the current release.
    except SpecError:  # The text is a response such as `y ^ 0.5`, and not a list of terms.
        return text
    expanded = _expand_old_terms(expression)
    has_intercept = _ZERO_TERM not in expanded
    terms = [term for term in expanded if term not in (INTERCEPT_TERM, _ZERO_TERM)]
    if current_terms == ([INTERCEPT_TERM, *terms] if has_intercept else terms):
        return text
    term_texts = [":".join(map(_to_text, term)) for term in terms]
    return " + ".join(["1" if has_intercept else "0", *term_texts])


def _expand_old_terms(expression: Expression) -> list[LinearTerm]:
    """Return the terms of an expression, applying its operators as releases 1.0.0 and 1.1.0 did."""
    match expression:
        case Number(value):
            return [INTERCEPT_TERM if value == 1 else _ZERO_TERM]
        case Operation("+", operands):
            return unique_terms([term for part in operands for term in _expand_old_terms(part)])
        case Operation("-", (first, *subtracted)):
            removed = {frozenset(term) for part in subtracted for term in _expand_old_terms(part)}
            remaining = [
                term for term in _expand_old_terms(first) if frozenset(term) not in removed
            ]
            return [*remaining, _ZERO_TERM] if frozenset(INTERCEPT_TERM) in removed else remaining
        case Operation(":", operands):
            return reduce(interaction_terms, map(_expand_old_terms, operands))
        case Operation("*", operands):  # `a * b` stands for `a + b + a:b`.
            return reduce(crossed_terms, map(_expand_old_terms, operands))
    return [(expression,)]


def _to_text(expression: Expression) -> str:
    """Return text that parses to exactly this expression.

    `str(expression)` is meant for display and cannot be used, because it drops back quotes and
    rounds numbers.
    """
    match expression:
        case Name(name):
            return quote_name(name)
        case Number(value):
            number = repr(value).removesuffix(".0")
            return f"({number})" if number.startswith("-") else number
        case Call(function, arguments, options):
            keywords = [f"{key}={_to_text(value)}" for key, value in options]
            return f"{function}({', '.join([*map(_to_text, arguments), *keywords])})"
    assert isinstance(expression, Operation)  # Old formulas have no text in quotation marks.
    operands = [
        f"({_to_text(operand)})" if isinstance(operand, Operation) else _to_text(operand)
        for operand in expression.operands
    ]
    return f"-{operands[0]}" if len(operands) == 1 else f" {expression.operator} ".join(operands)
