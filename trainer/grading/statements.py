"""The words around an answer. Listing candidates must never pay, so a doubt keeps them together."""

import re

_MAX_LENGTH = 300  # of the words between boxes, or around a value
_TEX = re.compile(r"\\[a-zA-Z]+|\\.|[{}$*]")
_HEDGES = r"or|either|maybe|perhaps|possibly|alternatively|also|another|other|otherwise|else|could|might|may|both"
_CORRECTS = re.compile(r"(?i)\b(?:wait|no|not|actually|rather|correction|instead|sorry|oops|mistake|wrong|i mean)\b")
_CONCLUDES = re.compile(
    r"(?i)\b(?:so|thus|therefore|hence|then|giv\w+|get|final|answer|total|sum|product)\b|=>|\\(?:Rightarrow|implies)"
)
_GOES_ON = re.compile(rf"(?i)\b(?:{_HEDGES})\b|^\W*and\W*$")
_ENDS = re.compile(r"(?<!\n\d)[.!?](?:\s|$)")
_ALTERNATIVE = re.compile(
    r"(?i)(?:[\s$,(}]|\\[)\]]|\\text\{)*or\b(?:\s|\}|maybe|perhaps|possibly)*(?:\$|\\\()?(-?[\d\\][^\s$]*?)(?:\$|\\\)|[.,)]*(?:\s|$))"
)

_ITEM = re.compile(r"(?m)^[ \t]*(?:[-*]|\d+[.)]) (.+)[=:][^=:\n]*\Z")
_COUNTS = re.compile(
    r"(?i)_\{?\w\}?|(?<=[a-z] )#?\w\b|\b(?:first|second|third|last|smaller|larger|positive|negative)\b|\W"
)
_CANDIDATE = re.compile(rf"(?i)\b(?:{_HEDGES}|option|candidate|possib\w+|guess|case|root|solution|answer)\b")

_NAME_AT_THE_END = re.compile(
    r"(?:^|[,;:$\n]|\\[(\[]|\\q?quad|[a-z]{2} |\n- )\s*([a-zA-Z](?:\(-?\d+\)|_\w|_\{\w+\})?) ?= ?\$?\Z"
)

_COURTESY = re.compile(r"(?i)(?:\W|\b(?:i|hope|believe|it|this|that|i?s|correct|right|helps|done|final|the|answer)\b)*")
_SUBJECT = r"(?:(?:so|thus|therefore|hence),? )?(?:it|answer|(?:the|my|our)(?: [a-z'-]+){1,12}?)"
_SENTENCE = re.compile(
    rf"(?is)(?P<subject>{_SUBJECT}) (?:is|are|equals):? (?P<value>.+?)(?:[.!] (?P<rest>[a-z' ,.!]*))?"
)
_INVERTED = re.compile(rf"(?is)(?P<value>.+?) is (?P<subject>{_SUBJECT})(?P<rest>)")
_DOUBTS = re.compile(
    rf"(?i)\b(?:{_HEDGES}|not|never|no|nor|\w+n't|wrong|incorrect|false|if|unless|guess|likely|probabl[ey]|bound|except"
    r"|(?:of|than|to|from) (?:the |my |our )?(?:\w+ )?answer|answer (?!$)\w+)\b"
)


def joins(between: str) -> bool:
    """Whether the boxes on either side belong to one statement. A correction or a conclusion starts another."""
    words = _TEX.sub(" ", between)
    if len(between) > _MAX_LENGTH or (_CORRECTS.search(words) and not re.search(r"(?i)\b(?:if|or) not\b", words)):
        return False
    return bool(_GOES_ON.search(_ENDS.split(words)[-1])) or not (_ENDS.search(words) or _CONCLUDES.search(between))


def lists_quantities(before_one: str, before_other: str) -> bool:
    """Whether two boxes are a list's items that name different things. x_1 and x_2, or two roots, are one thing."""
    items = [_ITEM.search(before[-_MAX_LENGTH:]) for before in (before_one, before_other)]
    return len({_COUNTS.sub("", item[1]) for item in items if item and not _CANDIDATE.search(item[1])}) == 2


def alternatives(after: str) -> list[str]:
    """The value in `or 4`, straight after a box."""
    found = _ALTERNATIVE.match(after[:_MAX_LENGTH])
    return [found[1]] if found else []


def name_before(text: str) -> str:
    """Returns the `g(1)` of a text that ends in `g(1) = `, or an empty text."""
    found = _NAME_AT_THE_END.search(text[-40:])
    return found[1] if found else ""


def value_in(sentence: str) -> str | None:
    """The 4 of `The minimum is 4. I hope it is correct.`, unless any word casts a doubt on it."""
    if len(sentence) > _MAX_LENGTH or not re.search(r"\b(?:is|are|equals)\b", sentence):
        return None
    plain = " ".join(
        re.sub(r"\\(?:text|textbf|mbox)\{([^{}]*\b(?:is|are|equals)\b[^{}]*)\}", r" \1 ", sentence).split()
    )
    found = _SENTENCE.fullmatch(plain) or _INVERTED.fullmatch(plain)
    if not found or _DOUBTS.search(found["subject"]):
        return None
    return found["value"] if _COURTESY.fullmatch(found["rest"] or "") else None
