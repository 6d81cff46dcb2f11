"""Parsing the formulas of a case file into trees. Nothing here is ever run as code."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from kirchfrac.errors import InputError

LONGEST = 2000  # characters
DEEPEST = 60  # operations inside one another; each term of a sum counts

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

# How tightly each operator binds.
_BINDING = {
    "if": 1,
    "or": 2,
    "and": 3,
    **dict.fromkeys(COMPARISONS, 5),
    "+": 6,
    "-": 6,
    "*": 7,
    "/": 7,
    "^": 9,
}
_NOT, _SIGN = 4, 8
_SPELLINGS = {
    "**": "^",
    **dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}", "-"),
    **dict.fromkeys("\N{MULTIPLICATION SIGN}\N{MIDDLE DOT}\N{DOT OPERATOR}\N{ASTERISK OPERATOR}", "*"),
    **dict.fromkeys("\N{GREEK SMALL LETTER PI}\N{MATHEMATICAL ITALIC SMALL PI}", "pi"),
    "\N{DIVISION SIGN}": "/",
    "\N{LESS-THAN OR EQUAL TO}": "<=",
    "\N{GREATER-THAN OR EQUAL TO}": ">=",
    "\N{GREEK SMALL LETTER ALPHA}": "alpha",
}
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻\N{MINUS SIGN}", "0123456789--")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+\N{MINUS SIGN}]?[0-9]+)?)"
    r"|(?P<power>⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)|[A-Za-z_][A-Za-z0-9_]*|\*\*|[<>=!]=|[^\s\N{ZERO WIDTH SPACE}]"
)


class Node(NamedTuple):
    """A number, a name (without `operands`), or an operator or function with its operands."""

    head: str | float
    column: int
    operands: "tuple[Node, ...] | None" = None
    depth: int = 1


class Formula(NamedTuple):
    key: str
    text: str

    def error(self, column: int, problem: str) -> InputError:
        """Points at the place."""
        start = max(column - 50, 0)
        shown = re.sub(r"\s", " ", self.text[start : start + 100])
        return InputError(f"{self.key}, column {column + 1}: {problem}\n    {shown}\n    {' ' * (column - start)}^")

    def parse(self) -> Node:
        if len(self.text) > LONGEST:
            raise self.error(LONGEST, f"a formula may be at most {LONGEST} characters long.")
        parser = _Parser(self)
        tree = parser.expression(0)
        parser.expect("")
        return tree


def _tokens(text: str) -> Iterator[Node]:
    for match in _TOKEN.finditer(text):
        if match["power"]:
            yield Node("^", match.start())
        is_number = match["number"] or match["power"]
        yield Node(
            float(match[0].translate(_SUPERSCRIPTS)) if is_number else _SPELLINGS.get(match[0], match[0]),
            match.start(),
        )
    yield Node("", len(text))


class _Parser:
    """By precedence climbing."""

    def __init__(self, formula: Formula) -> None:
        self._formula = formula
        self._tokens = list(_tokens(formula.text))[::-1]
        self._nesting = 0

    def _accept(self, head: str) -> bool:
        return self._tokens[-1].head == head and bool(self._tokens.pop())

    def expect(self, head: str) -> None:
        token = self._tokens[-1]
        if self._accept(head):
            return
        if isinstance(token.head, float) or token.head == "(" or token.head.isidentifier():
            raise self._formula.error(token.column, "an operator is missing. Write * for a product.")
        hint = " Decimals take a point." if token.head == "," else ""
        expected = repr(head) if head else "an operator"
        raise self._formula.error(token.column, f"expected {expected}, not {_described(token)}.{hint}")

    def _joined(self, token: Node, *operands: Node) -> Node:
        depth = 1 + max(operand.depth for operand in operands)
        self._check_depth(depth, token)
        return Node(token.head, token.column, operands, depth)

    def _check_depth(self, depth: int, token: Node) -> None:
        if depth > DEEPEST:
            raise self._formula.error(token.column, f"a formula may be at most {DEEPEST} operations deep.")

    def expression(self, binding: int) -> Node:
        self._nesting += 1
        self._check_depth(self._nesting, self._tokens[-1])
        left, compared = self._operand(), None
        while (tightness := _BINDING.get(str(self._tokens[-1].head), 0)) > binding:
            token = self._tokens.pop()
            right = self.expression(tightness - (token.head == "^"))
            if token.head == "if":
                self.expect("else")
                left = self._joined(token, right, left, self.expression(0))
            elif token.head in COMPARISONS and compared:  # a < b < c
                left = self._joined(Node("and", token.column), left, self._joined(token, compared, right))
            else:
                left = self._joined(token, left, right)
            compared = right if token.head in COMPARISONS else None
        self._nesting -= 1
        return left

    def _operand(self) -> Node:
        token = self._tokens.pop()
        if isinstance(token.head, float):
            return token
        if token.head == "(":
            inner = self.expression(0)
            self.expect(")")
            return inner
        if token.head in ("-", "+"):
            return self._joined(token, Node(0.0, token.column), self.expression(_SIGN))
        if token.head == "not":
            return self._joined(token, self.expression(_NOT))
        if not token.head.isidentifier():
            raise self._formula.error(token.column, f"expected a number, a name or '(', not {_described(token)}.")
        if not self._accept("("):
            return token
        arguments = [self.expression(0)]
        while self._accept(","):
            arguments.append(self.expression(0))
        self.expect(")")
        return self._joined(token, *arguments)


def _described(token: Node) -> str:
    return repr(token.head) if token.head else "the end"
