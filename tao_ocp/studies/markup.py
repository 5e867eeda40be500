"""A table of text, and how it is written for a terminal, Markdown, LaTeX and HTML."""

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass

_LATEX = {sign: f"\\{sign}" for sign in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the \\ that ends a row, a bare bracket or star would be read as its argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


@dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def as_plain(self) -> str:
        lines = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        aligned = ("  ".join(map(str.rjust, row, widths)).rstrip() for row in lines)
        return "\n".join([printable(self.caption), *aligned])

    def as_markdown(self) -> str:
        header, *rows = (f"| {' | '.join(map(markdown, row))} |" for row in (self.header, *self.rows))
        return "\n".join([markdown(self.caption), "", header, "|" + "--:|" * len(self.header), *rows])

    def as_latex(self) -> str:
        header, *rows = (f"    {' & '.join(map(latex, row))} \\\\" for row in (self.header, *self.rows))
        opening = [r"\begin{table}[htbp]", r"  \centering\footnotesize", rf"  \caption{{{latex(self.caption)}}}"]
        columns, rule = rf"  \begin{{tabular}}{{{'r' * len(self.header)}}}", r"    \hline"
        return "\n".join([*opening, columns, rule, header, rule, *rows, rule, r"  \end{tabular}", r"\end{table}"])

    def as_html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        caption = f"<caption>{html.escape(self.caption)}</caption>"
        lines = [caption, line("th", self.header), *(line("td", row) for row in self.rows)]
        return "\n".join(["<table>", *lines, "</table>"])


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def markdown(text: str) -> str:
    # An underscore within a word has no meaning in Markdown.
    return re.sub(r"[\\`*\[\]<>|&$~#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", printable(text))


def latex(text: str) -> str:
    if re.fullmatch(r"-?\d+\.\d+", text):
        return f"${text}$"
    if number := re.fullmatch(r"(-?\d\.\d+)e([+-]\d{1,3})", text):
        return rf"${number[1]} \cdot 10^{{{int(number[2])}}}$"
    return "".join(_LATEX.get(letter, letter) for letter in printable(text))
