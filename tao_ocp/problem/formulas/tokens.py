"""The first pass over a formula's text, which lets through only what the formula language has."""

import math
import re
import unicodedata

from tao_ocp.errors import TaoOcpError
from tao_ocp.problem import limits
from tao_ocp.problem.hints import look_alike_hint, shown

KEYWORDS = ("and", "or", "not")
NAME = r"(?![\u00b2\u00b3])[^\W\d](?:(?![\u00b2\u00b3])\w)*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^%<>(),])|(?P<other>\S)"
)
_INSTEAD = {
    "=": "compare with ==, and name things in [parameters]",
    "&": "write 'and'",
    "|": "write 'or', or abs(...)",
    "!": "write 'not'",
    "?": "write where(condition, a, b)",
    ".": "functions have no prefix: write sin(x), not np.sin(x)",
    **dict.fromkeys("[]{}", "use round brackets"),
}


class FormulaError(TaoOcpError):
    """The text is not a formula."""

    def __init__(self, cause: str, hint: str) -> None:
        super().__init__(cause, hint)
        self.cause, self.hint = cause, hint


def python_source(text: str) -> tuple[str, dict[str, str | float]]:
    """The formula in Python's syntax with a stand-in for each name and number, and what these stand for.

    Python's parser thus never sees a user's word, and a parameter may be called `lambda`.
    """
    if len(text) > limits.FORMULA_CHARACTERS:
        cause = f"the formula has {len(text)} characters, and the limit is {limits.FORMULA_CHARACTERS}"
        raise FormulaError(cause, "give parts of it names in [parameters]")
    pieces: list[str] = []
    atoms: dict[str, str | float] = {}
    depth, previous, after_value = 0, "", False
    for match in _TOKEN.finditer(unicodedata.normalize("NFC", text)):
        token = match.group()
        if match.lastgroup == "other":
            hint = look_alike_hint(token) or _INSTEAD.get(token, "the operators are + - * / ^ and comparisons")
            raise FormulaError(f"{token!r} cannot stand in a formula (character {match.start() + 1})", hint)
        is_atom = match.lastgroup != "sign" and token not in KEYWORDS
        if is_atom and after_value:
            hint = "write where(condition, a, b)" if token == "if" else "write * for a product, as in 2 * x"
            raise FormulaError(f"an operator is missing between {shown(previous)} and {shown(token)}", hint)
        if is_atom:
            pieces.append(f"_{len(atoms)}")
            atoms[pieces[-1]] = _number(token) if match.lastgroup == "number" else token
        else:
            pieces.append("**" if token == "^" else token)
        depth += (token == "(") - (token == ")")
        if depth < 0:
            break
        if depth > limits.FORMULA_NESTING:
            cause = f"brackets are nested more than {limits.FORMULA_NESTING} deep"
            raise FormulaError(cause, "give parts of the formula names in [parameters]")
        previous, after_value = token, is_atom or token == ")"
    if depth:
        hint = "a ')' is missing" if depth > 0 else "there is a ')' too many"
        raise FormulaError(f"the brackets in {shown(text)} do not match", hint)
    if not pieces:
        raise FormulaError("the formula is empty", 'write a number, or a formula such as "1 + x"')
    return " ".join(pieces), atoms


def _number(token: str) -> float:
    if math.isinf(value := float(token)):
        raise FormulaError(f"the number {shown(token)} is too large", "numbers end at 1.8e308")
    return value
