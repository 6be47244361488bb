"""Which column is which: as the user says, or by name where that is safe."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from edgetune.trends import names
from edgetune.trends.clocks import time_unit_of
from edgetune.trends.dates import stamp_of
from edgetune.trends.layout import Layout
from edgetune.trends.numerals import number
from edgetune.trends.selection import Column, DecimalMark, Selection, TrendError, listed

WORDS = {"op": "the controller's output", "pv": "the PV", "sp": "the setpoint", "time": "the time"}


@dataclass(frozen=True)
class Timing:
    time: Column
    date: Column | None = None

    @property
    def label(self) -> str:
        return f"{self.date.label} and {self.time.label}" if self.date else self.time.label


@dataclass(frozen=True)
class Roles:
    op: Column
    pv: Column
    sp: Column | None
    guessed: bool  # from names that could mean either side, so the values must bear it out


def find(columns: Sequence[Column], wanted: str, option: str) -> Column:
    """By name, then by number, then by ever looser likeness of name."""
    typed = names.folded(wanted)
    for matches in (
        lambda column: column.name == wanted and not wanted.isdecimal(),
        lambda column: str(column.number) == typed,
        lambda column: names.folded(column.name) == typed,
        lambda column: names.folded(names.without_unit(column.name)) == typed,
        lambda column: typed in map(names.folded, column.aliases),
        lambda column: names.words_of(column.name) == names.words_of(wanted) != [],
    ):
        found = list(filter(matches, columns))
        if len(found) == 1:
            return found[0]
        if found:
            raise ask(f'Several columns are called "{wanted}".', option, found)
    raise ask(f'There is no column "{wanted}".', option, columns)


def ask(cause: str, option: str, columns: Sequence[Column], also: str = "") -> TrendError:
    offered = [f"{c.number} {c}" if c.name else f"{c.number} ({c.example})" for c in columns]
    unique = len({column.name for column in columns}) == len(columns)
    choices = [column.name if unique and column.name else str(column.number) for column in columns]
    advice = f"Choose {WORDS[option]} with --{option}{also}, by name or number: {listed(offered)}."
    return TrendError(f"{cause} {advice}", option, choices)


def timing(layout: Layout, selection: Selection) -> Timing | None:
    """None where the user gives a sample time instead."""
    if selection.sample_time is not None:
        return None
    if selection.time is not None:
        return with_date(layout, find(layout.columns, selection.time, "time"))
    stamps = [column for column in layout.columns if _holds_time_of_day(layout, column)]
    counts = [c for c in layout.columns if _is_called_time(c) and _is_monotonic(layout, c)]
    stamps.sort(key=lambda column: not names.mentions("utc", column.name))
    if stamps and not (counts and _distinct(layout, counts[0]) > _distinct(layout, stamps[0])):
        return with_date(layout, stamps[0])
    if counts:
        return Timing(
            max(counts, key=lambda c: (time_unit_of(c) is not None, _distinct(layout, c)))
        )
    also = " (or give --sample-time if there is none)"
    cause = "No column is plainly the time."
    for column in layout.columns:
        if column.kind == "text" and names.is_called(names.TIME, column.name):
            cause = f'"{column.example}" in {column} is not a time that can be read.'
    raise ask(cause, "time", layout.columns, also)


def with_date(layout: Layout, column: Column) -> Timing:
    """Date and time may each have a column, and naming either names both."""
    if column.kind != "time":
        return Timing(column)
    near = sorted(layout.columns, key=lambda other: abs(other.number - column.number + 0.1))
    dates = [c for c in near if c.kind == "time" and not _holds_time_of_day(layout, c)]
    times = [c for c in near if _holds_time_of_day(layout, c) and not _holds_date(c)]
    if dates and times and column in (dates[0], times[0]):
        return Timing(times[0], dates[0])
    return Timing(column)


def own_timing(layout: Layout, main: Timing, column: Column) -> Timing:
    """Some exports give each tag its own time column, to the left of its values."""
    alike = [c for c in layout.columns if _is_time_like(layout, c, main.time)]
    spacings = {later.number - earlier.number for earlier, later in pairwise(alike)}
    before = [c for c in alike if c.number < column.number]
    repeating = len(spacings) == 1 and min(spacings) > 1 and len(before) > 0
    if repeating and column.number - before[-1].number < min(spacings):
        valued = any(c.kind == "number" for c in layout.columns[alike[-1].number :])
        return with_date(layout, before[-1]) if valued else main
    return main


def _is_time_like(layout: Layout, column: Column, time: Column) -> bool:
    if time.kind == "time":
        return _holds_time_of_day(layout, column) and _holds_date(column) == _holds_date(time)
    same_word = names.words_of(time.name)[:1] == names.words_of(column.name)[:1]
    named = _is_called_time(column) and (same_word or names.mentions("time", column.name))
    return column == time or (named and _is_monotonic(layout, column))


def _holds_time_of_day(layout: Layout, column: Column) -> bool:
    if column.kind != "time":
        return False
    stamps = (stamp_of(cells[column.index]) for cells in layout.body)
    return any(stamp and stamp.seconds for stamp in stamps)


def _holds_date(column: Column) -> bool:
    stamp = stamp_of(column.example)
    return bool(stamp and stamp.date)


def _is_called_time(column: Column) -> bool:
    called = any(names.mentions(names.TIME, name) for name in (column.name, *column.aliases))
    return column.kind == "number" and (called or (column.number == 1 and _in_time_units(column)))


def _in_time_units(column: Column) -> bool:
    return bool(column.unit) and time_unit_of(column) is not None


def _distinct(layout: Layout, column: Column) -> int:
    return len({cells[column.index] for cells in layout.body})


def _is_monotonic(layout: Layout, column: Column) -> bool:
    mark: DecimalMark = "comma" if "," in column.example else "point"
    values = [number(cells[column.index], mark) for cells in layout.body]
    up = sum(later > earlier for earlier, later in pairwise(values))
    down = sum(later < earlier for earlier, later in pairwise(values))
    return max(up, down) > 4 * min(up, down)


def is_incidental(column: Column) -> bool:
    """A counter, a quality code or a time: numbers, but no signal."""
    if names.is_called(names.QUALITY, column.name):
        return True
    indexed = column.name != "" or column.number == 1
    return (indexed and names.is_called(names.INDEX, column.name)) or (
        names.is_called(names.TIME, column.name) and column.name != "T"
    )


def tag_and_value(layout: Layout, selection: Selection) -> tuple[Column, Column] | None:
    """The two columns of a file with one row per tag and time, if this is one."""
    columns = layout.columns
    if {selection.op, selection.pv} <= {column.name for column in columns}:
        return None
    tags = [c for c in columns if c.kind != "time" and names.is_called(names.TAG, c.name)]
    numbers = [c for c in columns if c.kind == "number" and c not in tags and not is_incidental(c)]
    if selection.time is not None and selection.sample_time is None:
        numbers = [c for c in numbers if c != find(columns, selection.time, "time")]
    numbers = [c for c in numbers if not _is_called_time(c)]
    values = [c for c in numbers if names.is_called(names.VALUE, c.name)]
    texts = [c for c in columns if c.kind == "text" and not is_incidental(c)]
    if not columns[0].name and columns[0].kind == "text":
        texts.insert(0, columns[0])
    if tags and len(values) == 1 and not any(_is_role(c) for c in numbers):
        return max(tags, key=lambda c: _distinct(layout, c)), values[0]
    if (tags or texts) and len(numbers) == 1 and not _is_role(numbers[0]):
        return max(tags or texts, key=lambda c: _distinct(layout, c)), numbers[0]
    return None


def _is_role(column: Column) -> bool:
    return any(_stem(pattern, column) is not None for pattern in names.SURE.values())


def quality_of(layout: Layout, column: Column) -> Column | None:
    """The column that says whether this one's values are good."""
    for other in layout.columns[column.number :]:
        if names.is_called(names.QUALITY, other.name):
            return other
        if other.kind == "number":
            break
    return None


def roles(columns: Sequence[Column], signals: Sequence[Column], selection: Selection) -> Roles:
    """`signals` are those of the columns that may be taken without being asked for."""
    given = {"op": selection.op, "pv": selection.pv, "sp": selection.sp}
    found = {role: find(columns, name, role) for role, name in given.items() if name is not None}
    if len(set(found.values())) < len(found):
        raise ask("One column is given for two signals.", "pv", signals)
    for role in ("pv", "op", "sp"):
        free = [column for column in signals if column not in found.values()]
        if role not in found and (column := _by_name(role, free, found)):
            found[role] = column
    free = [column for column in signals if column not in found.values()]
    guessed = {role: _guess(role, free, found) for role in ("op", "pv") if role not in found}
    for role, column in guessed.items():
        if column is None or len(set(guessed.values())) < len(guessed):
            both = " and the PV with --pv" if role == "op" and "pv" in guessed else ""
            raise ask(_why_not(role, free, columns), role, free or columns, both)
        found[role] = column
    plain = {found["op"].name.lower(), found["pv"].name.lower()} == {"u", "y"}
    return Roles(found["op"], found["pv"], found.get("sp"), len(guessed) == 2 and not plain)


def _stem(pattern: str, column: Column) -> str | None:
    stems = (names.stem_before(pattern, name) for name in (column.name, *column.aliases))
    return next((stem for stem in stems if stem is not None), None)


def of_different_loops(chosen: Roles) -> bool:
    loops = {_loop_of(chosen.op), _loop_of(chosen.pv)}
    return len(loops) == 2 and all(loop and any(map(str.isdecimal, loop)) for loop in loops)


def _loop_of(column: Column) -> str | None:
    stems = (_stem(each, column) for each in (*names.SURE.values(), *names.LIKELY.values()))
    return next((stem for stem in stems if stem is not None), None)


def _by_name(role: str, free: list[Column], found: dict[str, Column]) -> Column | None:
    """The column of this role, in the same loop as those already found."""
    stems = {c: stem for c in free if (stem := _stem(names.SURE[role], c)) is not None}
    loops = {_loop_of(column) for column in found.values()} - {None}
    if loops and role != "sp" and not loops & set(stems.values()):
        likely = ((c, _stem(names.LIKELY[role], c)) for c in free)
        stems = {c: stem for c, stem in likely if stem is not None and stem in loops} or stems
    kin = [column for column, stem in stems.items() if stem in (loops or {""})]
    if role == "sp" and loops - {""}:
        return kin[0] if len(kin) == 1 else None
    matches = kin or list(stems)
    if len(matches) > 1 and role != "sp":
        raise ask(f"Several columns may be {WORDS[role]}.", role, matches)
    return matches[0] if len(matches) == 1 else None


def _guess(role: str, free: list[Column], found: dict[str, Column]) -> Column | None:
    other_known = ("pv" if role == "op" else "op") in found
    if other_known and len(free) == 1:
        return free[0]
    matches = [c for c in free if names.mentions(names.SURE[role], c.name)]
    matches = matches or [c for c in free if _stem(names.LIKELY[role], c) is not None]
    # With an "input" about, "output" may be the process's and not the controller's.
    contested = not other_known and any(names.mentions("input|in", c.name) for c in free)
    return matches[0] if len(matches) == 1 and not contested else None


def _why_not(role: str, free: list[Column], columns: Sequence[Column]) -> str:
    for column in columns:
        if column.kind != "number" and _stem(names.SURE[role], column) is not None:
            return f"{column} holds no numbers."
    if not any(column.name for column in free):
        return "The columns have no names." if free else f"No column is left for {WORDS[role]}."
    for column in free:
        if names.mentions("output|out|cv|input", column.name):
            return f"{column} is ambiguous: it may be the controller's output or the PV."
    return f"No column is plainly {WORDS[role]}."
