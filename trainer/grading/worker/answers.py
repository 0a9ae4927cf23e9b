"""Whether an answer says what the gold says. Each is taken apart by its form, down to single formulas.

Where a form could mean two things, the gold's form decides. If that does not settle it, the answer does not score.
"""

import math
import re

from . import brackets, forms, formulas, names, notation, relations, units

_SEPARATOR = r"[,;] ?(?:(?:and|or)\b)?|\b(?:and|or)\b"
_DESCRIBES_A_REGION = re.compile(r"[<>]|\\(?:le|ge|ne|cup|cap|in|mathbb|setminus)(?![a-zA-Z])")
_CLOCK = re.compile(r"([01]?\d|2[0-4])((?::[0-5]\d){0,2}) ?(?:([ap])\.? ?m\.?)?", re.IGNORECASE)


def _plain(text: str) -> str:
    return re.sub(r"\\text\{(\w+)\}", r"\1", text)


def _is_word(text: str) -> bool:
    """`Amy`, `east` and `ABC` are words, where `xy` and `mgh` are products."""
    if not re.fullmatch(r"\(?[^\W\d_]+(?:[ '-][^\W\d_]+)*\)?", plain := _plain(text)):
        return False
    if len(letters := plain.strip("()")) == 1:
        return plain != letters  # a choice, such as (B)
    spelled = re.search(r"(?=[a-z]*[aeiou])[a-z]{3}|^no$|^on$|[A-Z][a-z]|[^ -z]", letters)
    return bool(spelled) or plain != text or letters.isupper()


def _same_word(given: str, gold: str) -> bool:
    a, b = (re.sub(r"\\cdot|[ ()]", "", _plain(side)).casefold() for side in (given, gold))
    return a == b


def _time(text: str) -> tuple[int, str, str] | None:
    """The hour, the rest, and `a` or `p` if it says so."""
    found = _CLOCK.fullmatch(re.sub(" ?: ?", ":", _plain(text)))
    if not found or not (found[2] or (found[3] and re.search(r"\.|\\text| [AP]M", text))):  # 2am may be a product
        return None
    return int(found[1]), found[2] or ":00", (found[3] or "").lower()


def _same_time(a: tuple[int, str, str], b: tuple[int, str, str]) -> bool:
    if a[2] and b[2]:
        return a == b
    hours = [hour % 12 + 12 * (half == "p") if half else hour for hour, _, half in (a, b)]
    return a[1] == b[1] and (a[0] == b[0] or (hours[0] == hours[1] and not 0 < max(a[0], b[0]) <= 12))


def _same_ratio(given: str, gold: str) -> bool:
    """`2:30` may be a time, so it is a ratio only if the gold is clearly one, or as a fraction in its lowest terms."""
    times, (a, b) = (_time(given), _time(gold)), (brackets.split(side, ":")[0] for side in (given, gold))
    if times[0] and times[1]:
        return _same_time(times[0], times[1])
    if any(time and time[2] for time in times) or (times[1] and len(a) > 1):
        return False
    if len(a) == 1 or len(b) == 1:
        terms, (quotient,) = (b, a) if len(a) == 1 else (a, b)
        reducible = any(times) and math.gcd(*map(int, terms)) > 1
        return len(terms) == 2 and not reducible and formulas.equal(r"\frac{{{}}}{{{}}}".format(*terms), quotient)
    x, y = ([formulas.value(term) for term in terms] for terms in (a, b))
    if len(x) != len(y) or None in x + y or sum(map(abs, x)) == 0:
        return False
    return all(formulas.same(x[i] * y[j], x[j] * y[i]) for i in range(len(x)) for j in range(i))


def _same_angle(degrees: tuple[str, units.Unit], radians: tuple[str, units.Unit]) -> bool:
    """A bare number is in radians only if it has a pi."""
    in_radians = radians[1] == {"rad": 1} or (not radians[1] and r"\pi" in radians[0])
    return degrees[1] == {"deg": 1} and in_radians and formulas.equal(rf"\frac{{({degrees[0]})\pi}}{{180}}", radians[0])


def _same_quantity(given: str, gold: str) -> bool:
    """Units must agree where both have one. 10% answers "what percentage?" as 10 does, and "what share?" as 0.1."""
    b, gold_unit = units.split(gold)
    a, unit = units.split(given, gold_unit)
    if unit and not gold_unit:
        b, gold_unit = units.split(gold, unit)
    if (unit == gold_unit or not unit or not gold_unit) and formulas.equal(a, b):
        return True
    if _same_angle((a, unit), (b, gold_unit)) or _same_angle((b, gold_unit), (a, unit)):
        return True
    return (a, b) != (given, gold) and formulas.equal(given, gold)


def _named(text: str) -> tuple[str, str]:
    """For `x = 3` and `x = 6/2 = 3`, the name and the value. Any other equation stays whole, with no name."""
    sides, signs = brackets.split(text, rf"{relations.SIGN}|\\approx|\\in(?![a-zA-Z])")
    if not signs or not set(signs) <= {"=", r"\approx", r"\in"}:
        return "", text
    is_name = names.is_a_name(sides[0])
    name, steps, signs = (sides[0], sides[1:], signs[1:]) if is_name else ("", sides, signs)
    steps = steps[: signs.index(r"\approx") + 1] if r"\approx" in signs else steps  # the exact value counts
    last = formulas.value(units.split(steps[-1])[0])
    if name and last is not None and any(str(symbol) == formulas.spelling(name) for symbol in last.free_symbols):
        return "", text
    for step in steps[:-1]:  # working, which must hold, unless it is a formula for the name
        found = formulas.value(units.split(step)[0])
        is_formula = name and found is not None and found.free_symbols and not found.is_Symbol
        if not (is_formula or _same_quantity(step, steps[-1])):
            return "", text
    return formulas.spelling(name), steps[-1]


def _items(text: str) -> list[str]:
    """The members of a list or a set, with one for each sign of a lone `\\pm`."""
    pair, inside = brackets.enclosed(text)
    items = brackets.split(inside if pair in (r"\{\}", "{}") else text, _SEPARATOR)[0]
    signs = [("+", "-"), ("-", "+")]
    return [
        item.replace(r"\pm ", plus).replace(r"\mp ", minus).removeprefix("+")
        for item in items
        for plus, minus in (signs if item.count(r"\pm ") == 1 else [(r"\pm ", r"\mp ")])
    ]


def _tuple(text: str) -> tuple[str, list[str]]:
    pair, inside = brackets.enclosed(text)
    items = brackets.split(inside, "[,;]")[0]
    if len(items) == 1 or pair in ("", "{}", r"\{\}"):
        return "", []
    return "()" if len(items) > 2 else pair, items


def _in_order(given: list[str], gold: list[str]) -> bool:
    return len(given) == len(gold) and all(map(_same, given, gold))


def _by_their_names(items: list[str]) -> list[str]:
    return [items[place] for place in names.usual_order([_named(item)[0] for item in items])]


def _in_any_order(given: list[str], gold: list[str]) -> bool:
    left = list(gold)
    for item in given if len(given) == len(gold) else []:
        if (match := next((other for other in left if _same(item, other)), None)) is None:
            return False
        left.remove(match)
    return not left


def _same_as_one_item(one: str, many: list[str], many_are_given: bool) -> bool:
    """Compares a list with a single item that holds several values, such as `(x, y) = (1, 2)` or `x = 1, 2`."""

    def sides(members: list[str], items: list[str]) -> tuple[list[str], list[str]]:
        return (items, members) if many_are_given else (members, items)

    name, value = _named(one)
    order = [_named(item)[0] for item in many]
    pair, members = _tuple(value)
    if pair == "()" and not any(order):
        return _in_order(*sides(members, many))
    if pair == "()" and name:
        return order == name.strip("()").split(",") and _in_order(*sides(members, many))
    if pair == "()":
        return len(set(order) - {""}) == len(order) and _in_order(*sides(members, _by_their_names(many)))

    members = _items(value)
    fits = len(members) > 1 and (not name or set(order) <= {name, ""})
    return fits and _same_list(*sides(members, many))


def _same_list(given: list[str], gold: list[str], gold_is_a_set: bool = False) -> bool:
    """In any order, and each as often. Values that stand for different names keep the order of those names."""
    if len(given) == 1:
        return _same_as_one_item(given[0], gold, many_are_given=False)
    if len(gold) == 1:
        return _same_as_one_item(gold[0], given, many_are_given=True)

    given_names, gold_names = ([_named(item)[0] for item in side] for side in (given, gold))
    if len(set(gold_names) - {""}) > 1 and not any(given_names):
        return _in_order(given, gold)
    if not any(gold_names) and not gold_is_a_set and not names.are_of_one_unknown(given_names):
        return _in_order(_by_their_names(given), gold)
    return _in_any_order(given, gold)


def _same(given: str, gold: str) -> bool:
    if re.sub(r"(?<!\d) | (?!\d)", "", _plain(given)) == re.sub(r"(?<!\d) | (?!\d)", "", _plain(gold)):
        return bool(gold)
    if (aligned := forms.aligned(given, gold)) != (given, gold):
        return _same(*aligned)
    if any(parts := [forms.labelled(given), forms.labelled(gold)]):
        return _in_order(parts[0] or _items(given), parts[1] or _items(gold))
    blanks = brackets.split(gold, ";")[0]
    if len(blanks) > 1 and not all(_named(blank)[0] or _tuple(blank)[0] for blank in blanks):
        given_blanks = brackets.split(given, ";")[0]
        return _in_order(given_blanks, blanks) if len(given_blanks) > 1 else _in_order(_items(given), _items(gold))
    if _DESCRIBES_A_REGION.search(f"{given} {gold}"):
        if relations.same_region(given, gold):
            return True
        joined = [bool(re.search(r"\bor\b", side)) for side in (given, gold) if re.search(r"\b(?:and|or)\b", side)]
        if len(set(joined)) > 1:
            return False
    a, b = _items(given), _items(gold)
    if len(a) > 1 or len(b) > 1:
        return _same_list(a, b, gold_is_a_set=brackets.enclosed(gold)[0] == r"\{\}")
    if (a[0], b[0]) != (given, gold):
        return _same(a[0], b[0])
    (name, value), (gold_name, gold_value) = _named(given), _named(gold)
    if (value, gold_value) != (given, gold) and (name == gold_name or "" in (name, gold_name)):
        return _same(value, gold_value) or relations.same_relation(given, gold)
    if any(brackets.split(side, relations.SIGN)[1] for side in (given, gold)):
        return relations.same_relation(given, gold)
    (pair, members), (gold_pair, gold_members) = _tuple(given), _tuple(gold)
    if members or gold_members:
        return pair == gold_pair and _in_order(members, gold_members)
    if _is_word(gold):
        return _same_word(given, gold)
    if any(_time(side) or brackets.split(side, ":")[1] for side in (given, gold)):
        return _same_ratio(given, gold)
    return _same_quantity(given, gold)


def equal(given: str, gold: str) -> bool | None:
    """None if a formula is too large to compute."""
    try:
        given, gold = notation.tidy(given), notation.without_thousands_commas(notation.tidy(gold))
        return any(_same(reading, gold) for reading in {notation.without_thousands_commas(given), given})
    except formulas.TooLarge:
        return None
    except (MemoryError, RecursionError):
        raise
    except Exception:  # sympy raises many kinds on a formula that means nothing
        return False
