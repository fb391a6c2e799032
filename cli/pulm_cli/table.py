"""Plain columns, which stay whole in a pipe and never read a user's text as markup."""

import shutil
import sys
import textwrap
from collections.abc import Sequence

NARROWEST = 24


def print_table(rows: Sequence[Sequence[object]]) -> None:
    """Print rows in aligned columns.

    On a terminal the last column wraps between words, or moves below the others if room is short.
    """
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    columns = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    for *cells, last in rows:
        lead = "".join(f"{cell!s:<{width}}  " for cell, width in zip(cells, widths, strict=False))
        if len(lead) + NARROWEST > columns < len(lead) + widths[-1]:
            print(lead.rstrip())
            lead = " " * 8
        lines = textwrap.wrap(
            str(last), max(1, columns - len(lead)), break_long_words=False, break_on_hyphens=False
        )
        print((lead + f"\n{' ' * len(lead)}".join(lines)).rstrip())
