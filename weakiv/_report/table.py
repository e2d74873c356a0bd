"""Tables with their notes, in each format."""

import os
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path

from weakiv import _checks
from weakiv._report import latex, spreadsheet
from weakiv._report.cells import Table
from weakiv._report.text import Rich, without_mathjax

# In place of a second caption, which would take a new number and a line in the list of tables.
_CONTINUED = r"{\centering\tablename~\thetable{} (continued)\par}"


class Summary:
    """Tables with notes, which print as text and show as HTML in a notebook.

    ``summary()`` methods return these. Users' names are escaped in every format.
    """

    def __init__(self, tables: Sequence[Table], notes: Sequence[str] = ()) -> None:
        self._tables, self._notes = tuple(tables), tuple(notes)

    def as_text(self) -> str:
        """Return plain text."""
        bodies = [table.lines() for table in self._tables]
        lines = [line for body in bodies for section in body for line in section]
        width = max(map(len, [*lines, *(table.title for table in self._tables)]))
        out = []
        for table, body in zip(self._tables, bodies, strict=True):
            if table.title:
                out.append(table.title)
            for i, section in enumerate(body):
                out += [("-" if i else "=") * width, *section]
            out.append("")
        out += [textwrap.fill(note, max(width, 80)) for note in self._notes]
        return "\n".join(out).rstrip()

    def as_html(self) -> str:
        """Return HTML."""
        notes = [f"<p><small>{Rich.of(note).html}</small></p>" for note in self._notes]
        return without_mathjax("\n".join([*(t.html() for t in self._tables), *notes]))

    def as_latex(
        self,
        caption: str | None = None,
        label: str | None = None,
        *,
        width: float = 360,
        height: float = 540,
    ) -> str:
        r"""Return LaTeX, which needs only the ``booktabs`` package.

        Numbers line up on the decimal point. Greek letters and common signs become maths, so
        they compile under pdflatex. Other scripts are left as they are, for XeLaTeX.

        Parameters
        ----------
        caption : str, optional
            Plain text. With it the table is a float.
        label : str, optional
            The key for ``\ref``. It needs a caption.
        width : float, default 360
            The width of the document's text in points. The default is that of an 11 pt article;
            with margins of an inch it is 469. To fit, the type is made smaller and long cells
            fold. If that is not enough, the columns go on in a second panel.
        height : float, default 540
            The height of the text in points, which with margins of an inch is 650. A taller table
            goes on over further pages, and repeats the columns' heads on each.

        Returns
        -------
        str
        """
        size = _checks.positive("width", width), _checks.positive("height", height)
        pages = latex.pages(self._tables, self._notes, *size, str(caption or ""))
        if caption is None:
            if label is not None:
                raise ValueError(
                    "label needs a caption, which gives the table its number."
                )
            return "\n\\newpage\n".join(
                f"\\begin{{center}}\n{x}\n\\end{{center}}" for x in pages
            )
        if not isinstance(caption, str):
            raise TypeError(f"caption must be text, not {type(caption).__name__}.")
        head = f"\\caption{{{Rich.of(caption).latex}}}"
        if label is not None:
            if not isinstance(label, str) or not re.fullmatch(
                r"[\w:.+/ -]+", label, re.ASCII
            ):
                raise ValueError(
                    "label must be letters, digits and any of _:.+/-, as in 'tab:main', "
                    f"not {label!r}."
                )
            head += f"\\label{{{label}}}"
        heads = [head] + [_CONTINUED] * (len(pages) - 1)
        place = "htbp" if len(pages) == 1 else "p"
        return "\n".join(
            f"\\begin{{table}}[{place}]\n{own}\\smallskip\n{body}\n\\end{{table}}"
            for own, body in zip(heads, pages, strict=True)
        )

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Write the cells, as they print, for a spreadsheet.

        Text that starts with ``=``, ``+``, ``-`` or ``@`` gets an apostrophe, so it is not run as
        a formula. Numbers lose their parentheses, which would make them negative.

        Parameters
        ----------
        path : str or path, optional
            The file, which is written as UTF-8 with the mark that Excel needs.

        Returns
        -------
        str or None
            The text, if there is no path.
        """
        written = spreadsheet.as_csv(self._tables, self._notes)
        if path is None:
            return written
        Path(path).write_text(written, encoding="utf-8-sig", newline="")
        return None

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
