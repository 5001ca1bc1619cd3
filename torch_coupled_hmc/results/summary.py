"""The table that sums up a run, as text and as HTML."""

import html
import math
import textwrap
from statistics import NormalDist
from typing import NamedTuple

from torch import Tensor

from ..estimation.collection import Estimates
from ..estimation.estimator import standard_error
from ..potentials.layout import Layout
from ..transitions.jumps import Jump
from .marginals import checked_levels

# These choices of presentation are all arbitrary.
_LEVELS = (0.05, 0.5, 0.95)  # of the quantiles in the table
_MAX_SITES = 40
_ROWS_PER_TRAILING_ROW = 4  # of the rows shown of a large site, one in four is from its end
_SMALLEST_MODE = 2e-3  # a mode with less mass is not listed
_LINE_WIDTH = 100
# A number that needs fewer or more decimals than these is given in scientific notation.
_MIN_DECIMALS = -3
_MAX_DECIMALS = 8
_MAX_SCIENTIFIC_DECIMALS = 15


class Moments(NamedTuple):
    """The estimates that the table shows for each coordinate of h. Each field is ``[p]``."""

    mean: Tensor
    stderr: Tensor
    variance: Tensor
    effective_sample_size: Tensor


class Summary(str):
    """A table as a string, to print. A notebook shows it as HTML."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(
    estimates: Estimates,
    layout: Layout,
    moments: Moments,
    doubts: list[str],
    notes: list[str],
    limit: int | None,
) -> Summary:
    """Return the summary: first the doubts, then the table, and then the notes.

    `limit` is the most rows for a site.
    """
    return as_summary(doubts, _table(estimates, layout, moments, limit), notes)


def as_summary(doubts: list[str], rows: list[list[str]], notes: list[str]) -> Summary:
    """Return a table whose first row is its header, between the doubts and the notes."""
    warnings = [f"Warning: {doubt}" for doubt in doubts]
    summary = Summary(_as_text(warnings, rows, notes))
    vars(summary).update(_html=_as_html(warnings, rows, notes))
    return summary


def notes_on_modes(jump: Jump | None, masses: Tensor | None) -> list[str]:
    """Return lines about label switching and about the modes.

    `masses` ``[R, M]`` are each pair's estimates of the modes' masses.
    """
    if jump is None:
        return []
    notes = []
    if jump.relabelling is not None:
        count = jump.relabelling.num_labels
        sites = ", ".join(jump.exchangeable)
        orders = jump.relabelling.num_orders
        signs = "" if jump.relabelling.is_odd is None else " and change sign"
        notes.append(
            f"Label switching: the {count} labels of {sites} can be exchanged{signs}, which gives "
            f"{orders:,} modes of mass {1 / orders:.3g} each. The means average over them, and so "
            "are alike for every label."
        )
    if masses is None:
        return notes
    modes = zip(masses.mean(0).tolist(), standard_error(masses).tolist(), jump.places)
    listed = [(mass, error, place) for mass, error, place in modes if mass >= _SMALLEST_MODE]
    if len(listed) > 1:
        qualifier = "" if jump.relabelling is None else ", labels aside"
        notes.append(f"The posterior has {len(listed)} modes{qualifier}:")
        for mass, error, place in sorted(listed, reverse=True):
            notes.append(f"  mass {rounded(mass, error)} +- {rounded(error, error)} near {place}")
    return notes


def shown_rows(layout: Layout, limit: int | None, max_sites: float = _MAX_SITES) -> list[int | str]:
    """Return the coordinates to list, with a line of text in place of each omitted stretch.

    `limit` is the most rows for a site. If it is None, every site is listed in full.
    """
    shown: list[int | str] = []
    start = 0
    for site, size in enumerate(layout.sizes):
        if limit is not None and site == max_sites:
            return [*shown, f"... {len(layout.sizes) - site} more sites"]
        indices = range(start, start + size)
        if limit is None or size <= limit:
            shown += indices
        else:
            num_trailing = max(1, limit // _ROWS_PER_TRAILING_ROW)
            shown += indices[: limit - num_trailing]
            shown.append(f"... {size - limit} more")
            shown += indices[-num_trailing:]
        start += size
    return shown


def _table(
    estimates: Estimates, layout: Layout, moments: Moments, limit: int | None
) -> list[list[str]]:
    """Return the cells of the table, row by row, beginning with the header."""
    header = ["", "mean", "stderr", "95% interval of mean", "sd"]
    if estimates.measure is not None:
        header += [f"{level:.0%}" for level in _LEVELS]
    header.append("ess")
    blank_cells = [""] * (len(header) - 1)
    rows = [header]
    for shown in shown_rows(layout, limit):
        if isinstance(shown, str):
            rows.append([shown, *blank_cells])
        else:
            rows.append([layout.label(shown), *_cells(estimates, moments, shown)])
    return rows


def _cells(estimates: Estimates, moments: Moments, index: int) -> list[str]:
    """Return the formatted numbers in the row of one coordinate."""
    mean = float(moments.mean[index])
    stderr = float(moments.stderr[index])
    variance = float(moments.variance[index])
    ess = float(moments.effective_sample_size[index])

    num_pairs = len(estimates.meeting_times)
    margin = student_quantile(num_pairs - 1) * stderr
    interval = f"[{rounded(mean - margin, stderr)}, {rounded(mean + margin, stderr)}]"
    cells = [rounded(mean, stderr), rounded(stderr, stderr), interval]

    standard_deviation = math.sqrt(variance) if variance >= 0 else math.nan
    resolution = standard_deviation / 10  # shows the standard deviation to three digits
    cells.append(rounded(standard_deviation, resolution))
    measure = estimates.measure
    if measure is not None:
        levels = checked_levels(_LEVELS, measure.weights.device)
        quantiles = measure.quantiles(measure.h_values[:, index], levels).tolist()
        cells += [rounded(quantile, resolution) for quantile in quantiles]
    cells.append(f"{ess:.0f}" if math.isfinite(ess) else "-")
    return cells


def student_quantile(degrees: int) -> float:
    """Return the 97.5% point of Student's t distribution, or NaN for no degrees of freedom.

    It has closed forms up to two degrees of freedom. For more, this uses Fisher's series.
    """
    if degrees < 1:
        return math.nan
    if degrees == 1:
        return math.tan(0.475 * math.pi)
    if degrees == 2:
        return 0.95 / math.sqrt(0.04875)
    z = NormalDist().inv_cdf(0.975)
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return z + sum(term / degrees**power for power, term in enumerate(terms, 1))


def rounded(value: float, error: float) -> str:
    """Return `value` as text, rounded to the second significant digit of `error`."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(error))
    if _MIN_DECIMALS <= decimals <= _MAX_DECIMALS:
        return f"{value:.{max(decimals, 0)}f}"
    exponent = math.floor(math.log10(max(abs(value), error)))
    scientific_decimals = min(decimals + exponent, _MAX_SCIENTIFIC_DECIMALS)
    return f"{value:.{scientific_decimals}e}"


def _wrapped(note: str) -> str:
    return textwrap.fill(note, _LINE_WIDTH, subsequent_indent="  ")


def _as_text(warnings: list[str], rows: list[list[str]], notes: list[str]) -> str:
    lines = []
    for warning in warnings:
        lines += [_wrapped(warning), ""]
    label_width, *cell_widths = [max(map(len, column)) for column in zip(*rows)]
    for label, *cells in rows:
        aligned = [cell.rjust(width) for cell, width in zip(cells, cell_widths)]
        line = "  ".join([label.ljust(label_width), *aligned])
        lines.append(line.rstrip())
    lines.append("")
    lines += [_wrapped(note) for note in notes]
    return "\n".join(lines)


def _as_html(warnings: list[str], rows: list[list[str]], notes: list[str]) -> str:
    def tagged(tag: str, items: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(item)}</{tag}>" for item in items)

    header, *body_rows = rows
    leading = "".join(f"<p><strong>{html.escape(warning)}</strong></p>" for warning in warnings)
    head = f"<thead><tr>{tagged('th', header)}</tr></thead>"
    body = ""
    for label, *cells in body_rows:
        body += f"<tr>{tagged('th', [label])}{tagged('td', cells)}</tr>"
    return f"{leading}<table>{head}<tbody>{body}</tbody></table>{tagged('p', notes)}"
