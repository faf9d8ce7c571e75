"""R's notation for terms: expand `+`, `-`, `*`, `/`, `%in%`, `:`, `^` and `.` into a list."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, product
from typing import NamedTuple

from pmfi.errors import ModelError, suggest
from pmfi.model.syntax.pieces import QUOTED, Piece, parse_call
from pmfi.model.syntax.spellings import syntax_advice

Term = tuple[Piece, ...]

_TOKEN = re.compile(rf"{QUOTED}|(?:[A-Za-z]\w*::)?[\w.]+|%[^%\s]*%|\*\*|[<>=!]=|\S")
_NUMBER = re.compile(r"\d+\.?\d*|\.\d+")
_CALL = re.compile(r"(?:[A-Za-z]\w*::)?[^\W\d][\w.]*\s*\(")
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=", "!", "&")
_PRODUCTS = (("*", "/"), ("%in%",), (":",))  # From the loosest to the tightest.


class Token(NamedTuple):
    """A name, an operator, a whole call or a whole bracket, with its place in the text."""

    text: str
    start: int
    end: int


def tokens(text: str) -> Iterator[Token]:
    """The outermost tokens of a formula or of a part of one."""
    closers: list[str] = []
    start, called = 0, False
    for match in _TOKEN.finditer(text):
        word = match[0]
        if not closers and not called:
            start = match.start()
        if word in _BRACKETS:
            closers.append(_BRACKETS[word])
        elif word in _BRACKETS.values() and (not closers or closers.pop() != word):
            raise ModelError(f"Cannot read {text.strip()!r}: remove or match its {word!r}.")
        called = bool(_CALL.match(text, match.start()))
        if not closers and not called:
            yield Token(text[start : match.end()], start, match.end())
    if closers:
        raise ModelError(f"Cannot read {text.strip()!r}: add the missing {closers[-1]!r}.")


def column(word: str) -> str | None:
    """The column that a token names, if it is a name."""
    if re.fullmatch(r"`[^`]+`", word):
        return word[1:-1]
    return word if re.fullmatch(r"[\w.]+", word) and not _NUMBER.fullmatch(word) else None


class Expansion:
    """The right side of a formula as `terms`, `offsets` and an `intercept`.

    `others` are the columns that `.` stands for, and `known` are all of the table's. `dropped`
    explains each thing that was written and adds nothing.
    """

    def __init__(self, text: str, others: Sequence[str] = (), known: Sequence[str] = ()) -> None:
        self._others, self._known = others, known
        self._adding, self._dots = True, 0
        self.intercept = True
        self.dropped: list[str] = []
        terms = sorted(self._sum(text), key=len)
        self.has_dot = self._dots > 0
        self.terms = [term for term in terms if not any(piece.is_offset for piece in term)]
        self.offsets = [term[0] for term in terms if term[0].is_offset]

    def _sum(self, text: str) -> list[Term]:
        found = list(tokens(text))
        _refuse_foreign(text, [token.text for token in found])
        if not found or found[-1].text in ("+", "-"):
            raise ModelError(f"Cannot read {text.strip()!r}: add a term at its end, or 1 for none.")
        terms: list[Term] = []
        run: list[Token] = []
        plus, dots = True, self._dots
        for token in (*found, Token("+", 0, 0)):
            signs_power = run and run[-1].text in ("^", "**") and token.end
            if token.text not in ("+", "-") or signs_power:
                run.append(token)
                continue
            if run:
                outer, self._adding = self._adding, self._adding == plus
                part = self._summand(text, run)
                self._adding = outer
                if plus:
                    terms = _distinct([*terms, *part])
                else:
                    terms = self._without(terms, part, self._dots > dots)
                plus, run = True, []
            plus ^= token.text == "-"
        return terms

    def _summand(self, text: str, run: list[Token]) -> list[Term]:
        if len(run) == 1 and run[0].text in ("0", "1"):
            self.intercept = self._adding == (run[0].text == "1")
            return []
        return self._product(text, run, 0)

    def _without(self, terms: list[Term], removed: list[Term], dotted: bool) -> list[Term]:
        gone, there = {*map(frozenset, removed)}, {*map(frozenset, terms)}
        for piece in chain(*removed):
            if piece.is_offset:
                raise ModelError(f"Add {piece.text}, with any minus sign inside: offset(-x).")
            for name in piece.columns if dotted and self._known else ():
                if name not in self._known:
                    raise ModelError(
                        f"The table has no column {name!r} to leave out. "
                        f"{suggest(name, self._known)}"
                    )
        if removed and not dotted and gone.isdisjoint(there):
            name = ":".join(piece.spelling for piece in removed[0])
            self.dropped.append(
                f"- {name} does nothing: a minus removes an earlier term, and there is none such. "
                "Delete it, or write a difference as I(a - b)."
            )
        return [term for term in terms if frozenset(term) not in gone]

    def _product(self, text: str, run: list[Token], level: int) -> list[Term]:
        if level == len(_PRODUCTS):
            return self._power(text, run)
        places = [k for k, token in enumerate(run) if token.text in _PRODUCTS[level]]
        if not places:
            return self._product(text, run, level + 1)
        k, source, dots = places[-1], text[run[0].start : run[-1].end], self._dots
        sides = run[:k], run[k + 1 :]
        if not all(sides):
            raise ModelError(f"Cannot read {source!r}: put a term on each side of {run[k].text}.")
        if any(len(side) == 1 and _NUMBER.fullmatch(side[0].text) for side in sides):
            arithmetic = source.replace(":", " * ")
            raise ModelError(f"The term {source} has a bare number. Write I({arithmetic}).")
        if run[k].text == "%in%" and sides[1][0].text.startswith(("c(", "[")):
            raise ModelError(f"Outside I(), %in% nests terms. To test values, write I({source}).")
        left, right = self._product(text, sides[0], level), self._product(text, sides[1], level + 1)
        _refuse_offsets(source, [*left, *right])
        shared = [piece for piece in chain(*left) if piece in chain(*right)]
        if shared and 1 in (len(left), len(right)) and self._dots == dots:
            name = shared[0].spelling
            self.dropped.append(
                f"{source} has no square of {name}: a term crossed with itself is that term. "
                f"For the square, write I({name}**2)."
            )
        match run[k].text:
            case ":":
                return _cross(left, right)
            case "*":
                return _distinct([*left, *right, *_cross(left, right)])
            case "/":
                return _distinct([*left, *_cross([_join(left)], right)])
        return _cross(left, [_join(right)])

    def _power(self, text: str, run: list[Token]) -> list[Term]:
        source, dots = text[run[0].start : run[-1].end], self._dots
        if len(run) == 1:
            return self._atom(source)
        if len(run) < 3 or run[1].text not in ("^", "**"):
            raise ModelError(
                f"Cannot read {source!r}. Join terms with +, put a name with spaces or signs in "
                "`backticks`, and put arithmetic in I()."
            )
        exponent = text[run[2].start : run[-1].end]
        arithmetic = f"I({run[0].text.replace(':', ' * ')}**{exponent})"
        if not (whole := re.fullmatch(r"\(?\s*([1-9]\d*)\s*\)?", exponent)):
            raise ModelError(f"In {source}, the power crosses terms. Write {arithmetic}.")
        terms = base = self._atom(run[0].text)
        _refuse_offsets(source, base)
        for _ in range(min(int(whole[1]), len(base)) - 1):
            terms = _cross(terms, base)
        if int(whole[1]) > 1 and len(terms) == len(base) and self._dots == dots:
            self.dropped.append(
                f"{source} means {run[0].text}: a power crosses terms, and a term crossed with "
                f"itself is that term. For the power, write {arithmetic}."
            )
        return terms

    def _atom(self, word: str) -> list[Term]:
        if word == ".":
            self._dots += 1
            return [(Piece.of(name),) for name in self._others]
        if (name := column(word)) is not None:
            return [(Piece.of(name),)]
        if word[0] in "([":
            if any(token.text in _COMPARISONS for token in tokens(word[1:-1])):
                return [(parse_call(f"I({word[1:-1]})"),)]
            return self._sum(word[1:-1])
        if word[0] == "{" or _CALL.match(word):
            return [(parse_call(word[1:-1] if word[0] == "{" else word),)]
        if _NUMBER.fullmatch(word):
            raise ModelError(f"The term {word} is a bare number. Put arithmetic in I(): I(x + 2).")
        raise ModelError(f"Cannot read {word}. Write a column as x, or as `body mass`.")


def _refuse_foreign(text: str, words: list[str]) -> None:
    """Raise at an operator that joins no terms."""
    if any(word in _COMPARISONS for word in words):
        raise ModelError(f"Cannot read {text.strip()!r}. Put a comparison in I(): I(x > 2).")
    if "|" in words:
        raise ModelError(
            f"Cannot read {text.strip()!r}: add a random effect in brackets, as in "
            "+ (1 | clinic), and for 'or' write I(a | b)."
        )
    if any(word in ("$", "%%", "%/%") for word in words):
        raise ModelError(f"Cannot read {text.strip()!r}. {syntax_advice(text)}")


def _refuse_offsets(source: str, terms: Iterable[Term]) -> None:
    if any(piece.is_offset for piece in chain(*terms)):
        raise ModelError(f"An offset cannot be crossed, as in {source}. Add it alone, with +.")


def _join(terms: Iterable[Term]) -> Term:
    return tuple(dict.fromkeys(chain(*terms)))


def _cross(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(map(_join, product(left, right)))


def _distinct(terms: Iterable[Term]) -> list[Term]:
    first: dict[frozenset[Piece], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())
