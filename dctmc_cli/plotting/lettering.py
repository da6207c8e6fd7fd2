"""The text of figures: typeset symbols, powers of ten, and users' words as they are."""

import math
import re
import unicodedata

from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

ETA_CHI, ETA_PHI = r"$\eta_\chi$", r"$\eta_\Phi$"
#: Matplotlib sets a subscript at SUBSCRIPT·its formula's size.
SUBSCRIPT = 0.7

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def plain(text: str) -> str:
    """Users' text made safe to draw as it is: a $ starts no formula."""
    shown = "".join(
        " " if unicodedata.category(c) in ("Cc", "Cs") and c != "\n" else c for c in text
    )
    return shown.replace("$", r"\$")


def _power(exponent: int) -> str:
    return f"10{str(exponent).translate(_SUPERSCRIPTS)}"


def number(value: float, digits: int = 2) -> str:
    """As 0.25, 10⁻³ or 3·10⁻⁷."""
    if not math.isfinite(value) or value == 0 or 0.005 <= abs(value) < 1e4:
        return f"{float(f'{value:.{digits}g}'):g}"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    power = _power(int(exponent))
    return power if float(mantissa) == 1 else f"{float(mantissa):g}·{power}"


def logarithmic_ticks(axis: Axis, most: int) -> None:
    """For an axis whose limits are set. Under a decade or two, 2 and 5 are named too."""
    low, high = sorted(axis.get_view_interval())
    decades = math.log10(high / low)
    steps = (1.0,) if decades > 2 else (1.0, 2.0, 5.0) if decades > 0.7 else tuple(range(1, 10))
    axis.set_major_locator(LogLocator(subs=steps, numticks=most))
    if decades > 2:
        axis.set_major_formatter(FuncFormatter(lambda value, _: _power(round(math.log10(value)))))
    else:
        axis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 4)))
    axis.set_minor_formatter(NullFormatter())


def enlarge_formulas(figure: Figure, least: float) -> None:
    """So that their subscripts too are at least `least` points high."""
    for text in figure.findobj(Text):
        if re.search(r"(?<!\\)\$[^$]*[_^][^$]*\$", text.get_text()):
            text.set_fontsize(max(float(text.get_fontsize()), least / SUBSCRIPT + 0.01))
