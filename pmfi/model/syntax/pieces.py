"""One factor of a term, and its translation from R's or Python's spelling to code."""

import ast
import keyword
import re
from dataclasses import dataclass
from functools import reduce

from pmfi.errors import ModelError
from pmfi.model.syntax.spellings import ALIASES, syntax_advice

QUOTED = r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_MODULES = ("np", "numpy")
_CONSTANTS = {"TRUE": "True", "FALSE": "False"}
_PYTHON_WORDS = ("and", "or", "not", "in", "is", "if", "else", "True", "False", "None")
_OPERATORS = {"%in%": " in ", "&": " and ", "|": " or ", "!": " not ", "^": "**"}
_WORDS = re.compile(
    rf"(?P<quoted>{QUOTED})|(?P<package>\w+::)|(?P<operator>%in%|&&?|\|\|?|!(?!=)|\^)"
    r"|(?P<integer>(?<![\w.])\d+L\b)|(?P<name>(?<![\w.)\]])[^\W\d][\w.]*)(?P<use>\s*(\(|=(?!=)))?"
)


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
    def spelling(self) -> str:
        """The piece as a formula writes it."""
        return self.text if self.code else quote_name(self.text)

    @property
    def declares_levels(self) -> bool:
        """Whether this is `C(column)`."""
        return bool(self.code and re.match(r"C\(_0[,)]", self.code))

    @property
    def is_offset(self) -> bool:
        """Whether this is `offset(...)`."""
        return bool(self.code and self.code.startswith("offset("))

    @property
    def equated(self) -> list[str]:
        """The columns that are tested for equality."""
        found = re.findall(r"_compare\('(?:Eq|NotEq|In|NotIn)', _(\d+),", self.code or "")
        return [self.columns[int(place)] for place in found]

    @property
    def has_thresholds(self) -> bool:
        """Whether this compares or cuts its columns."""
        return bool(re.search(r"\b(_compare|cut)\(", self.code or ""))


def quote_name(name: str) -> str:
    """A column's name as it is written in a formula."""
    return name if name.isidentifier() else f"`{name}`"


def parse_call(source: str) -> Piece:
    """The piece that a call such as `log(x)` states."""
    escaped: dict[str, str] = {}
    python = _WORDS.sub(lambda match: _in_python(match, escaped), source)
    try:
        tree = ast.parse(f"({python})", mode="eval")
    except (SyntaxError, ValueError):
        raise ModelError(f"Cannot read the term {source}. {syntax_advice(source)}") from None
    rewriter, text = _Rewriter(escaped), _label(source)
    code = ast.unparse(rewriter.visit(tree))
    if not rewriter.columns:
        raise ModelError(f"The term {text} uses no column. Remove it from the formula.")
    if re.search(r".\boffset\(", re.sub(QUOTED, "", code)):
        raise ModelError(f"In the term {text}, offset() must be outermost: offset(log(years)).")
    return Piece(text, tuple(rewriter.columns), code)


def _escape(name: str, escaped: dict[str, str]) -> str:
    escaped[key := f"_quoted{len(escaped)}_"] = name
    return key


def _in_python(match: re.Match[str], escaped: dict[str, str]) -> str:
    """One word or operator as Python reads it, with R's precedence."""
    word, name, use = match[0], match["name"], match["use"] or ""
    if match["quoted"]:
        return _escape(word[1:-1], escaped) if word.startswith("`") else word
    if match["operator"]:
        return _OPERATORS.get(word) or _OPERATORS[word[0]]
    if not name:
        return word[:-1] if match["integer"] else ""
    if name.partition(".")[0] in _MODULES or name in _PYTHON_WORDS:
        return word
    if use.endswith("=") or (use and name.startswith(("as.", "is."))):
        return name.replace(".", "_") + use
    if not use and ("." in name or keyword.iskeyword(name)):
        return _escape(name, escaped)
    return _CONSTANTS.get(word, word)


def _label(source: str) -> str:
    """The source with uniform spacing and quotes, so that a term has one name."""
    escaped: dict[str, str] = {}

    def escape(match: re.Match[str]) -> str:
        if match[0].startswith("`"):
            return _escape(match[0], escaped)
        return "**" if match[0] == "^" else match[0]

    try:
        python = re.sub(rf"{QUOTED}|\^", escape, source)
        text = ast.unparse(ast.parse(f"({python})", mode="eval"))
    except SyntaxError:
        return " ".join(source.split())
    return re.sub(r"_quoted\d+_", lambda match: escaped.get(match[0], match[0]), text)


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name), [*arguments], [])


class _Rewriter(ast.NodeTransformer):
    """Numbers the columns, gives each function one name, and makes logic elementwise."""

    def __init__(self, escaped: dict[str, str]) -> None:
        self.escaped = escaped
        self.columns: list[str] = []

    def visit_Name(self, node: ast.Name | ast.Attribute) -> ast.AST:
        name = ast.unparse(node)
        if name.partition(".")[0] in _MODULES and "." in name:
            return ast.Name(name.partition(".")[2])
        if name == "Inf":
            return ast.Name("inf")
        name = self.escaped.get(name, name)
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_{self.columns.index(name)}")

    visit_Attribute = visit_Name

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        # Elsewhere, T and F may well be columns.
        if node.arg not in (None, "x") and (word := ast.unparse(node.value)) in ("T", "F"):
            return ast.keyword(node.arg, ast.Constant(word == "T"))
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        module, _, name = ast.unparse(node.func).rpartition(".")
        if module not in ("", *_MODULES):
            raise ModelError(
                f"Formulas cannot call {ast.unparse(node.func)}. Compute the column in the table. "
                "To choose a reference level, write C(column, reference='level')."
            )
        if name == "C" and any(ast.unparse(x) in self._contrasts for x in node.args[1:]):
            raise ModelError(
                "Formulas take no contrasts, which change no effect. Write C(column), or "
                "C(column, reference='level')."
            )
        arguments, keywords = [*map(self.visit, node.args)], [*map(self.visit, node.keywords)]
        if name == "c":
            return ast.List(arguments)
        if name in ("factor", "ordered", "relevel"):
            return self._factor(name, arguments, keywords)
        return ast.Call(ast.Name(ALIASES.get(name, name)), arguments, keywords)

    @property
    def _contrasts(self) -> list[str]:
        return [key for key, name in self.escaped.items() if name.startswith("contr.")]

    @staticmethod
    def _factor(name: str, arguments: list[ast.expr], keywords: list[ast.keyword]) -> ast.Call:
        """`C(column, ...)`, however R's functions are nested around the column."""
        second = "ref" if name == "relevel" else "levels"
        keywords = [*(ast.keyword(second, item) for item in arguments[1:]), *keywords]
        inner = arguments[0] if arguments else None
        if isinstance(inner, ast.Call) and ast.unparse(inner.func) == "C":
            own = {item.arg for item in keywords}
            kept = [item for item in inner.keywords if item.arg not in own]
            return ast.Call(inner.func, inner.args, [*kept, *keywords])
        return ast.Call(ast.Name("C"), arguments[:1], keywords)

    def visit_BinOp(self, node: ast.BinOp | ast.UnaryOp) -> ast.AST:
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert):
            return ast.UnaryOp(ast.Invert(), self._truth(node.operand))
        # As in R, true is 1 in a sum. NumPy would take the sum for "or".
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub | ast.USub):
            side = "left" if isinstance(node, ast.BinOp) else "operand"
            setattr(node, side, _call("_number", getattr(node, side)))
        return node

    visit_UnaryOp = visit_BinOp

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda a, b: ast.BinOp(a, operator, b), map(self._truth, node.values))

    def _truth(self, node: ast.expr) -> ast.expr:
        compares = any(isinstance(item, ast.Compare) for item in ast.walk(node))
        return self.visit(node) if compares else _call("_truth", self.visit(node))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        tests = [
            _call("_compare", ast.Constant(type(op).__name__), left, right)
            for op, left, right in zip(node.ops, sides, sides[1:], strict=False)
        ]
        return tests[0] if len(tests) == 1 else _call("_all", *tests)
