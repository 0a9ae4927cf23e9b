"""This module predicts the tokens that the trainers will run on a user's rollouts, by asking their own planner."""

from typing import NamedTuple

from .. import trunk
from ..trunk import ZeroAdvantage
from .savings import Group, layouts_of

_LOSSES = {
    ZeroAdvantage.SKIP: "Zero advantages are skipped",
    ZeroAdvantage.SCORE: "Their entropy is logged, as in TRL by default",
    ZeroAdvantage.TRAIN: "A KL or an entropy term trains them",
}


class Step(NamedTuple):
    """Describes one rank's optimiser step."""

    groups: int
    size: trunk.LikeRows | trunk.MaxTokens  # of a micro-batch

    def __str__(self) -> str:
        size = f"rows={self.size.rows}" if isinstance(self.size, trunk.LikeRows) else f"tokens={self.size.tokens}"
        return f"--step-groups={self.groups} --microbatch-{size}"


class Prediction(NamedTuple):
    with_a_graph: int
    without_a_graph: int

    @property
    def work(self) -> float:
        return self.with_a_graph + trunk.COST_WITHOUT_A_GRAPH * self.without_a_graph


def _rows_to_plan(model: trunk.PreparedModel, groups: list[Group], row_for_each_turn: bool) -> list[trunk.RowToPlan]:
    rows = []
    for group in groups:
        for row, has_advantage in group.rows(row_for_each_turn):
            planned = trunk.row_of_text(row.ids, int(row.trained.argmax()), model.mode, model.rotary.group_of)
            rows.append(planned._replace(has_advantage=has_advantage))
    return rows


def predict(
    model: trunk.PreparedModel, groups: list[Group], step: Step, row_for_each_turn: bool
) -> dict[ZeroAdvantage, Prediction]:
    """Each step takes the next groups of the file."""
    plans: dict[ZeroAdvantage, list[trunk.StepPlan]] = {kind: [] for kind in _LOSSES}
    for first in range(0, len(groups), step.groups):
        rows = _rows_to_plan(model, groups[first : first + step.groups], row_for_each_turn)
        for kind, own in plans.items():
            zero_advantage = kind if model.skips_rows else ZeroAdvantage.TRAIN
            own.append(trunk.plan_step(rows, model.mode, step.size, zero_advantage, keeping=model.keeping))
    return {
        kind: Prediction(
            sum(plan.tokens_with_a_graph for plan in own), sum(plan.tokens_without_a_graph for plan in own)
        )
        for kind, own in plans.items()
    }


def print_predictions(model: trunk.PreparedModel, groups: list[Group], step: Step) -> None:
    print(f"This is what the trainers will run of this model, with {step}.")
    print("A token without a graph counts as a third of the work.")
    for title, row_for_each_turn in layouts_of(groups).items():
        unpadded = sum(len(row.ids) for group in groups for row, _ in group.rows(row_for_each_turn))
        print(f"\n| {title} | Tokens with a graph | Without one | Times less work than without padding |")
        print("|---|---|---|---|")
        for kind, found in predict(model, groups, step, row_for_each_turn).items():
            gain = f"{unpadded / found.work:.2f}" if found.work else "-"
            print(f"| {_LOSSES[kind]} | {found.with_a_graph:,} | {found.without_a_graph:,} | {gain} |")
    print(flush=True)
