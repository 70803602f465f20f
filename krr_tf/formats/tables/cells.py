"""What one heading or one number in a table means."""

import math
import re
import unicodedata
from typing import NamedTuple

AXES = ("x", "y", "z")
METRES = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "in": 0.0254, "ft": 0.3048}
SECONDS = {"s": 1.0, "ms": 0.001, "min": 60.0}
DEGREES = {"deg": 1.0, "rad": 180 / math.pi}

_UNIT_WORDS = {
    "m": "met(er|re)s?",
    "dm": "decimet(er|re)s?",
    "cm": "centimet(er|re)s?",
    "mm": "millimet(er|re)s?",
    "in": "inch(es)?",
    "ft": "f(oo|ee)t",
    "s": "sec(ond)?s?",
    "ms": "m(illi)?sec(ond)?s?",
    "min": "minutes?",
    "deg": "degrees?|\N{DEGREE SIGN}",
    "rad": "radians?",
}
_FILLERS = {"pos", "position", "coord", "coordinate", "location", "loc", "axis", "number", "no"}
_SYNONYMS = {
    word: name
    for name, words in {
        "source": "src speaker loudspeaker spk spkr lsp ls emitter transmitter",
        "receiver": "rec rcv recv mic microphone listener",
        "file": "filename filepath path wav wavfile",
        "name": "id label index idx",
        "channel": "ch chan",
        "time": "t timestamp",
        "unit": "units",
    }.items()
    for word in words.split()
}
_PHRASES = {
    "file name": "file",
    "file file": "file",
    "source file": "file",
    "receiver file": "file",
    "source name": "source",
    "receiver name": "receiver",
    "speed of sound": "sound speed",
    "receiver channel": "channel",
    "receiver yaw": "yaw",
    "file channel": "channel",
    **dict.fromkeys(("fs", "samplerate", "sampling rate", "sampling frequency"), "sample rate"),
    **{
        f"{short} {axis}": f"{role} {axis}"
        for short, role in {
            "tx": "source",
            "s": "source",
            "rx": "receiver",
            "r": "receiver",
        }.items()
        for axis in AXES
    },
    **{f"{role[0]}{axis}": f"{role} {axis}" for role in ("source", "receiver") for axis in AXES},
    **{f"{axis} {role}": f"{role} {axis}" for role in ("source", "receiver") for axis in AXES},
}
_BLANKS = {"", "nan", "na", "n/a", "#n/a", "none", "null", "unknown", "?", "-"}
_NUMBER = re.compile(
    r"(?P<sign>[+-]?)(?P<digits>\d+[.,]?\d*|[.,]\d+|\d{1,3}(?:,\d{3})+\.\d*|\d{1,3}(?:\.\d{3})+,\d*)"
    r"(?P<exponent>[eE][+-]?\d+)?\s*(?P<unit>[A-Za-z]*|\N{DEGREE SIGN})"
)
# Dashes that word processors put for a minus.
_MINUS = str.maketrans(dict.fromkeys("\u2212\u2013\u2010\u2011", "-"))
_DIGIT_GROUPS = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")


class Column(NamedTuple):
    name: str  # "x", "source x", "file", ...
    unit: str | None  # as written, if it is not a known one

    @property
    def is_coordinate(self) -> bool:
        return self.name.removeprefix("source ").removeprefix("receiver ") in AXES


class Number(NamedTuple):
    value: float
    unit: str | None
    mark: str  # the decimal mark: ".", "," or ""
    doubtful: bool  # the mark could as well separate thousands, as in 1,250


def unit_of(text: str) -> str | None:
    """The symbol of a unit of length, time or angle, or None if `text` is not one."""
    word = text.strip("()[] .").lower()
    if not word or word in _UNIT_WORDS:
        return word or None
    return next((unit for unit, words in _UNIT_WORDS.items() if re.fullmatch(words, word)), None)


def parse_heading(cell: str) -> Column:
    """`Mic X (mm)`, `receiver_x_mm` and `xReceiver / mm` are all Column("receiver x", "mm")."""
    text, unit = unicodedata.normalize("NFKC", cell), None
    if bracket := re.search(r"[(\[]\s*(?:in\s+)?([^)\]]+)[)\]]", text):
        unit = unit_of(bracket[1]) or bracket[1].strip()
        text = text[: bracket.start()] + text[bracket.end() :]
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())
    if unit is None and len(words) > 1 and unit_of(words[-1]):
        unit = unit_of(words.pop())
        words = words[:-1] if words[-1] == "in" else words
    name = " ".join(_SYNONYMS.get(word, word) for word in words if word not in _FILLERS)
    return Column(_PHRASES.get(name, name), unit)


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def is_number(cell: str) -> bool:
    # Spaces may be what separates the cells, so here they do not group digits.
    return not re.search(r"\d \d", cell) and parse_number(cell) is not None


def parse_number(cell: str) -> Number | None:
    # A spreadsheet keeps a number as text by writing ="0.5" or '0.5.
    text = unicodedata.normalize("NFKC", cell).translate(_MINUS).strip("=\"' ")
    match = _NUMBER.fullmatch(_DIGIT_GROUPS.sub("", text))
    if not match or (match["unit"] and not unit_of(match["unit"])):
        return None
    digits, exponent = match["digits"], match["exponent"] or ""
    mark = digits.rstrip("0123456789")[-1:]
    doubtful = not exponent and bool(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits))
    plain = digits.replace(".", "").replace(",", ".") if mark == "," else digits.replace(",", "")
    return Number(float(match["sign"] + plain + exponent), unit_of(match["unit"]), mark, doubtful)
