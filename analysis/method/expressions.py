"""The linear expressions of a fragmentation table, such as `S[30] - air[30] - 0.022*org[29]`."""

import math
import re

# A row of the table (species, m/z), the measured signal ("s", m/z), or a fitted ion ("i", formula).
Term = tuple[str, int | str]
Linear = dict[Term, float]

_CONSTANT: Term = ("", 0)
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:\d+[.,]?\d*|\.\d+)(?:[eE][+-]?\d+)?)"
    r"|(?P<name>[A-Za-z_]\w*)\s*\[\s*(?P<key>(?:[^\[\]]|\[[^\[\]]*\])+?)\s*\]|(?P<sign>[-+*/()]))\s*"
)
_DEEPEST_NESTING = 30


def _tokens(text: str) -> list[re.Match[str]]:
    """The last first, so that the parser pops them in order."""
    text = text.replace("−", "-").replace("\u2013", "-").removeprefix("=").strip()
    tokens = []
    place = 0
    while place < len(text):
        token = _TOKEN.match(text, place)
        if not token:
            raise ValueError(f"cannot read {text[place : place + 15]!r}")
        tokens.append(token)
        place = token.end()
    return tokens[::-1]


def parse_expression(text: str) -> Linear:
    """Each term's weight. Raises ValueError, with the reason, for anything but a weighted sum of terms."""
    tokens = _tokens(text)
    linear = _sum(tokens, 0)
    if tokens:
        raise ValueError(f"an operator is missing before {tokens[-1][0].strip()!r}")
    if linear.pop(_CONSTANT, 0.0):
        raise ValueError("a bare number cannot be added to a signal")
    if not all(map(math.isfinite, linear.values())):
        raise ValueError("a number is too large")
    return linear


def _next_sign(tokens: list[re.Match[str]], among: str) -> str | None:
    """Take the next token if it is one of these signs."""
    if tokens and tokens[-1]["sign"] and tokens[-1]["sign"] in among:
        return tokens.pop()["sign"]
    return None


def _sum(tokens: list[re.Match[str]], depth: int) -> Linear:
    total: Linear = {}
    sign: str | None = "+"
    while sign:
        for term, weight in _product(tokens, depth).items():
            total[term] = total.get(term, 0.0) + (weight if sign == "+" else -weight)
        sign = _next_sign(tokens, "+-")
    return total


def _product(tokens: list[re.Match[str]], depth: int) -> Linear:
    product = _factor(tokens, depth)
    while sign := _next_sign(tokens, "*/"):
        factor = _factor(tokens, depth)
        if sign == "*" and set(product) == {_CONSTANT}:
            product, factor = factor, product
        if set(factor) != {_CONSTANT} or (sign == "/" and not factor[_CONSTANT]):
            raise ValueError("a signal can only be multiplied by a number, or divided by one that is not zero")
        number = factor[_CONSTANT]
        if sign == "*":
            product = {term: weight * number for term, weight in product.items()}
        else:
            product = {term: weight / number for term, weight in product.items()}
    return product


def _factor(tokens: list[re.Match[str]], depth: int) -> Linear:
    if not tokens:
        raise ValueError("it ends too early")
    if depth > _DEEPEST_NESTING:
        raise ValueError("it is nested too deeply")
    token = tokens.pop()
    if token["number"]:
        return {_CONSTANT: float(token["number"].replace(",", "."))}
    if token["name"]:
        name = token["name"].lower()
        if name == "i":
            return {(name, token["key"]): 1.0}
        if not token["key"].isdecimal():
            raise ValueError(f"{token[0].strip()!r} needs a whole m/z")
        return {(name, int(token["key"])): 1.0}
    if token["sign"] == "+":
        return _factor(tokens, depth + 1)
    if token["sign"] == "-":
        return {term: -weight for term, weight in _factor(tokens, depth + 1).items()}
    if token["sign"] == "(":
        inner = _sum(tokens, depth + 1)
        if _next_sign(tokens, ")"):
            return inner
    raise ValueError("its brackets or operators do not match")
