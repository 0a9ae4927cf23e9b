"""This module takes a unit off a value. That is a known unit or the name of what is counted, and never a variable."""

import collections
import re

from .. import prose

Unit = dict[str, int]  # powers, by each unit's symbol

_PREFIXES = {
    "": "", "p": "pico", "n": "nano", "u": "micro", "m": "milli", "c": "centi", "d": "deci", "k": "kilo", "M": "mega",
    "G": "giga", "T": "tera",
}  # fmt: skip
_METRIC = (
    "m meter metre; g gram; s second sec; L liter litre l; N newton; J joule; W watt; V volt; A ampere amp; K kelvin; "
    "C coulomb celsius; F farad fahrenheit; T tesla; H henry; Hz hertz; Pa pascal; eV electronvolt; mol mole; "
    "pc parsec; Omega ohm; cal calorie; Wh; bar; yr year; rad radian; Jy jansky"
)
_OTHERS = (
    "deg degree circ; h hour hr; min minute; day; week wk; month; in inch inches; ft foot feet; yd yard; mi mile; "
    "lb pound £; oz ounce; gal gallon; cup; byte; kB; MB; GB; ton; acre; unit; "
    "$ dollar usd; cent ¢; € euro eur; ¥ yen yuan; AA angstrom Å; "
    "erg; dyn dyne; atm; AU au; ly; arcsec arcsecond; arcmin arcminute; mag magnitude; dB decibel; sr; rpm; psi; "
    "amu; gauss G; cc; ppm; %; person people; child children; man men; woman women; tooth teeth; mouse mice; "
    "die dice; fish; sheep; deer; radii; vertex vertices"
)
_POWERS = {"square": 2, "sq": 2, "cubic": 3, "cu": 3}
_POWERS_AFTER = {"squared": 2, "cubed": 3}
_PLAIN = {"cm", "mm", "km", "kg", "ft", "lb", "oz", "ml", "mL", "Hz", "eV", "sq"}  # two letters, and yet no product

# Each word after a value has a kind. U is a known unit, N a plural noun, M another open word, T one of these last
# words, and X a closed one. A unit is then a short noun phrase, as in "red apples per day" or "cups of flour left".
_LAST_WORDS = {"old", "long", "tall", "high", "wide", "deep", "left", "remaining", "total", "each", "away", "later"}
_PHRASE = re.compile(r"[MT]{0,2}(?:U+|N)(?:oM?[UNM])?(?:/(?:M?[UNM]+)?)*T?")

_TOKEN = r"(?:\\text\{(?P<upright>\w+)\}|\\(?P<sign>circ|Omega|AA|%|\$)|(?P<plain>[a-zA-Z]+|[€£¥¢Å])|(?P<per>/))"
_FACTOR = re.compile(rf"(?:[ .(]|\\cdot)*(?P<micro>\\mu ?)?{_TOKEN}(?:\^\{{(?P<power>-?\d)\}})?[.)]*")
_START = re.compile(
    r"(?<![\\a-zA-Z^_{])(?=[ (]*(?:[a-zA-Z€£¥¢Å]|\\(?:text|circ|Omega|AA|mu|%|\$)))|(?=\\(?:text|circ))"
)
_FRACTION = re.compile(r"\\frac\{((?: ?\\text\{\w+\}(?:\^\{\d\})?)+)\}\{((?: ?\\text\{\w+\}(?:\^\{\d\})?)+)\}$")


def _symbols() -> dict[str, str]:
    found: dict[str, str] = {}
    for short, long in reversed(_PREFIXES.items()):
        for symbol, *names in map(str.split, _METRIC.split(";")):
            found |= {(short if len(name) < 3 else long) + name: short + symbol for name in names}
            found[short + symbol] = short + symbol
    return found | {name: names[0] for names in map(str.split, _OTHERS.split(";")) for name in names}


_SYMBOLS = _symbols()


def _symbol(word: str) -> str | None:
    names = [word, word.lower(), word.lower().removesuffix("s")] if len(word) > 2 else [word]
    return next((_SYMBOLS[name] for name in names if name in _SYMBOLS), None)


def _factors(text: str) -> list[re.Match[str]]:
    text = text.replace(r"\text{mph}", "mph").replace("mph", " miles/hour").replace(" m/s", " meters/s")
    found = list(_FACTOR.finditer(text))
    return found if sum(len(factor[0]) for factor in found) == len(text) else []


def _kind_of(word: str, may_be_singular: bool) -> str:
    if word in _LAST_WORDS:
        return "T"
    if prose.is_a_closed_word(word) or not re.fullmatch(r"(?=.*[aeiouy])[a-z]{3,}", word):
        return "X"
    if re.fullmatch(r"\w{2,}[^su]s", word) or may_be_singular:
        return "N"
    return "X" if word.endswith("ing") else "M"


def _read(value: str, text: str, expected: Unit) -> Unit:
    """Returns the unit that the text spells after that value, or nothing."""
    numeric = not re.search("[a-zA-Z]", re.sub(r"\\text\{[ei]\}|\\[a-zA-Z]+", "", value))
    factors = _factors(text)
    unit, sign, power, doubtful, kinds = collections.Counter[str](), 1, 1, False, ""
    for number, factor in enumerate(factors):
        word = "u" * bool(factor["micro"]) + (factor["upright"] or factor["sign"] or factor["plain"] or "per")
        symbol = _symbol(word)
        if factor["plain"] and word.isascii() and not number:  # It could be a product of variables.
            doubtful = not numeric or not (word in _PLAIN or (len(word) > 2 and (symbol or text[0] == " ")))
        if word in ("per", "of"):
            sign = -1 if word == "per" else sign
            kinds += "/" if word == "per" else "o"
        elif word in _POWERS and number < len(factors) - 1:
            power = _POWERS[word]
        elif word in _POWERS_AFTER and unit:
            unit[next(reversed(unit))] *= _POWERS_AFTER[word]
        elif symbol and (numeric or len(word) > 1 or number or word in "%$"):
            unit[symbol] += sign * power * int(factor["power"] or 1)
            power = 1
            kinds += "U"
        else:
            kinds += _kind_of(word.lower(), value == "1" and len(word) > 3 and factor is factors[-1])
            unit[word.lower().removesuffix("s")] += sign

    is_an_option = re.fullmatch(r"\(?(?:\\text\{)?[A-J]\}?\)?", value) and "U" not in kinds  # It counts nothing.
    unit_by_symbol = {symbol: exponent for symbol, exponent in unit.items() if symbol not in _LAST_WORDS}
    is_a_unit = _PHRASE.fullmatch(kinds) and not is_an_option and (not doubtful or unit_by_symbol == expected)
    return unit_by_symbol if is_a_unit else {}


def split(text: str, expected: Unit | None = None) -> tuple[str, Unit]:
    """The value and its unit. Letters that could be variables are a unit only if they spell the `expected` one."""
    if money := re.fullmatch(r"(-?) ?\\?([$€£¥]) ?(.+)", text):
        value, unit = split(money[1] + money[3])
        return value, unit | {_SYMBOLS[money[2]]: 1}
    if base := re.fullmatch(r"(-?[\d.]+)_\{(-?\d+)\}", text):
        return base[1], {f"base {base[2]}": 1}
    if re.search(r"\\(?:sin|cos|tan|cot|sec|csc).*\\circ$", text):  # the angle's, and not the value's
        return text, {}
    text = _FRACTION.sub(r" \1/\2", text)
    for start in _START.finditer(text):
        value, rest = text[: start.start()], text[start.start() :]
        if value and value.count("{") == value.count("}") and (unit := _read(value.strip(), rest, expected or {})):
            return value.strip(), unit
    return text, {}
