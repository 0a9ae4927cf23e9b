"""This module tells words that give a value from words that only comment on one.

A value has a digit, a formula or a variable in it. Only the values that can be said in plain words need a list.
"""

import re

MAX_LENGTH = 300  # of the words that are looked at

_FORMULA = re.compile(
    r"[\d\\$=<>^+/%]|\b(?![aI] [a-z])(?<!['\u2019])[A-Za-z]\b(?!['\u2019.][a-z])|[^\0-\x7f\u2010-\u2026]"
)
_NUMBER_WORDS = (
    r"zero|one|two|three|four|five|six|seven|eight|nine|ten|eleven|twelve|\w+teen|(?:twen|thir|for|fif|six|seven|eigh"
    r"|nine)ty|(?:hundred|thousand|\w+illion|lakh|crore|dozen|third|quarter)s?|half|twice|double|minus|negative|squared"
    r"|cubed|pi"
)
_AMOUNTS = r"none|nothing|any|every|many|more|less|fewer|least|most|infinit\w+|all (?!done)\w+|empty"
_DENIALS = (
    r"no|not|never|nor|neither|cannot|\w+n['\u2019]t|wrong|incorrect|false|mistake|error|unknown|undefined|impossible"
    r"|insufficient|diverge\w+|wait|actually|instead|but|however|although|unless|if|or|either|maybe|perhaps|possibl[ey]"
    r"|probabl[ey]|alternativ\w+|another|other\w*|else|could|might|may|guess|unsure"
)
_VALUE_OR_DOUBT = re.compile(rf"(?i)\b(?:{_NUMBER_WORDS}|{_AMOUNTS}|{_DENIALS})\b")
# English adds no words to these classes: articles, pronouns, prepositions, conjunctions and auxiliaries.
_FUNCTION_WORDS = (
    r"the|this|that|these|those|its|his|her|their|our|your|all|some|for|with(?:in|out)?|from|into|onto|among(?:st)?|between"
    r"|over|under|above|below|against|across|after|before|beyond|besides|despite|except|plus|than|versus|\w+wards?"
    r"|and|when|while|because|since|thus|are|was|were|has|have|does|did|always|sometimes|otherwise"
)
_FRACTION_WORDS = rf"halves|(?:fif|eigh|nin|twelf|\w+ie|{_NUMBER_WORDS})ths?"
_CLOSED_WORD = re.compile(rf"{_FUNCTION_WORDS}|{_FRACTION_WORDS}|{_VALUE_OR_DOUBT.pattern.removeprefix('(?i)')}")
# A clause has a pronoun, a verb or a participle. Words without any, such as "right triangle", are a value.
_OF_A_CLAUSE = re.compile(
    r"(?i)\b(?:i|we|you|it|this|that|these|which|my|our|is|are|was|were|ha[sv]e?|done|shown|given|same|\w{3,}ed|qed)\b"
    r"|\bthank|^\W*$"
)
_POINTER = re.compile(r"(?i)^\W*(?:as|see)\b|\b(?:above|box|boxed|earlier|previously)\b")
_END_OF_A_VALUE = re.compile(r"[.;] +(?=[*_(]*[A-Za-z])| [-\u2013\u2014]+ (?=[a-zA-Z]{2})|, (?=as |which )")


def is_a_closed_word(word: str) -> bool:
    """Says whether a word is grammar or a number. Neither can be a part of a unit."""
    return _CLOSED_WORD.fullmatch(word) is not None


def is_in_words(answer: str) -> bool:
    """Says whether an answer is like `odd` or `\\text{Amy}`, which any sentence might contradict."""
    return re.fullmatch(r"[^\W\d_]{2}(?:[^\W\d_]|[ '.-])*", re.sub(r"\\text\w*|[{}$*]", "", answer).strip()) is not None


def is_a_remark(words: str, about: str) -> bool:
    """Says whether these words leave the answer `about` as it is: they give no other value, and raise no doubt."""
    if len(words) > MAX_LENGTH or _FORMULA.search(words) or _VALUE_OR_DOUBT.search(words):
        return False
    if _POINTER.search(words):
        return True
    return not is_in_words(about) and _OF_A_CLAUSE.search(words) is not None


def before_a_remark(answer: str) -> str | None:
    """Returns the 40 of `40. We are done.`, or None if no remark follows the value."""
    for end in _END_OF_A_VALUE.finditer(answer[:MAX_LENGTH]):
        value, rest = answer[: end.start()], answer[end.end() :]
        repeated = rf"(?<![\w.-])\$?{re.escape(value.strip('$'))}\$?(?!\w|\.\d)"
        if value and is_a_remark(re.sub(repeated, "it", rest), about=value):
            return value
    return None
