"""Takes a unit off the end of a value. Only a known unit or the name of what is counted is one: never a variable."""

import collections
import re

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
_CHANGES_THE_VALUE = re.compile(
    r"(?:zero|one|two|three|four|five|six|seven|eight|nine|ten|eleven|twelve|\w+teen|(?:twen|thir|for|fif|six|seven"
    r"|eigh|nine)t(?:y|ie)|hundred|thousand|\w+illion|dozen|lakh|crore|grand|gross|half|halve|third|quarter|fifth"
    r"|eighth|ninth|twelfth|plus|minus|less|unless|more|fewer|least|most|not|than|over|under|above|below|negative"
    r"|factorial|root|power|double|triple|twice|multiple|times\w|otherwise|perhaps|always|sometimes|upward|onward"
    r"|except|when|for|and|but|are|was|has|does|fail|abs|cos|this)(?:th)?s?"
)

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


def _read(value: str, text: str, expected: Unit) -> Unit:
    """The unit that the text spells after that value, or nothing."""
    numeric = not re.search("[a-zA-Z]", re.sub(r"\\text\{[ei]\}|\\[a-zA-Z]+", "", value))
    unit, sign, power, doubtful, named = collections.Counter[str](), 1, 1, False, False
    for number, factor in enumerate(_factors(text)):
        word = "u" * bool(factor["micro"]) + (factor["upright"] or factor["sign"] or factor["plain"] or "per")
        symbol = _symbol(word)
        if factor["plain"] and word.isascii() and not number:  # it could be a product of variables
            doubtful = not numeric or not (word in _PLAIN or (len(word) > 2 and (symbol or text[0] == " ")))
        if word == "per":
            sign = -1
        elif word in _POWERS:
            power = _POWERS[word]
        elif word in _POWERS_AFTER and unit:
            unit[next(reversed(unit))] *= _POWERS_AFTER[word]
        elif symbol and (numeric or len(word) > 1 or number or word in "%$"):
            unit[symbol] += sign * power * int(factor["power"] or 1)
            power, named = 1, True
        elif re.fullmatch(r"(?=.*[aeiouy])[a-z]{3,}", noun := word.lower()) and not _CHANGES_THE_VALUE.fullmatch(noun):
            unit[noun.removesuffix("s")] += sign
            named |= bool(re.fullmatch(r"\w{2,}[^s]s", noun)) or (value == "1" and len(noun) > 3)
        elif not (word == "of" and named):
            return {}
    if power > 1:  # "5 square" alone
        return {}
    return dict(unit) if named and (not doubtful or unit == expected) else {}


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
