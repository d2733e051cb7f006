"""Text to expression trees. Nothing is ever evaluated as Python."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from bayespp.errors import SpecError

MAX_LENGTH = 20_000
MAX_DEPTH = 50

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>[^\W\d][\w.]*)"
    r"|`(?P<quoted>[^`]+)`|(?P<symbol>\*\*|[-+*/^:~|(),=]))"
)
_PRECEDENCE = {"~": 1, "|": 2, "+": 3, "-": 3, "*": 4, "/": 4, ":": 5, "^": 7}
_SIGN = 6


@dataclass(frozen=True)
class Name:
    name: str

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Number:
    value: float

    def __str__(self) -> str:
        return f"{self.value:.15g}"


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple["Expression", ...]
    options: tuple[tuple[str, "Expression"], ...] = ()

    def __str__(self) -> str:
        parts = [*map(str, self.arguments), *(f"{key}={value}" for key, value in self.options)]
        return f"{self.function}({', '.join(parts)})"


@dataclass(frozen=True)
class Operation:
    """An operator between any number of operands, applied from the left; `-` also takes one."""

    operator: str
    operands: tuple["Expression", ...]

    def __str__(self) -> str:
        parts = [
            f"({part})" if isinstance(part, Operation) else str(part) for part in self.operands
        ]
        return f"-{parts[0]}" if len(parts) == 1 else f" {self.operator} ".join(parts)


Expression = Name | Number | Call | Operation


def parse_expression(text: str) -> Expression:
    if len(text) > MAX_LENGTH:
        raise SpecError(f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    parser = _Parser(text.strip())
    expression = parser.expression(0, 0)
    parser.expect("end")
    return expression


class _Token(NamedTuple):
    kind: str  # "number", "name", "quoted", "end", or the symbol itself
    text: str
    position: int


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens: list[_Token] = []
        self.at = 0
        position = 0
        while position < len(text):
            match = _TOKEN.match(text, position)
            if match is None or match.lastgroup is None:
                raise self.error("a name, number or operator", position)
            kind = match.lastgroup
            value = match[kind]
            if kind == "symbol":
                kind = value = value.replace("**", "^")
            self.tokens.append(_Token(kind, value, position))
            position = match.end()
        self.tokens += [_Token("end", "", position)] * 2

    def error(self, wanted: str, position: int | None = None) -> SpecError:
        """By default at the next token."""
        position = self.tokens[self.at].position if position is None else position
        rest = self.text[position : position + 30].strip()
        return SpecError(
            f"Cannot read the formula `{self.text[:200]}`: expected {wanted} at "
            f"{f'`{rest}`' if rest else 'its end'}. Put odd column names in back quotes."
        )

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[self.at + ahead].kind

    def take(self) -> str:
        self.at += 1
        return self.tokens[self.at - 1].text

    def expect(self, kind: str) -> None:
        if self.peek() != kind:
            raise self.error("an operator" if kind == "end" else f"`{kind}`")
        self.take()

    def expression(self, floor: int, depth: int) -> Expression:
        _check_depth(depth)
        left = self.operand(depth)
        while _PRECEDENCE.get(operator := self.peek(), 0) > floor:
            _check_depth(depth := depth + 1)
            operands = [left]
            while self.peek() == operator:
                self.take()
                binds_right = operator == "^"
                operands.append(self.expression(_PRECEDENCE[operator] - binds_right, depth))
            left = Operation(operator, tuple(operands))
        return left

    def operand(self, depth: int) -> Expression:
        kind = self.peek()
        if kind not in ("number", "name", "quoted", "-", "("):
            raise self.error("a term")
        value = self.take()
        if kind == "number":
            return Number(float(value))
        if kind == "-":
            inner = self.expression(_SIGN, depth + 1)
            return Number(-inner.value) if isinstance(inner, Number) else Operation("-", (inner,))
        if kind == "(":
            inner = self.expression(_PRECEDENCE["|"], depth + 1)
            self.expect(")")
            return inner
        return self.call(value, depth) if kind == "name" and self.peek() == "(" else Name(value)

    def call(self, function: str, depth: int) -> Call:
        arguments: list[Expression] = []
        options: list[tuple[str, Expression]] = []
        while self.peek() == ("," if arguments or options else "("):
            self.take()
            if self.peek() == "name" and self.peek(1) == "=":
                key, _ = self.take(), self.take()
                options.append((key, self.expression(_PRECEDENCE["|"], depth + 1)))
            elif function == "shrink":
                arguments.append(self.pattern())
            else:
                arguments.append(self.expression(_PRECEDENCE["|"], depth + 1))
        self.expect(")")
        return Call(function, tuple(arguments), tuple(options))

    def pattern(self) -> Name:
        """A name with stars in it, and perhaps a minus before it."""
        text = self.take() if self.peek() == "-" else ""
        while self.peek() in ("name", "quoted", "number", "*"):
            text += self.take()
        if not text.strip("-"):
            raise self.error("a column or a glob")
        return Name(text)


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise SpecError(f"The formula is nested deeper than the limit of {MAX_DEPTH}. Simplify it.")


def quoted(name: str) -> str:
    """A column name as it must be written in a formula."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"
