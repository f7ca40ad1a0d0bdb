"""Summary tables as text, HTML, LaTeX and CSV, with the user's text escaped for each."""

import csv
import html
import io
import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from lavareg._types import Floats

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "'": r"\textquotesingle{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # After a row's closing \\, these would be read as its arguments.
    "[": "{[}",
    "*": "{*}",
    **{char: "\\" + char for char in "&%$#_{}"},
}
_GREEK = (  # noqa: SIM905
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi "
    "rho sigma tau upsilon phi chi psi omega"
).split()
for _name in _GREEK:
    _letter = unicodedata.lookup(
        f"GREEK SMALL LETTER {_name.replace('lambda', 'lamda')}"
    )
    _LATEX[_letter] = rf"\ensuremath{{\{_name}}}"
_LATEX |= {
    "Δ": r"\ensuremath{\Delta}",
    "≤": r"\ensuremath{\le}",
    "≥": r"\ensuremath{\ge}",
}
# Characters beyond ASCII, and combining accents, that pdfLaTeX can set without a package.
_LATEX_KNOWS = frozenset("ßæÆøØœŒłŁı£€§°±×µ\u2013\u2014\u2018\u2019\u201c\u201d")  # noqa: RUF001
_ACCENTS = frozenset(
    "\u0300\u0301\u0302\u0303\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
)
# Accented Latin letters from this code point on are unknown to pdfLaTeX.
_END_OF_LATIN = 0x17F
_MATH = {"-": "$-$", "<": "$<$", "inf": r"$\infty$"}
_NUMBER = re.compile(r"[-+]?([\d,]*\.?\d+(e[-+]?\d+)?|inf)")
# Numbers of a size in this range are written without an exponent.
_SMALLEST_PLAIN = 1e-3
_LARGEST_PLAIN = 1e6
# Estimates that share a format get an exponent beyond this many decimals, or this size.
_MOST_DECIMALS = 8
_LARGEST_SHARED = 1e9
# What separates the columns of a text table.
_GAP = "   "
# The least width of a text summary, as in statsmodels.
_WIDTH = 78
# A wider table than this is set in a box. That is scaled to the page if graphicx is loaded.
_LATEX_WIDTH = 70
_FIT_TO_PAGE = (
    r"\ifdim\wd2>\linewidth\ifdefined\resizebox",
    r"\sbox2{\resizebox{\linewidth}{!}{\usebox2}}\fi\fi",
    r"\makebox[\linewidth]{\usebox2}",
)


class FormattedNumber(str):
    """A formatted number, perhaps with stars, or a set of intervals. It is not escaped."""


def one_line(text: str) -> str:
    """Show line breaks and other control characters as their escapes."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def for_html(text: str) -> str:
    """Escape text for HTML, and wrap dollar signs so notebooks do not typeset them."""
    return html.escape(text).replace("$", "<span>$</span>")


def for_latex(text: str) -> str:
    """Escape text so that it compiles with any engine and no extra package."""
    if isinstance(text, FormattedNumber):
        return _latex_number(text)
    escaped = "".join(map(_latex_character, unicodedata.normalize("NFC", text)))
    # LaTeX would join two hyphens into a dash.
    return re.sub("-(?=-)", "-{}", escaped)


def _latex_number(text: str) -> str:
    """Return the LaTeX for a number. Its sign and stars take no width, so that digits align."""
    signed = text.rstrip("*")
    stars = text.removeprefix(signed)
    digits = signed.removeprefix("-")
    latex = re.sub("-|<|inf", lambda found: _MATH[found[0]], digits)
    if signed.startswith("-"):
        latex = r"\llap{$-$}" + latex
    if stars:
        latex += rf"\rlap{{$^{{{stars}}}$}}"
    return latex


def _latex_character(char: str) -> str:
    """Return the LaTeX for one character, with its code point as a fallback for pdfLaTeX."""
    if char.isascii() or char in _LATEX or char in _LATEX_KNOWS:
        return _LATEX.get(char, char)
    letter, *marks = list(unicodedata.normalize("NFD", char))
    is_accented_letter = letter.isalpha() and marks and _ACCENTS.issuperset(marks)
    if is_accented_letter and ord(char) < _END_OF_LATIN:
        return char
    # pdfLaTeX stops at a character it has no glyph for; Unicode engines do not.
    return rf"\ifdefined\Umathcode {char}\else{{[U+{ord(char):04X}]}}\fi{{}}"


def for_csv(text: str) -> str:
    """Prefix an apostrophe to text that a spreadsheet would run as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@"))
    is_number = isinstance(text, FormattedNumber) or _NUMBER.fullmatch(text)
    if is_formula and not is_number:
        return "'" + text
    return text


def _centred(text: str, width: int) -> str:
    """Centre text in a width. A number is centred on its digits, ignoring sign and stars."""
    if isinstance(text, FormattedNumber):
        stars = len(text) - len(text.rstrip("*"))
        signs = 1 if text.startswith("-") else 0
        # Pad the side of the digits that has fewer marks.
        left = " " * max(0, stars - signs)
        right = " " * max(0, signs - stars)
        text = left + text + right
    if len(text) > width:
        return text.strip().center(width)
    left_margin = (width - len(text)) // 2
    return (" " * left_margin + text).ljust(width)


_PADS: dict[str, Callable[[str, int], str]] = {
    "l": str.ljust,
    "c": _centred,
    "r": str.rjust,
}


def number(value: float) -> str:
    """Format with four decimals, or as 1.234e-05 if the size is outside [1e-3, 1e6)."""
    if value == 0:
        return "0"
    if np.isfinite(value) and not _SMALLEST_PLAIN <= abs(value) < _LARGEST_PLAIN:
        return f"{value:.3e}"
    return f"{value:.4f}"


def decimals_for(errors: Iterable[float], least: int) -> int:
    """Return the decimals that give each standard error two digits, and at least ``least``."""
    smallest = min((error for error in errors if 0 < error < np.inf), default=1.0)
    return max(least, 1 - math.floor(math.log10(smallest)))


def shared_format(errors: Floats, values: Floats) -> Callable[[float], str]:
    """Return one format for estimates and their standard errors.

    It has four decimals, more if an error needs them, or else an exponent.
    """
    decimals = decimals_for(errors, 4)
    largest = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    # The z keeps the minus sign off a value that rounds to zero.
    spec = f"z.{decimals}f"
    if decimals > _MOST_DECIMALS or largest >= _LARGEST_SHARED:
        spec = ".3e"

    def write(value: float) -> str:
        text = format(value, spec)
        # As a number, and not a name, infinity gets its symbol in LaTeX.
        return FormattedNumber(text) if np.isinf(value) else text

    return write


def figure(value: float) -> str:
    """Write a statistic with four significant digits."""
    return f"{value:.4g}"


class Table(SimpleTable):
    """A statsmodels ``SimpleTable`` of text cells, which escapes them in every format.

    ``aligns`` has "l", "c" or "r" for each column. ``rule_before`` is the body row that
    gets a horizontal rule above it, and ``bold`` applies to the LaTeX header.
    """

    _is_wide = False  # Pickles from earlier releases lack it.

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        aligns: str,
        header: Sequence[str] | None = None,
        title: str | None = None,
        rule_before: int | None = None,
        bold: bool = True,
    ) -> None:
        self._bold = bold
        self._rule_before = rule_before
        self._body = [[one_line(cell) for cell in row] for row in rows]
        self._header = None if header is None else [one_line(cell) for cell in header]
        self._aligns = aligns
        self._all_rows = list(self._body)
        if self._header is not None:
            self._all_rows.insert(0, self._header)
        self._is_wide = self.natural_width() > _LATEX_WIDTH
        title = None if title is None else one_line(title)
        super().__init__(self._body, self._header, title=title)

    def natural_width(self) -> int:
        """Return the least width of the text form."""
        return sum(self._widths()) + len(_GAP) * (len(self._aligns) - 1)

    def _widths(self) -> list[int]:
        """Return the length of the longest cell in each column."""
        return [max(map(len, column)) for column in zip(*self._all_rows, strict=True)]

    def _ruled(self, lines: Iterable[str], rule: str) -> list[str]:
        """Return the body's lines with ``rule`` inserted before row ``rule_before``, if any."""
        ruled = list(lines)
        if self._rule_before is not None:
            ruled.insert(self._rule_before, rule)
        return ruled

    def as_text(self, width: int = _WIDTH, **_: Any) -> str:
        """Return the table as plain text, padded to at least ``width`` characters."""
        width = max(width, self.natural_width())
        widths = self._widths()
        # Spare width goes in turn to the columns that are not aligned left.
        stretchy = [at for at, align in enumerate(self._aligns) if align != "l"]
        for extra in range(width - self.natural_width()):
            widths[stretchy[extra % len(stretchy)]] += 1

        def line(row: Sequence[str]) -> str:
            cells = zip(row, self._aligns, widths, strict=True)
            padded = (_PADS[align](cell, room) for cell, align, room in cells)
            return _GAP.join(padded).rstrip()

        lines = [self.title.center(width).rstrip()] if self.title else []
        lines.append("=" * width)
        if self._header is not None:
            lines += [line(self._header), "-" * width]
        lines += self._ruled(map(line, self._body), "-" * width)
        return "\n".join([*lines, "=" * width])

    def as_html(self, **_: Any) -> str:
        """Return the table as HTML."""

        def line(row: Sequence[str], heading: bool) -> str:
            cells = []
            for cell, code in zip(row, self._aligns, strict=True):
                tag = "th" if heading or code == "l" else "td"
                align = {"l": "left", "c": "center", "r": "right"}[code]
                style = f"text-align: {align}; padding: 0.1em 0.6em"
                cells.append(f'<{tag} style="{style}">{for_html(cell)}</{tag}>')
            return f"<tr>{''.join(cells)}</tr>"

        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{for_html(self.title)}</caption>")
        if self._header is not None:
            lines.append(line(self._header, True))
        rule = f'<tr><td colspan="{len(self._aligns)}" style="border-top: 1px solid"></td></tr>'
        lines += self._ruled((line(row, False) for row in self._body), rule)
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(
        self, center: bool = True, titled: bool = True, **_: Any
    ) -> str:
        """Return the table as LaTeX, with the rules of the booktabs package.

        A centred table that is wide is also fitted to the page. ``titled`` includes the title.
        """

        def line(row: Sequence[str], bold: bool = False) -> str:
            cells = [for_latex(cell) for cell in row]
            if bold:
                cells = [rf"\textbf{{{cell}}}" for cell in cells]
            # A leading bracket would be read as an argument of the rule above.
            prefix = "{}" if cells[0].startswith("(") else ""
            return prefix + " & ".join(cells) + r" \\"

        lines = [rf"\begin{{tabular}}{{{self._aligns}}}"]
        if self.title and titled:
            title = rf"\textbf{{{for_latex(self.title)}}}"
            lines.append(rf"\multicolumn{{{len(self._aligns)}}}{{c}}{{{title}}} \\")
        lines.append(r"\toprule")
        if self._header is not None:
            lines += [line(self._header, bold=self._bold), r"\midrule"]
        lines += self._ruled(map(line, self._body), r"\midrule")
        lines += [r"\bottomrule", r"\end{tabular}"]
        if center and self._is_wide:
            lines[-1] += "}"  # It closes the box.
            lines = [r"\sbox2{\footnotesize", *lines, *_FIT_TO_PAGE]
        if center:
            lines = [r"\begin{center}", *lines, r"\end{center}"]
        return "\n".join(lines)

    def as_csv(self, **_: Any) -> str:
        """Return the table as CSV."""
        if self.title:
            return _csv([[self.title], *self._all_rows])
        return _csv(self._all_rows)

    def _repr_latex_(self, center: bool = True, **_: Any) -> str:
        return self.as_latex_tabular(center)


def _csv(rows: Sequence[Sequence[str]]) -> str:
    """Return rows of text as CSV that a spreadsheet will not run, with no final newline."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(for_csv, row) for row in rows)
    return buffer.getvalue().rstrip("\n")


def head_table(
    title: str, left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]]
) -> Table:
    """Lay out labelled values in two columns, as statsmodels does above a summary."""
    pairs = zip_longest(left, right, fillvalue=("", ""))
    rows = [[*on_left, *on_right] for on_left, on_right in pairs]
    return Table(rows, "lrlr", title=title)


class Report(Summary):
    """Tables with numbered notes below them, as text, HTML, LaTeX or CSV.

    A ``caption`` or a ``label`` makes the LaTeX a floating table.
    """

    # Pickles from before these were added lack them.
    caption: str | None = None
    label: str | None = None

    def __init__(
        self, tables: Sequence[Table], notes: Sequence[str], numbered: bool = True
    ) -> None:
        super().__init__()
        self.tables = list(tables)
        lines = list(map(one_line, notes))
        if numbered:
            lines = ["Notes:", *(f"[{at}] {line}" for at, line in enumerate(lines, 1))]
        self.extra_txt = "\n".join(lines) if notes else ""

    def captioned(self, caption: str | None, label: str | None) -> "Report":
        """Give the first table a caption, and a key for LaTeX's references."""
        if caption:
            caption = one_line(caption)
        self.caption = caption
        self.tables[0].title = caption
        self.label = label
        return self

    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return the summary as plain text."""
        width = max(_WIDTH, *(table.natural_width() for table in self.tables))
        texts = [table.as_text(width=width) for table in self.tables]
        # Neighbouring tables share a rule, so all but the last lose their final line.
        for at in range(len(texts) - 1):
            texts[at], _, _ = texts[at].rpartition("\n")
        tables = "\n".join(texts)
        wrapper = textwrap.TextWrapper(
            width,
            subsequent_indent="    ",
            break_long_words=False,
            break_on_hyphens=False,
        )
        notes = "\n".join(map(wrapper.fill, self._notes()))
        return f"{tables}\n\n{notes}".rstrip()

    def as_html(self) -> str:
        """Return the summary as an HTML fragment."""
        notes = "<br/>\n".join(map(for_html, self._notes()))
        parts = [*(table.as_html() for table in self.tables), f"<p>{notes}</p>"]
        return "\n".join(parts).encode("ascii", "xmlcharrefreplace").decode()

    def as_latex(self) -> str:
        """Return the summary as LaTeX; it needs booktabs, and graphicx to fit the page."""
        is_floating = bool(self.caption or self.label)
        parts = [
            table.as_latex_tabular(titled=not is_floating) for table in self.tables
        ]
        notes = "\\\\\n".join(map(for_latex, self._notes()))
        if notes:
            parts.append(rf"{{\footnotesize\noindent {notes}\par}}")
        if is_floating:
            head = [
                r"\begin{table}[htbp]",
                rf"\caption{{{for_latex(self.caption or '')}}}",
            ]
            if self.label:
                head.append(rf"\label{{{self.label}}}")
            parts = [*head, *parts, r"\end{table}"]
        return "\n".join(parts)

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        parts = [table.as_csv() for table in self.tables]
        parts.append(_csv([[note] for note in self._notes()]))
        return "\n".join(parts)
