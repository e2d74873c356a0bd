"""Tables as CSV that a spreadsheet neither misreads nor runs."""

import csv
import io
import itertools
import re
from collections.abc import Sequence

from weakiv._report.cells import FIGURE, Table
from weakiv._report.text import Rich

_COUNT = re.compile(r"[0-9]{1,3}(,[0-9]{3})+")
_NEGATIVE = re.compile(r"-[0-9.]+(e[-+][0-9]+)?\**")


def as_csv(tables: Sequence[Table], notes: Sequence[str]) -> str:
    """Return the tables with a blank row after each, and then the notes."""
    rows = [row for table in tables for row in [*_rows(table), []]]
    rows += [[note] for note in notes]
    out = io.StringIO()
    csv.writer(out).writerows(map(_inert, row) for row in rows)
    return out.getvalue()


def _rows(table: Table) -> list[list[str]]:
    """Return the cells with bare numbers, as (0.03) would be read as negative."""
    rows = [[table.title]] if table.title else []
    if table.groups:
        rows.append(list(table.groups))
    if table.header:
        rows.append([Rich.of(x).text for x in table.header])
    for label, *cells in itertools.chain(*table.sections):
        has_errors = any(isinstance(x, str) and _is_error(x) for x in cells)
        label = Rich.of(label).text or "(std err)" * has_errors
        rows.append([label, *map(_bare, cells)])
    return rows


def _is_error(cell: str) -> bool:
    return cell.startswith("(") and FIGURE.fullmatch(cell) is not None


def _bare(cell: str | Rich) -> str:
    if isinstance(cell, Rich):  # which a user's own text is, so that it stays as it is
        return cell.bare or cell.text
    if _is_error(cell):
        return cell.strip("()")
    return cell.replace(",", "") if _COUNT.fullmatch(cell) else cell


def _inert(cell: str) -> str:
    if cell.lstrip().startswith(("=", "+", "-", "@")) and not _NEGATIVE.fullmatch(cell):
        return f"'{cell}"
    return cell
