"""Pieces of messages about bad input."""

from collections.abc import Iterable
from difflib import get_close_matches

_LISTED = 24

# What word processors and PDF files put in place of the characters that were meant.
LOOK_ALIKES = {
    **dict.fromkeys("\u201c\u201d\u201e\u00ab\u00bb", ("a typographic quote", '"')),
    **dict.fromkeys("\u2018\u2019\u201a", ("a typographic quote", "'")),
    **dict.fromkeys("\u2212\u2010\u2011\u2013\u2014", ("a typographic minus or dash", "-")),
    **dict.fromkeys("\u00d7\u00b7\u22c5", ("a typographic multiplication sign", "*")),
    **dict.fromkeys("\u00a0\u202f\u2009\u200b", ("a typographic blank", " ")),
    "\u00f7": ("a typographic division sign", "/"),
    "\u00b2": ("a superscript", "^2"),
    "\u00b3": ("a superscript", "^3"),
    "\u2264": ("a typographic sign", "<="),
    "\u2265": ("a typographic sign", ">="),
}


def look_alike_hint(text: str) -> str:
    """What to type instead of the first typographic character in `text`; empty if it has none."""
    for character in text:
        if character in LOOK_ALIKES:
            kind, plain = LOOK_ALIKES[character]
            return f"{character!r} is {kind}; type {plain.strip() or 'a plain blank'} instead"
    return ""


def shown(value: object, width: int = 60) -> str:
    """A user's value, short enough to quote in a message."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else f"a list of {len(value)}"
    if isinstance(value, int) and value.bit_length() > 200:
        return "a huge number"
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def suggest(word: str, choices: Iterable[str], noun: str) -> str:
    """The choice that `word` most resembles, or else the list of choices, which `noun` names."""
    names = list(choices)
    by_lower_case = {name.lower(): name for name in names}
    for match in get_close_matches(word[:80].lower(), by_lower_case, n=1):
        return f"did you mean {shown(by_lower_case[match])}?"
    if not names:
        return f"there are no {noun}"
    return f"the {noun} are {', '.join(names[:_LISTED])}" + (", ..." if len(names) > _LISTED else "")


def listed(names: list[str], word: str = "and") -> str:
    """As in "a, b and c"."""
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
