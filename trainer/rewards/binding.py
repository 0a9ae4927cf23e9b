"""What each parameter of a reward function gets. A known name wins, and position settles only what is left."""

from collections.abc import Collection, Sequence
from inspect import Parameter

from ..data.cells import name_key
from ..data.problem import ANSWERS
from ..errors import UserError

Sources = dict[str, str]  # for each parameter: a key of MEANINGS, or its column's key after a dot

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
_PERHAPS_GOLD = {"gt", "goldanswer", "correctanswer", "reference", "expected", "truth", "label"}  # unless a column


def _needs_a_value(parameter: Parameter) -> bool:
    return parameter.default is parameter.empty or parameter.default is None


class Binder:
    def __init__(
        self, name: str, parameters: Sequence[Parameter], columns: Collection[str], answer_column: str | None
    ) -> None:
        self.name, self.parameters, self.columns = name, parameters, columns
        self.names = [parameter.name for parameter in parameters]
        self.gold = _GOLD | {name_key(answer_column or "answer")}

    def _is_gold(self, name: str) -> bool:
        return (key := name_key(name)) in self.gold or (key in _PERHAPS_GOLD and key not in self.columns)

    def _is_known(self, name: str) -> bool:
        return name_key(name) in {*_PROMPTS, *self.columns} or self._is_gold(name) or name in (*OF_VERL, *OF_TRL)

    def _response(self) -> str:
        """The parameter that gets it."""
        if "response" in self.names:
            return "response"
        first, named = self.names[0], [name for name in self.names if name_key(name) in _RESPONSES]
        if named and (self._is_known(first) or first in named or name_key(named[0]) not in self.columns):
            return named[0]
        if not self._is_known(first):
            return first
        # `answer`, `solution` or a column's name may well mean the model's, if nothing else could.
        free = [p.name for p in self.parameters if p.default is p.empty and not self._is_known(p.name)]
        loose = first in ("answer", "solution") or not (
            self._is_gold(first) or name_key(first) in _PROMPTS or first in (*OF_VERL, *OF_TRL)
        )
        has_gold = len(self.names) == 1 or any(map(self._is_gold, self.names[1:]))
        if loose and not free and (has_gold or not self._is_gold(first)):
            return first
        if len(free) == 1 and (not loose or first == "answer"):
            return free[0]
        raise UserError(
            f"It is not clear which parameter of {self.name}({', '.join(self.names)}) is the response. {FORMS}"
        )

    def _lacking(self, name: str, source: str) -> UserError:
        return UserError(f"The reward {self.name} takes {name}, which is not a column of {source}. {FORMS}")

    def one_at_a_time(self, source: str) -> Sources:
        response = self._response()
        found, others = {response: "response"}, [name for name in self.names if name != response]
        for place, parameter in enumerate(self.parameters):
            name, key = parameter.name, name_key(parameter.name)
            second = place == 1 and parameter.kind != parameter.KEYWORD_ONLY and "answer" not in others
            if name == response:
                continue
            if (
                name in ("answer", "prompt")
                or (name in OF_VERL and ("solution_str" in found or key not in self.columns))
                or (name == "ground_truth" and "solution_str" in found)
            ):
                found[name] = name
            elif key in self.columns:
                found[name] = "answer" if second and key in self.gold else f".{key}"
            elif self._is_gold(name) and (second or _needs_a_value(parameter)):
                found[name] = "answer"
            elif key in _PROMPTS and _needs_a_value(parameter):
                found[name] = "prompt"
            elif (
                second
                and not any(map(self._is_gold, others))
                and (_needs_a_value(parameter) or parameter.default == "")
            ):
                found[name] = "answer"
            elif parameter.default is parameter.empty:
                raise self._lacking(name, source)
        return found

    def as_lists(self, source: str) -> Sources:
        """TRL passes everything by name."""
        found = {}
        for parameter in self.parameters:
            name, key = parameter.name, name_key(parameter.name)
            if name in OF_TRL:
                found[name] = name
            elif key in self.columns:
                found[name] = f".{key}"
            elif self._is_gold(name) and _needs_a_value(parameter):
                found[name] = "answer"
            elif parameter.default is parameter.empty:
                raise self._lacking(name, source)
        return found
