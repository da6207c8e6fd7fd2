"""A study's table for other programs, as CSV, and for people, as text, Markdown or LaTeX."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dctmc_cli.files.tables import csv_bytes
from dctmc_cli.studies.statistics import Group
from dctmc_cli.text import rounded_to_error

#: For people, each metric's name with its unit, and the factor to that unit.
HEADINGS = {
    "error": ("error (%)", 100),
    "psnr": ("PSNR (dB)", 1),
    "ssim": ("SSIM", 1),
    "permittivity_error": ("error in ε (%)", 100),
    "seconds": ("time (s)", 1),
    "misfit": ("misfit (%)", 100),
    "eta_chi": ("η_χ", 1),
    "eta_phi": ("η_Φ", 1),
    "iterations": ("iterations", 1),
}
#: The metrics that a table for people has, unless others are asked for.
USUAL = ("error", "psnr", "ssim", "seconds")
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}", "–": "--"},
    **{'"': r'\texttt{"}', "'": r"\textquotesingle{}", "`": r"\textasciigrave{}", "-": "-{}"},
    **{"±": r"$\pm$", "ε": r"$\varepsilon$", "η_χ": r"$\eta_\chi$", "η_Φ": r"$\eta_\Phi$"},
}


def _mean_and_spread(group: Group, metric: str) -> str:
    """To the spread's second digit, or with no spread to three digits."""
    found, factor = group.statistics(metric), HEADINGS[metric][1]
    mean, spread = found["mean"], found["std"]
    if mean is None:
        return "–"
    if not spread:
        return f"{float(f'{factor * mean:.3g}'):g}"
    return " ± ".join(rounded_to_error(factor * mean, factor * spread))


@dataclass(frozen=True)
class Table:
    """A row for each of the `groups`, which differ in the `keys`."""

    keys: Sequence[str]
    groups: Sequence[Group]
    metrics: Sequence[str]

    def rows(self) -> list[dict[str, object]]:
        """With plain numbers, in full."""
        return [group.row(self.keys, self.metrics) for group in self.groups]

    def cells(self) -> list[list[str]]:
        """For people, with the header first. `scored` is shown only if some run has no image."""
        counts = [group.counts() for group in self.groups]
        names = ["runs", "failed"] + ["scored"] * any(c["scored"] < c["runs"] for c in counts)
        lines = [[*self.keys, *names, *(HEADINGS[metric][0] for metric in self.metrics)]]
        for group, own in zip(self.groups, counts, strict=True):
            figures = (_mean_and_spread(group, metric) for metric in self.metrics)
            values = (" ".join(value.split()) or "–" for value in group.values)
            lines.append([*values, *(str(own[name]) for name in names), *figures])
        return lines


def _csv(table: Table) -> bytes:
    rows = table.rows()
    return csv_bytes([rows[0], *(row.values() for row in rows)])


def _markdown(table: Table) -> bytes:
    # An underscore inside a word starts no emphasis.
    special = re.compile(r"[\\`*|<>\[\]&$~]|(?<![^\W_])_|_(?![^\W_])")
    header, *body = ([special.sub(r"\\\g<0>", cell) for cell in line] for line in table.cells())
    rule = ["---" if n < len(table.keys) else "---:" for n in range(len(header))]
    return "".join(f"| {' | '.join(line)} |\n" for line in (header, rule, *body)).encode()


def _latex(table: Table) -> bytes:
    """A `tabular` that needs no package."""
    # A hyphen is special only before another, since two would be set as a dash.
    signs = sorted(_LATEX.keys() - {"-"}, key=len, reverse=True)
    special = re.compile("|".join([*map(re.escape, signs), "-(?=-)"]))

    def typeset(cell: str) -> str:
        words = []
        for word in cell.split(" "):
            if number := re.fullmatch(r"(-?)(\d[\d.]*)(?:e([-+]\d+))?", word):
                sign, digits, power = number.groups()
                scale = rf"$\cdot10^{{{int(power)}}}$" if power else ""
                words.append(f"{sign and '$-$'}{digits}{scale}")
            else:
                words.append(special.sub(lambda found: _LATEX[found[0]], word))
        return " ".join(words)

    cells = table.cells()
    header, *body = (" & ".join(map(typeset, line)) + r" \\" for line in cells)
    columns = ("l" * len(table.keys)).ljust(len(cells[0]), "r")
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *body, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""]).encode()


WRITERS: dict[str, Callable[[Table], bytes]] = {".csv": _csv, ".md": _markdown, ".tex": _latex}
