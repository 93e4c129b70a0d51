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
from typing import NoReturn

import numpy as np

from .._polyhedron import Polyhedron
from .._utils.errors import ConstraintError, did_you_mean, listing
from .._utils.limits import require_fits
from .._utils.typing import Array
from .._validation.labels import squeezed

MAX_DEPTH = 50
_CONSTANT = -1
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_COMPARISONS = {"<=": "<=", ">=": ">=", "==": "==", "<": "<=", ">": ">=", "=": "=="}
_COMPARISONS |= {"≤": "<=", "≥": ">="}
_SIGNS = {"+": 1.0, "-": -1.0, "−": -1.0}
_OPERATORS = "+-−*/^<>=≤≥,!"

# Weights by coefficient position, with the constant under `_CONSTANT`.
Linear = dict[int, float]


@dataclass(frozen=True)
class _Row:
    weights: Linear
    lb: float
    ub: float
    label: str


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
    joint = ", " if len(chain) == 2 else ", ..., "
    return chain[0].label if len(chain) == 1 else chain[0].label + joint + chain[-1].label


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
    return len(form) == (_CONSTANT in form)


def _continues_name(character: str) -> bool:
    return character.isalnum() or character in ("_", ".", "[", "(", ":")


class _Parser:
    def __init__(self, names: Sequence[str], text: str, hypotheses: bool) -> None:
        self.names, self.text, self.hypotheses = [str(name) for name in names], text, hypotheses
        self.at = 0
        self.exact: dict[str, list[int]] = {}
        self.loose: dict[str, list[int]] = {}
        for j, name in enumerate(self.names):
            self.exact.setdefault(name, []).append(j)
            if "(" in name:
                self.loose.setdefault(squeezed(name), []).append(j)
        self.lengths = sorted({len(name) for name in self.exact if name}, reverse=True)

    def fail(self, problem: str, at: int | None = None) -> NoReturn:
        at = self.at if at is None else at
        start = max(0, at - 60)
        line = re.sub(r"\s", " ", self.text[start : at + 60])
        raise ConstraintError(f"{problem}\n    {line}\n    {' ' * (at - start)}^")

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
        sides, signs = [self.side()], []
        while sign := self.comparison():
            signs.append(sign)
            sides.append(self.side())
        if self.peek() not in ("", ","):
            self.fail("Expected +, -, *, /, <=, >=, == or a comma here.")
        if not signs:
            if not self.hypotheses:
                self.fail("Expected a comparison, such as '>= 0', here.")
            sides, signs = [*sides, ({}, "0")], ["=="]
        rows = [self.row(*link, start) for link in zip(sides, signs, sides[1:])]
        if signs in (["<="] * 2, [">="] * 2) and all(_is_constant(sides[i][0]) for i in (0, 2)):
            lb, ub = max(row.lb for row in rows), min(row.ub for row in rows)
            if lb > ub:
                self.fail(f"The lower bound {lb:g} is above the upper bound {ub:g}.", start)
            return [_Row(rows[0].weights, lb, ub, f"{rows[0].label} {signs[1]} {sides[2][1]}")]
        return rows

    def side(self) -> tuple[Linear, str]:
        start = self.at
        return self.sum(0), " ".join(self.text[start : self.at].split())

    def comparison(self) -> str:
        self.peek()
        for written, sign in _COMPARISONS.items():
            if self.text.startswith(written, self.at):
                if self.hypotheses and sign != "==":
                    self.fail("A hypothesis must be an equality; expected == here.")
                self.at += len(written)
                return sign
        return ""

    def row(self, left: tuple[Linear, str], sign: str, right: tuple[Linear, str], at: int) -> _Row:
        label = f"{left[1]} {sign} {right[1]}"
        if _is_constant(left[0]):
            left, sign, right = right, {"<=": ">=", ">=": "<="}.get(sign, sign), left
        difference = self.add(dict(left[0]), right[0], -1.0)
        bound = 0.0 - difference.pop(_CONSTANT, 0.0)
        if not any(difference.values()):
            self.fail("No coefficient is left in this relation.", at)
        lb, ub = -math.inf if sign == "<=" else bound, math.inf if sign == ">=" else bound
        return _Row(difference, lb, ub, label)

    def add(self, total: Linear, form: Linear, multiple: float) -> Linear:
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
        form, multiple, divisor = self.signed(depth), 1.0, 1.0
        while (operator := self.peek()) in ("*", "/", "^"):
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
            elif (divisor := divisor * other[_CONSTANT]) == 0:
                self.fail("This divides by zero.", at)
        return self.add({}, {j: multiple * weight / divisor for j, weight in form.items()}, 1.0)

    def signed(self, depth: int) -> Linear:
        sign = 1.0
        while True:
            character = self.peek()
            if (form := self.operand()) is not None:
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

    def name(self) -> tuple[int, list[int]]:
        """Return the end of the longest name that starts here, and the columns that bear it."""
        text, start = self.text, self.at
        for length in self.lengths:
            end = start + length
            whole = end <= len(text) and not _continues_name(text[end : end + 1])
            if whole and text[start:end] in self.exact:
                return end, self.exact[text[start:end]]
        if text.startswith("`", start) and (end := text.find("`", start + 1)) > 0:
            if text[start + 1 : end] in self.exact:
                return end + 1, self.exact[text[start + 1 : end]]
        elif text[start : start + 1].isalpha():
            word = self.word()
            if squeezed(word) in self.loose:
                return start + len(word), self.loose[squeezed(word)]
        return start, []

    def word(self) -> str:
        """Return what looks like a name here: all up to an operator outside brackets."""
        depth, rest = 0, self.text[self.at : self.at + 1000]
        for i, character in enumerate(rest):
            depth += (character in "([") - (character in ")]")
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
        self.fail(f"No coefficient is named {word!r}.{hint}")
