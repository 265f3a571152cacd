"""The printout's table of estimates or of links, as a LaTeX tabular that needs no package."""

import re

from torchtide.posterior.result import Result
from torchtide.report import text

_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "[": "{[}", "*": "{*}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$"}
)
_NUMBER = re.compile(r"(-?\d+\.?\d*)(?:e([-+]\d+))?")


def _number(found: re.Match[str]) -> str:
    return rf"${found[1]} \times 10^{{{int(found[2])}}}$" if found[2] else f"${found[1]}$"


def _name(name: str) -> str:
    """Names are the user's own text, so each special character is escaped."""
    if delay := re.fullmatch(r"tau(\d*)", name):
        return rf"$\tau_{{{delay[1]}}}$" if delay[1] else r"$\tau$"
    return r" $\to$ ".join(part.translate(_ESCAPES) for part in name.split(" -> "))


def to_latex(result: Result) -> str:
    head, *rows = text.link_rows(result) if result.is_network else text.estimate_rows(result)
    lines = [" & ".join(map(_name, head)) + r" \\", r"\hline"]
    lines += [
        " & ".join([_name(name), *(_NUMBER.sub(_number, cell) for cell in cells)]) + r" \\" for name, *cells in rows
    ]
    return "\n".join(
        [rf"\begin{{tabular}}{{l{'r' * (len(head) - 1)}}}", r"\hline", *lines, r"\hline", r"\end{tabular}"]
    )
