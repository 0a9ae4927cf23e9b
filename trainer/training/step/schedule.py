"""This function gives the learning rate of a step. It has no state, so a resumed run has exactly the same."""

import torch
import transformers

from ...recipes import Recipe


def learning_rate(recipe: Recipe, step: int) -> float:
    """Follows transformers' own schedule, which counts the steps that are done."""
    name = "constant_with_warmup" if recipe.lr_schedule == "constant" else recipe.lr_schedule
    scheduler = transformers.get_scheduler(name, torch.optim.SGD([torch.zeros(1)]), recipe.warmup_steps, recipe.steps)
    return float(recipe.learning_rate * scheduler.lr_lambdas[0](step - 1))
