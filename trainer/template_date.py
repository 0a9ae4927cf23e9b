"""This module makes a chat template show one fixed day, so that a run's prompts do not change at midnight.

Templates ask for the date with `strftime_now(format)`. transformers lets only plain data into a template, so we cannot
pass a function of that name. We put a macro of that name in front of the template instead.
"""

import datetime
import string
from typing import Any

# transformers drops the line end after a tag, so the macro adds nothing to the prompt.
_MACRO = """\
{% macro strftime_now(format) %}
    {% set date = namespace(text=format) %}
    {% for directive, value in fixed_date_fields.items() %}
        {% set date.text = date.text.replace(directive, value) %}
    {% endfor %}
    {{- date.text -}}
{% endmacro %}
"""
_DIRECTIVES = [f"%{flag}{letter}" for flag in ("", "-") for letter in string.ascii_letters]


def with_a_fixed_date(tokenizer: Any, options: dict[str, Any], date: datetime.date) -> dict[str, Any]:
    """Returns these options of `apply_chat_template`, changed so that the template takes `date` for today."""
    if "strftime_now" not in str(options.get("chat_template") or getattr(tokenizer, "chat_template", "")):
        return options
    source = tokenizer.get_chat_template(options.get("chat_template"), options.get("tools"))
    fields = {directive: date.strftime(directive) for directive in _DIRECTIVES}
    return options | {"chat_template": _MACRO + source, "fixed_date_fields": fields}
