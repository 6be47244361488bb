"""The cells of a few columns, gathered in one pass over the file."""

import re
from array import array
from collections.abc import Collection
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from edgetune.control.signals import Mask
from edgetune.trends.grids import Grid, tidy
from edgetune.trends.layout import Layout
from edgetune.trends.numerals import RUN, Cells
from edgetune.trends.selection import MOST_ROWS, Column, Progress, Remarks, TrendError
from edgetune.trends.timeline import Rows

_FOOTER_ROWS = 12
_SUMMARY = re.compile(r"(total|sum|mean|average|avg|min|max|count|std|end)[a-z ]*:?", re.I)


@dataclass(frozen=True, eq=False)
class Table:
    lines: Rows
    cells: dict[Column, Cells]
    misshapen: Mask  # rows whose cells are not under their names, and are left blank here


def gather(
    grid: Grid, layout: Layout, wanted: Collection[Column], progress: Progress, remarks: Remarks
) -> Table:
    columns = list(dict.fromkeys([layout.columns[0], *wanted]))
    pick = itemgetter(0, *(column.index for column in columns))
    width, header = len(layout.columns), layout.header
    lines, misshapen = array("q"), []
    runs: list[list[Cells]] = []
    run: list[tuple[str, ...]] = []
    for line, row in grid.rows(progress):
        if line < layout.first_line or not (row and (row[0].strip() or "".join(row).strip())):
            continue
        if header and row[-1] == header[-1] and list(map(tidy, row)) == header:
            remarks.drop("the header again", 1)
            continue
        cells = row if len(row) == width and not layout.joins else layout.cells(row)
        if cells is None:
            misshapen.append(len(lines))
        lines.append(line)
        run.append(pick(cells or [""] * width))
        if len(run) == RUN:
            runs.append(_packed(run))
            run = []
            _check_length(len(lines))
    _check_length(len(lines))
    runs += [_packed(run)] if run else []
    whole = {c: np.concatenate([each[at] for each in runs]) for at, c in enumerate(columns)}
    kept = _before_summary(whole[columns[0]], columns[0])
    remarks.drop("a footer", len(lines) - kept)
    mask = np.zeros(len(lines), bool)
    mask[misshapen] = True
    cut = {column: whole[column][:kept] for column in wanted}
    return Table(np.array(lines[:kept], np.intp), cut, mask[:kept])


def _packed(run: list[tuple[str, ...]]) -> list[Cells]:
    columns = list(zip(*run, strict=True))[1:]
    return [np.array(list(map(str.strip, cells)), np.dtypes.StringDType()) for cells in columns]


def _check_length(rows: int) -> None:
    if rows > MOST_ROWS:
        raise TrendError(
            f"The file has more than the limit of {MOST_ROWS:,} rows. Export a shorter stretch."
        )


def _before_summary(firsts: Cells, column: Column) -> int:
    """The count of rows above a footer of totals, whose numbers would pass for samples."""
    last = range(max(len(firsts) - _FOOTER_ROWS, 1), len(firsts)) if column.kind != "text" else ()
    return next((row for row in last if _SUMMARY.fullmatch(firsts[row])), len(firsts))
