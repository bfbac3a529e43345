"""Read the headings of a response table: which column is the gain, and the units of each column."""

import math
import re
from dataclasses import dataclass

from streampsd.core.errors import InputError

# Any character but a letter ends a unit, so that `gain_db` counts.
_WORD = "(?<![A-Za-z])({})(?![A-Za-z])"
_DECIBELS = re.compile(
    _WORD.format("(?i:dB(?:V|FS|SPL|m|u|re?)?|decibels?)") + "|(?<=[a-z])[dD]B|20 ?log"
)
_FREQUENCY_UNIT = re.compile(_WORD.format("(?i:[kmg]?hz|rad/s(?:ec)?|rpm|cpm)") + "|(kHz|MHz)")
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "rpm": 1 / 60, "cpm": 1 / 60}
# A reference, such as "re 1 kHz" or "at 94 dB SPL", has a unit that is not its column's.
REFERENCE = re.compile(
    r"(?i)(?<![a-z])(?:(?:re[fl]?|(?:relative|normali[sz]ed|referred) to|at|@)[.:= _]*[-+]?\d[\d.]*"
    r"|re[.: _])[ _]*[^\s_,;|()\[\]]*(?: SPL)?"
)
_QUANTITY = re.compile(r"(?i)\d[\d.]* *(?:dB|[kmg]?hz)[a-z]*")
_FREQUENCY = re.compile(r"(?i)\W*(?:fre[qk]|fr\u00e9q|(?:f|[kmg]?hz|omega|period)(?![a-z]))")
_GAIN = re.compile(r"(?i)gain|amp|mag|sens|level|resp|abs|spl|db")
_NOT_A_GAIN = re.compile(
    r"(?i)phase|angle|(?<![a-z])(?:deg|real|imag|re$|im$)|uncert|atten|loss|%|percent"
)
# Such a column is the gain only if no other heading names one.
_SELDOM_THE_GAIN = re.compile(r"(?i)err|std|dev|toler|input|noise|coher")
_SEPARATOR = r"(?![^(\[]*[)\]])"  # It must not be inside brackets.
_UNIT_WORD = re.compile(r"(?i)[(\[/].*|in|[kmg]?hz|db\w*|deg\w*|rad|spl|%|[a-z]{1,6}/\S+")


@dataclass(frozen=True)
class Columns:
    """How to read a response table, whose first column is the frequency."""

    hertz: float
    """The size of the frequency's unit, in Hz."""
    gain: int
    """The index of the gain's column."""
    decibels: bool


def read_columns(header: list[str], width: int, negative: bool) -> Columns:
    """Read the `header` lines above a table of `width` columns. Raises InputError if unclear.

    `negative` says that the second column has a negative value, so is not an amplitude.
    """
    lines = [REFERENCE.sub("", line).lstrip("#%*/ ").rstrip() for line in header]
    headings, titles = _headings(lines, width)
    frequency, *others = headings or ["", ""]
    if re.search("(?i)period", frequency):
        raise InputError("the table is against period, and must be against frequency")
    if not _FREQUENCY.match(frequency) and any(map(_FREQUENCY.match, others)):
        raise InputError("the frequency must be the first column, and the gain the second")
    gain = _gain_column(headings) if headings else 1
    notes = _QUANTITY.sub("", " ".join(titles))
    decibels = bool(headings and _DECIBELS.search(headings[gain]))
    has_unit = bool(headings and re.search(r"(?i)[(\[/]|lin", headings[gain]))
    if not decibels and not has_unit and not any(map(_DECIBELS.search, others)):
        decibels = _title_says_decibels(titles, notes, bool(headings), negative)
    stated = re.search(r"(?i)freq[^,;]*", notes)
    unit = _FREQUENCY_UNIT.search(frequency) or _FREQUENCY_UNIT.search(stated[0] if stated else "")
    unstated = "rad/s" if "omega" in frequency.lower() else "Hz"
    return Columns(_hertz(unit[0] if unit else unstated), gain, decibels)


def _hertz(unit: str) -> float:
    return 1e-3 if unit == "mHz" else _HERTZ.get(unit.lower(), 1 / (2 * math.pi))


def _title_says_decibels(titles: list[str], notes: str, headed: bool, negative: bool) -> bool:
    """Decide from the title lines, if no heading does. `notes` is their text without quantities.

    A title such as "Sens Factor =-1.2dB" or "Preamplifier at +20 dB" may be about something else.
    """
    if not _DECIBELS.search(notes if headed else " ".join(titles)):
        return False
    if negative or (not headed and _DECIBELS.search(notes)):
        return True
    raise InputError(
        "a title mentions dB, but the gain's heading does not; "
        "head the columns frequency_hz and either gain_db or gain_linear"
    )


def _gain_column(headings: list[str]) -> int:
    """Return 1, unless the second column is something else, such as the phase."""
    found = [
        index
        for index, heading in enumerate(headings[1:], start=1)
        if not _NOT_A_GAIN.search(heading) and (index == 1 or _GAIN.search(heading))
    ]
    if found:
        return min(found, key=lambda index: bool(_SELDOM_THE_GAIN.search(headings[index])))
    raise InputError(
        f"the second column is {headings[1]!r}, and must be the amplitude gain, linear or in dB"
    )


def _headings(lines: list[str], width: int) -> tuple[list[str], list[str]]:
    """Return each column's name and unit, if a line names the columns, and the other lines."""
    named = [at for at, line in enumerate(lines) if _names_columns(line, width)]
    if not named:
        return [], lines
    # Units may have a row of their own, below the names.
    first = named[-2] if named[-2:-1] == [named[-1] - 1] and _are_units(lines[named[-1]]) else None
    first = named[-1] if first is None else first
    count = 2 if lines[first + 1 :] and _are_units(lines[first + 1]) else 1
    rows = [_split(line, width) for line in lines[first : first + count]]
    headings = [" ".join(row[i] for row in rows if i < len(row)).strip() for i in range(width)]
    return headings, lines[:first] + lines[first + count :]


def _names_columns(line: str, width: int) -> bool:
    """Whether a line is headings. A title such as "Frequency response, 2024" is not."""
    if width < 2 or re.search(r"(?i)^\W*frequency response|[:=] *[-+]?\d|\d{4}", line):
        return False
    cells = _delimited(line) or line.split()
    if len(cells) == width and any(map(_FREQUENCY.match, cells)):
        return True
    return len(cells) > 1 and bool(_FREQUENCY.match(line) or _FREQUENCY_UNIT.search(cells[0]))


def _are_units(line: str) -> bool:
    first = re.split(r"[\s,;|]+", line.strip(" \t,;|"))[0].strip("\"'()[]")
    return bool(_FREQUENCY_UNIT.fullmatch(first) or _DECIBELS.fullmatch(first))


def _delimited(line: str) -> list[str]:
    """Split at tabs, semicolons, bars or commas. Return an empty list if there are none."""
    for separator in "\t;|,":
        if len(cells := re.split(re.escape(separator) + _SEPARATOR, line.strip("|"))) > 1:
            return [cell.strip(" \"'") for cell in cells]
    return []


def _split(line: str, width: int) -> list[str]:
    """Split a line of headings. Between spaces, a unit goes with the word before it."""
    if cells := _delimited(line):
        return cells
    if len(cells := re.split(" {2,}" + _SEPARATOR, line)) == width:
        return cells
    cells, units_only = [], _are_units(line)
    for word in re.split(" +" + _SEPARATOR, line):
        if cells and not units_only and _UNIT_WORD.fullmatch(word):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    if width == 2:
        return [cells[0], " ".join(cells[1:])]
    if len(cells) != width and _DECIBELS.search(line) and not _DECIBELS.search("".join(cells[1:2])):
        raise InputError(
            f"it is unclear which column of {line!r} is in dB; separate the headings with commas"
        )
    return cells
