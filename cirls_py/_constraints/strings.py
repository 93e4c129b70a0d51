"""Linear relations among coefficient names, read from text that is never evaluated.

    relations = chain ("," chain)*
    chain     = sum (("<=" | ">=" | "==") sum)*
    sum       = product (("+" | "-") product)*
    product   = signed (("*" | "/") signed)*
    signed    = ("+" | "-")* (name | number | "(" sum ")")

A name may hold any character, so names are not tokenised: wherever an operand is due, the
longest coefficient name that the text continues with is taken.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn, TypeAlias

import numpy as np

from .._polyhedron import Polyhedron
from .._utils.errors import ConstraintError, did_you_mean, listing
from .._utils.limits import require_fits
from .._utils.typing import Array
from .._validation.labels import squeezed

MAX_DEPTH = 50
_CONSTANT = -1
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
# Each way to write a comparison, the longer ones first.
_COMPARISONS = {
    "<=": "<=",
    ">=": ">=",
    "==": "==",
    "<": "<=",
    ">": ">=",
    "=": "==",
    "≤": "<=",
    "≥": ">=",
}
_MIRRORED = {"<=": ">=", ">=": "<=", "==": "=="}
_SIGNS = {"+": 1.0, "-": -1.0, "−": -1.0}
_OPERATORS = "+-−*/^<>=≤≥,!"

# Weights by coefficient position, with the constant under `_CONSTANT`.
Linear: TypeAlias = dict[int, float]


@dataclass(frozen=True)
class _Row:
    weights: Linear
    lb: float
    ub: float
    label: str


class _Side(NamedTuple):
    """One side of a comparison, and its `text` as it was written."""

    form: Linear
    text: str


class _Name(NamedTuple):
    """Where a name ends in the text, and the coefficients that bear it."""

    end: int
    columns: list[int]


def parse_constraints(names: Sequence[str], text: str) -> Polyhedron:
    """Return the rows that the text states, labelled as they were written."""
    chains = list(_Parser(names, text, hypotheses=False).relations())
    rows = [row for chain in chains for row in chain]
    checked = Polyhedron.checked(
        _dense(rows, len(names)), [r.lb for r in rows], [r.ub for r in rows], what=repr(text[:80])
    )
    groups = [group for chain in chains for group in [_group(chain)] * len(chain)]
    return replace(checked, labels=[row.label for row in rows], groups=groups)


def _group(chain: list[_Row]) -> str:
    """Name a chain of comparisons by its first and last."""
    labels = [row.label for row in chain]
    return ", ".join(labels if len(labels) <= 2 else [labels[0], "...", labels[-1]])


def parse_hypotheses(names: Sequence[str], text: str) -> tuple[Array, Array]:
    """Return `R` and `q` of ``R @ params == q``; a bare expression is set to zero."""
    rows = [row for chain in _Parser(names, text, hypotheses=True).relations() for row in chain]
    return _dense(rows, len(names)), np.array([row.lb for row in rows])


def _dense(rows: list[_Row], width: int) -> Array:
    require_fits(len(rows), width, "These relations", "Give fewer.", ConstraintError)
    matrix = np.zeros((len(rows), width))
    for i, row in enumerate(rows):
        matrix[i, list(row.weights)] = list(row.weights.values())
    return matrix


def _is_constant(form: Linear) -> bool:
    return form.keys() <= {_CONSTANT}


def _continues_name(character: str) -> bool:
    return character.isalnum() or character in ("_", ".", "[", "(", ":")


class _Parser:
    """Recursive descent, with a method for each rule of the grammar; `at` is the next character."""

    def __init__(self, names: Sequence[str], text: str, hypotheses: bool) -> None:
        self.names = [str(name) for name in names]
        self.text = text
        self.hypotheses = hypotheses
        self.at = 0
        # The coefficients under each name, and under it without spaces if it holds a call.
        self.exact: dict[str, list[int]] = {}
        self.loose: dict[str, list[int]] = {}
        for j, name in enumerate(self.names):
            self.exact.setdefault(name, []).append(j)
            if "(" in name:
                self.loose.setdefault(squeezed(name), []).append(j)
        self.lengths = sorted({len(name) for name in self.exact if name}, reverse=True)

    def fail(self, problem: str, at: int | None = None, unknown_name: str = "") -> NoReturn:
        at = self.at if at is None else at
        start = max(0, at - 60)
        line = re.sub(r"\s", " ", self.text[start : at + 60])
        pointer = " " * (at - start) + "^"
        raise ConstraintError(f"{problem}\n    {line}\n    {pointer}", _unknown_name=unknown_name)

    def peek(self) -> str:
        """Skip white space, and return the next character or ''."""
        while self.text[self.at : self.at + 1].isspace():
            self.at += 1
        return self.text[self.at : self.at + 1]

    def relations(self) -> Iterator[list[_Row]]:
        while True:
            yield self.chain()
            if not self.peek():
                return
            self.at += 1
            if not self.peek():
                return

    def chain(self) -> list[_Row]:
        self.peek()
        start = self.at
        sides = [self.side()]
        signs = []
        while sign := self.comparison():
            signs.append(sign)
            sides.append(self.side())
        if self.peek() not in ("", ","):
            self.fail("Expected +, -, *, /, <=, >=, == or a comma here.")
        if not signs:
            if not self.hypotheses:
                self.fail("Expected a comparison, such as '>= 0', here.")
            sides.append(_Side({}, "0"))
            signs.append("==")
        rows = [self.row(*link, start) for link in zip(sides, signs, sides[1:])]
        is_range = signs in (["<=", "<="], [">=", ">="])
        if is_range and _is_constant(sides[0].form) and _is_constant(sides[2].form):
            lb = max(row.lb for row in rows)
            ub = min(row.ub for row in rows)
            if lb > ub:
                self.fail(f"The lower bound {lb:g} is above the upper bound {ub:g}.", start)
            return [_Row(rows[0].weights, lb, ub, f"{rows[0].label} {signs[1]} {sides[2].text}")]
        return rows

    def side(self) -> _Side:
        start = self.at
        form = self.sum(0)
        return _Side(form, " ".join(self.text[start : self.at].split()))

    def comparison(self) -> str:
        self.peek()
        for written, sign in _COMPARISONS.items():
            if self.text.startswith(written, self.at):
                if self.hypotheses and sign != "==":
                    self.fail("A hypothesis must be an equality; expected == here.")
                self.at += len(written)
                return sign
        return ""

    def row(self, left: _Side, sign: str, right: _Side, at: int) -> _Row:
        label = f"{left.text} {sign} {right.text}"
        if _is_constant(left.form):
            left, right = right, left
            sign = _MIRRORED[sign]
        difference = self.add(dict(left.form), right.form, -1.0)
        bound = 0.0 - difference.pop(_CONSTANT, 0.0)
        if not any(difference.values()):
            self.fail("No coefficient is left in this relation.", at)
        lb = -math.inf if sign == "<=" else bound
        ub = math.inf if sign == ">=" else bound
        return _Row(difference, lb, ub, label)

    def add(self, total: Linear, form: Linear, multiple: float) -> Linear:
        """Add a multiple of a form to the total, in place."""
        for j, weight in form.items():
            total[j] = total.get(j, 0.0) + multiple * weight
            if not math.isfinite(total[j]):
                self.fail("A number before this point is too large.")
        return total

    def sum(self, depth: int) -> Linear:
        total = self.product(depth)
        while self.peek() in _SIGNS:
            sign = _SIGNS[self.peek()]
            self.at += 1
            self.add(total, self.product(depth), sign)
        return total

    def product(self, depth: int) -> Linear:
        form = self.signed(depth)
        # Dividing once, at the end, keeps a product such as x / 49 * 49 exact.
        multiple = 1.0
        divisor = 1.0
        while self.peek() in ("*", "/", "^"):
            operator = self.peek()
            at = self.at
            if self.text.startswith(("**", "^"), at):
                self.fail("Powers are not allowed: a relation must be linear.")
            self.at += 1
            other = self.signed(depth)
            if operator == "*" and _is_constant(form):
                form, other = other, form
            if not _is_constant(other):
                self.fail("This is not linear: multiply and divide by numbers only.", at)
            if operator == "*":
                multiple *= other[_CONSTANT]
            else:
                divisor *= other[_CONSTANT]
            if divisor == 0:
                self.fail("This divides by zero.", at)
        return self.add({}, {j: multiple * weight / divisor for j, weight in form.items()}, 1.0)

    def signed(self, depth: int) -> Linear:
        sign = 1.0
        while True:
            character = self.peek()
            form = self.operand()
            if form is not None:
                return self.add({}, form, sign)
            if character not in _SIGNS:
                break
            sign *= _SIGNS[character]
            self.at += 1
        if character != "(":
            self.unknown()
        if depth == MAX_DEPTH:
            self.fail(f"Parentheses are nested more than {MAX_DEPTH} deep.")
        self.at += 1
        form = self.sum(depth + 1)
        if self.peek() != ")":
            self.fail("Expected ')' here.")
        self.at += 1
        return self.add({}, form, sign)

    def operand(self) -> Linear | None:
        """Read a name or a number, whichever is longer."""
        start = self.at
        end, columns = self.name()
        number = _NUMBER.match(self.text, start)
        if number and number.end() == end:
            spelt = "0" + number[0] if "e" in number[0].lower() else number[0] + "e0"
            self.fail(f"This is both a number and a name; write `{number[0]}` or {spelt}.")
        if number and number.end() > end:
            self.at = number.end()
            return {_CONSTANT: float(number[0])}
        if len(columns) > 1:
            self.fail(f"{len(columns)} coefficients have this name; give them distinct names.")
        self.at = end
        return {columns[0]: 1.0} if columns else None

    def name(self) -> _Name:
        """Return the longest name that starts here; if there is none, it has no columns."""
        text = self.text
        start = self.at
        for length in self.lengths:
            end = start + length
            whole = end <= len(text) and not _continues_name(text[end : end + 1])
            if whole and text[start:end] in self.exact:
                return _Name(end, self.exact[text[start:end]])
        if text.startswith("`", start):
            end = text.find("`", start + 1)
            if end > 0 and text[start + 1 : end] in self.exact:
                return _Name(end + 1, self.exact[text[start + 1 : end]])
        elif text[start : start + 1].isalpha():
            word = self.word()
            if squeezed(word) in self.loose:
                return _Name(start + len(word), self.loose[squeezed(word)])
        return _Name(start, [])

    def word(self) -> str:
        """Return what looks like a name here: all up to an operator outside brackets."""
        rest = self.text[self.at : self.at + 1000]
        depth = 0
        for i, character in enumerate(rest):
            if character in "([":
                depth += 1
            elif character in ")]":
                depth -= 1
            if depth < 0 or (depth == 0 and character in _OPERATORS):
                return rest[:i].rstrip()
        return rest.rstrip()

    def unknown(self) -> NoReturn:
        word = self.word().strip("`")[:200]
        if not word:
            self.fail("Expected a coefficient name or a number here.")
        members = [name for name in self.names if name.startswith((f"{word}[", f"C({word})["))]
        call = re.fullmatch(r"[\w.]+\((.*)\)", word)
        if members:
            hint = f" That term's are {listing(members, 4)}; cirls.bounds sets bounds on them all."
        elif call and call[1].strip() in self.exact:
            hint = " A relation must be linear, so it cannot call a function."
        else:
            hint = did_you_mean(word, self.names) or f" The names are {listing(self.names)}."
        self.fail(f"No coefficient is named {word!r}.{hint}", unknown_name=word)
