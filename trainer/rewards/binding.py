"""This module decides what each parameter of a reward function gets. A known name wins over a position."""

from collections.abc import Collection, Sequence
from inspect import Parameter

from ..data.cells import name_key
from ..data.problem import ANSWERS
from ..errors import UserError

Sources = dict[str, str]  # Each parameter has a key of MEANINGS, or the source of a column.

COLUMN = "column "
MEANINGS = {
    "response": "the response",
    "answer": "the gold answer",
    "prompt": "the prompt",
    "ground_truth": "reward_model.ground_truth as it is stored, or else the gold answer",
    "data_source": "the column data_source, or else the file's name",
    "extra_info": "the column extra_info, as a dict",
    "completions": "the responses",
    "prompts": "the prompts",
    "completion_ids": "the responses' token ids",
    "trainer_state": "the step, as global_step of max_steps",
    "log_extra": "a function that does nothing",
    "log_metric": "a function that does nothing",
}
FORMS = (
    "A reward is f(response, answer), perhaps with prompt or columns by name; verl's f(data_source, solution_str, "
    "ground_truth, extra_info); or TRL's f(prompts, completions, **kwargs)."
)
OF_TRL = ("completions", "prompts", "completion_ids", "trainer_state", "log_extra", "log_metric")
OF_VERL = ("data_source", "extra_info")

# These are keys of names, as `name_key` gives them.
_RESPONSES = {
    "completion",
    "solutionstr",
    "responsestr",
    "predictstr",
    "prediction",
    "pred",
    "generation",
    "modeloutput",
}
_PROMPTS = {"prompt", "question", "problem", "query"}
_GOLD = {*map(name_key, ANSWERS), "solution"}
_GOLD_UNLESS_A_COLUMN = {"gt", "goldanswer", "correctanswer", "reference", "expected", "truth", "label"}


def column(name: str) -> str:
    """Returns the source that stands for this column."""
    return COLUMN + name_key(name)


def _is_required(parameter: Parameter) -> bool:
    return parameter.default is Parameter.empty


def _wants_a_value(parameter: Parameter) -> bool:
    return _is_required(parameter) or parameter.default is None


class Binder:
    def __init__(
        self,
        function_name: str,
        parameters: Sequence[Parameter],
        column_keys: Collection[str],
        answer_column: str | None,
        data_name: str,
    ) -> None:
        self.function_name = function_name
        self.parameters = parameters
        self.names = [parameter.name for parameter in parameters]
        self.column_keys = column_keys
        self.gold_keys = _GOLD | {name_key(answer_column or "answer")}
        self.data_name = data_name

    def as_lists(self) -> Sources:
        """TRL passes everything by name."""
        sources = {}
        for parameter in self.parameters:
            name = parameter.name
            if name in OF_TRL:
                sources[name] = name
            elif self._is_a_column(name):
                sources[name] = column(name)
            elif self._is_gold(name) and _wants_a_value(parameter):
                sources[name] = "answer"
            elif _is_required(parameter):
                raise self._no_such_column(name)
        return sources

    def one_at_a_time(self) -> Sources:
        response = self._name_of_the_response()
        sources = {response: "response"}
        for parameter in self.parameters:
            if parameter.name == response:
                continue
            source = self._source_of(parameter, response)
            if source is not None:
                sources[parameter.name] = source
            elif _is_required(parameter):
                raise self._no_such_column(parameter.name)
        return sources

    def _name_of_the_response(self) -> str:
        """Returns the name of the parameter that receives the response."""
        if "response" in self.names:
            return "response"

        first = self.names[0]
        synonyms = [name for name in self.names if name_key(name) in _RESPONSES]
        if synonyms and (self._is_known(first) or first in synonyms or not self._is_a_column(synonyms[0])):
            return synonyms[0]
        if not self._is_known(first):
            return first

        # `answer`, `solution` or a column's name may well mean the model's, if nothing else could.
        unknown = [each.name for each in self.parameters if _is_required(each) and not self._is_known(each.name)]
        first_is_ambiguous = first in ("answer", "solution") or not self._has_a_meaning(first)
        gold_is_elsewhere = len(self.names) == 1 or any(map(self._is_gold, self.names[1:]))
        if first_is_ambiguous and not unknown and (gold_is_elsewhere or not self._is_gold(first)):
            return first
        if len(unknown) == 1 and (first == "answer" or not first_is_ambiguous):
            return unknown[0]

        signature = f"{self.function_name}({', '.join(self.names)})"
        raise UserError(f"It is not clear which parameter of {signature} is the response. {FORMS}")

    def _source_of(self, parameter: Parameter, response: str) -> str | None:
        """Takes any parameter but the response's."""
        name = parameter.name
        is_for_verl = response == "solution_str"
        if name in ("answer", "prompt") or (name == "ground_truth" and is_for_verl):
            return name
        if name in OF_VERL and (is_for_verl or not self._is_a_column(name)):
            return name

        others = [other for other in self.names if other != response]
        is_second = self.names.index(name) == 1 and parameter.kind != Parameter.KEYWORD_ONLY
        is_in_the_answers_place = is_second and "answer" not in others
        if self._is_a_column(name):
            return "answer" if is_in_the_answers_place and name_key(name) in self.gold_keys else column(name)
        if self._is_gold(name) and (is_in_the_answers_place or _wants_a_value(parameter)):
            return "answer"
        if name_key(name) in _PROMPTS and _wants_a_value(parameter):
            return "prompt"

        could_take_text = _wants_a_value(parameter) or parameter.default == ""
        if is_in_the_answers_place and could_take_text and not any(map(self._is_gold, others)):
            return "answer"
        return None

    def _is_a_column(self, name: str) -> bool:
        return name_key(name) in self.column_keys

    def _is_gold(self, name: str) -> bool:
        key = name_key(name)
        return key in self.gold_keys or (key in _GOLD_UNLESS_A_COLUMN and not self._is_a_column(name))

    def _has_a_meaning(self, name: str) -> bool:
        return self._is_gold(name) or name_key(name) in _PROMPTS or name in (*OF_VERL, *OF_TRL)

    def _is_known(self, name: str) -> bool:
        return self._has_a_meaning(name) or self._is_a_column(name)

    def _no_such_column(self, name: str) -> UserError:
        return UserError(
            f"The reward {self.function_name} takes {name}, which is not a column of {self.data_name}. {FORMS}"
        )
