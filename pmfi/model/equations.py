"""Formulas as frozen structures. Parsing evaluates nothing."""

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass

from pmfi.errors import ModelError

_QUOTED = re.compile(r"""(`[^`]*`|'[^']*'|"[^"]*")""")
_MODULES = ("np", "numpy")


@dataclass(frozen=True)
class Piece:
    """One factor of a term: a column, or Python `code` in which `_0`, `_1`… are `columns`."""

    text: str
    columns: tuple[str, ...]
    code: str | None = None

    @classmethod
    def of(cls, column: str) -> "Piece":
        """The column itself."""
        return cls(column, (column,))

    @property
    def declares_levels(self) -> bool:
        """Whether this is `C(column)`."""
        return bool(self.code and re.match(r"C\(_0[,)]", self.code))

    @property
    def equated(self) -> list[str]:
        """The columns that are tested for equality."""
        found = re.findall(r"_compare\('(?:Eq|NotEq|In|NotIn)', _(\d+),", self.code or "")
        return [self.columns[int(place)] for place in found]

    @property
    def has_thresholds(self) -> bool:
        """Whether this compares or cuts its columns."""
        return bool(re.search(r"\b(_compare|cut)\(", self.code or ""))


Term = tuple[Piece, ...]


@dataclass(frozen=True)
class Equation:
    """A regression of one column on terms."""

    response: str
    terms: tuple[Term, ...]
    intercept: bool
    text: str

    @property
    def columns(self) -> list[str]:
        """The columns on the right-hand side, in order."""
        return list({name: 0 for term in self.terms for piece in term for name in piece.columns})


def quoted(name: str) -> str:
    """A column's name as it is written in a formula."""
    return name if name.isidentifier() else f"`{name}`"


def main_effects(response: str, columns: Iterable[str], crossed: str | None = None) -> Equation:
    """`response ~ columns`, or `response ~ crossed * (columns)`."""
    names = list(columns)
    terms: list[Term] = [(Piece.of(name),) for name in names]
    right = " + ".join(map(quoted, names)) or "1"
    if crossed is not None:
        first = Piece.of(crossed)
        terms = [(first,), *terms, *((first, *term) for term in terms)]
        right = f"{quoted(crossed)} * ({right})" if names else quoted(crossed)
    return Equation(response, tuple(terms), True, f"{quoted(response)} ~ {right}")


def parse(formula: str) -> Equation:
    """The equation that a formula states."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    if not isinstance(formula, str) or "~" not in formula:
        raise ModelError(f"{formula!r} is not a formula. Write it as 'response ~ a + b'.")
    # R's ^ is a power, and Python's would bind more loosely than a sum.
    parts = _QUOTED.split(formula)
    text = "".join(part if k % 2 else part.replace("^", "**") for k, part in enumerate(parts))
    try:
        parsed = Formula(text)
    except (FormulaicError, SyntaxError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        raise ModelError(f"Cannot read the formula {formula!r}: {reason}") from error
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not isinstance(left, SimpleFormula) or not isinstance(right, SimpleFormula):
        raise ModelError(f"Write {formula!r} as 'response ~ terms', with no | in it.")
    responses = [factor for term in left for factor in term.factors]
    if len(responses) != 1 or responses[0].eval_method.name != "LOOKUP":
        raise ModelError(
            f"The left side of {formula!r} must be one column. Transform it in the table, or "
            "choose a family such as 'lognormal'."
        )
    terms, intercept = [], False
    for term in right:
        if [factor.expr for factor in term.factors] == ["1"]:
            intercept = True
        elif any(factor.eval_method.name == "LITERAL" for factor in term.factors):
            raise ModelError(f"The term {term} of {formula!r} has a bare number. Wrap it in I().")
        else:
            terms.append(
                tuple(
                    Piece.of(factor.expr)
                    if factor.eval_method.name == "LOOKUP"
                    else _code(factor.expr)
                    for factor in term.factors
                )
            )
    if not terms and not intercept:
        raise ModelError(f"The formula {formula!r} has no terms. Give it at least an intercept.")
    equation = Equation(responses[0].expr, tuple(terms), intercept, " ".join(formula.split()))
    if equation.response in equation.columns:
        raise ModelError(f"{equation.response!r} is on both sides of {formula!r}. Remove one.")
    return equation


def _code(text: str) -> Piece:
    escaped: dict[str, str] = {}

    def escape(match: re.Match) -> str:
        if not match[0].startswith("`"):
            return match[0]
        escaped[key := f"_quoted{len(escaped)}"] = match[0][1:-1]
        return key

    rewriter = _Rewriter(escaped)
    tree = rewriter.visit(ast.parse(_QUOTED.sub(escape, text), mode="eval"))
    if not rewriter.columns:
        raise ModelError(f"The term {text} uses no column. Remove it from the formula.")
    return Piece(text, tuple(rewriter.columns), ast.unparse(tree))


class _Rewriter(ast.NodeTransformer):
    """Numbers the columns, drops the `np.` before a function, and makes `==` elementwise."""

    def __init__(self, escaped: dict[str, str]) -> None:
        self.escaped = escaped
        self.columns: list[str] = []

    def visit_Name(self, node: ast.Name | ast.Attribute) -> ast.AST:
        name = ast.unparse(node)
        if name.partition(".")[0] in _MODULES and "." in name:
            return ast.Name(name.partition(".")[2])
        name = self.escaped.get(name, name)
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_{self.columns.index(name)}")

    visit_Attribute = visit_Name

    def visit_Call(self, node: ast.Call) -> ast.AST:
        module, _, name = ast.unparse(node.func).rpartition(".")
        if module not in ("", *_MODULES):
            raise ModelError(
                f"Formulas cannot call {ast.unparse(node.func)}. Compute the column in the table. "
                "To choose a reference level, write C(column, reference='level')."
            )
        return ast.Call(
            ast.Name(name), [*map(self.visit, node.args)], [*map(self.visit, node.keywords)]
        )

    def visit_BinOp(self, node: ast.BinOp | ast.UnaryOp) -> ast.AST:
        # As in R, true is 1 in a sum. NumPy would take the sum for "or".
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub | ast.USub):
            side = "left" if isinstance(node, ast.BinOp) else "operand"
            setattr(node, side, ast.Call(ast.Name("_number"), [getattr(node, side)], []))
        return node

    visit_UnaryOp = visit_BinOp

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        tests = [
            ast.Call(ast.Name("_compare"), [ast.Constant(type(op).__name__), left, right], [])
            for op, left, right in zip(node.ops, sides, sides[1:], strict=False)
        ]
        return tests[0] if len(tests) == 1 else ast.Call(ast.Name("_all"), [*tests], [])
