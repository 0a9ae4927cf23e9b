"""A scorer runs a batch through a prepared model and into a head."""

from typing import Any, TypeVar

import torch
from torch import Tensor

from .._compat import torch_internals
from .._op.sharded.joining import joined
from .._op.transfers import upload
from . import arrange
from .batch import Batch
from .handover.loans import KeepingLoan, Loan
from .heads import Head, HeadOptions, LogprobsHead
from .images import tower
from .images.trial import confirm_images
from .model.prepared import PreparedModel
from .parts.walk import Stop
from .pieces import counting
from .plan.mode import Mode
from .ranks import Ranks
from .running import forward
from .running.forward import Outcome, Request, RouterLoss
from .splitting import slices
from .splitting.group import SequenceGroup, contents_of
from .trials import modes, sandbox

Result = TypeVar("Result")


class Scorer:
    """Runs passes over one batch, and counts their tokens.

    `router_loss` maps the router logits of a mixture of experts to an auxiliary loss, which a pass then leaves in
    `aux_loss`. That loss reaches every attended token, so no row can be skipped.

    A checkpointed layer runs at most `max_layer_tokens` tokens at once. None suits the model and the device.

    A pass that leaves out all the batch's images still runs the vision tower, so that it gets a gradient of zeros.
    `step_trains_the_tower` spares that, if some pass of the same optimiser step is known to have an image.

    With a `stop`, the batch is that micro-batch of a walk. The ranks that shard the model must all have one, or none.

    With `sequences`, the ranks of that group split each pass, and all get its whole result.
    """

    def __init__(
        self,
        model: PreparedModel,
        batch: Batch,
        router_loss: RouterLoss | None = None,
        max_layer_tokens: int | None = None,
        step_trains_the_tower: bool = False,
        stop: Stop | None = None,
        sequences: SequenceGroup | None = None,
    ) -> None:
        self.model = model
        self.batch = batch
        self.router_loss = router_loss
        self.max_layer_tokens = counting.checked_limit(max_layer_tokens)
        self.step_trains_the_tower = step_trains_the_tower
        self.stop = stop
        self.sequences = sequences
        self.same_in_the_group: list[Any] = []  # Callers add the arguments that the ranks of `sequences` must share.
        self.may_borrow = True  # If not, it only joins the other ranks at the stop.
        self.aux_loss: Tensor | None = None
        self.tokens_run = 0  # through the trunk's weights, in all passes so far

    @property
    def can_split_rows(self) -> bool:
        """Says whether some of the rows may run in a pass of their own. The answer is the same on all ranks."""
        return self.model.skips_rows and self.router_loss is None

    def may_omit_pass(self, rows: Tensor) -> bool:
        """Says whether a pass over these rows has nothing to do, and no other rank can be waiting for it."""
        has_other_ranks = bool(Ranks.of_the_world(self.batch.device).groups)
        return not has_other_ranks and not self.batch.cpu_mask[rows].any()

    def run(self, head: Head[Result], rows: Tensor) -> Result:
        """Gives `head` the trained tokens of these rows, which are a [B] mask on the CPU, and returns its result."""
        with self.model.lock:
            try:
                modes.confirm(self.model, self.batch.cpu_ids, self.batch.attended, self.batch.device)
                confirm_images(self.model, self.batch, self.model.ranks_that_meet_in_the_tower(), self.batch.device)
                self._require_the_same_in_the_group(rows)
                return self._run_in_the_fastest_mode(head, self.batch.scored(rows), self._loan(rows))
            except BaseException:
                if self.stop is not None:
                    self.stop.walk.end()
                # Whatever broke this call may also have broken a trial, whose result must not outlive it.
                self.model.is_stale |= self.model.a_trial_raised
                raise

    @torch.compiler.disable
    def _require_the_same_in_the_group(self, rows: Tensor) -> None:
        """Compares all that decides the layout or the result, in one collective."""
        if self.sequences is None:
            return
        model = self.model
        state = (model.mode_for(self.batch.has_images), model.keeping, model.cutting, torch.is_grad_enabled())
        options = (self.max_layer_tokens, self.stop and self.stop.number)
        values = [*contents_of(self.batch), rows, state, options, *self.same_in_the_group]
        self.sequences.require_the_same(values, model.ranks)

    @torch.compiler.disable
    def _loan(self, rows: Tensor) -> Loan | None:
        if self.stop is None:
            return None
        can_borrow = self.model.keeping is not None and self.model.mode_for(self.batch.has_images) is Mode.FLAT
        borrowers = rows & self.batch.cpu_mask.any(1) & (can_borrow and self.may_borrow)
        return self.stop.walk.loan(self.stop.number, self.model, self.batch, borrowers, self._keep)

    def _keep(self, loan: KeepingLoan | None) -> None:
        """Runs the loan's path without a graph. A rank that has none runs a placeholder if another rank has one."""
        if not self.model.ranks.any(loan is not None):
            return
        no_rows = ~self.batch.all_rows
        head = LogprobsHead(self.batch.labels.flatten()[:0], HeadOptions())
        with torch.no_grad(), sandbox.expecting_no_backward(self.model.lm.outer):
            self._run_in_the_fastest_mode(head, self.batch.scored(no_rows), loan)
        if loan is not None:
            loan.commit()

    def _run_in_the_fastest_mode(self, head: Head[Result], scored: Tensor, loan: Loan | None) -> Result:
        request, own_tokens = self._request(scored, loan)
        own_head = head if own_tokens is None else head.of_tokens(own_tokens)
        try:
            outcome = forward.run_with_all_ranks(self.model, request, own_head)
        except Exception as error:
            if not torch_internals.is_graph_break(error):
                raise
            outcome = self._after_a_graph_break(request, own_head)

        if outcome.reason is not None:
            fall_back = self.model.fall_back_for_images if request.has_pixels else self.model.fall_back
            fall_back(Mode.PADDED, outcome.reason)
            return self._run_in_the_fastest_mode(head, scored, loan)
        self.tokens_run += request.layout.tokens_run
        self.aux_loss = outcome.router_loss
        return outcome.value if own_tokens is None else self.joined(outcome.value, own_tokens, int(scored.sum()))

    @torch.compiler.disable
    def joined(self, result: Result, own_tokens: Tensor, count: int) -> Result:
        """Takes tensors with an entry for each of this rank's tokens, and returns those of the whole group."""
        assert self.sequences is not None
        group = self.sequences.group

        def join(leaf: Any) -> Any:
            return joined(leaf, own_tokens.to(leaf.device), count, group) if isinstance(leaf, Tensor) else leaf

        whole: Result = torch_internals.map_tensors(join, result)
        return whole

    @torch.compiler.disable
    def _request(self, scored: Tensor, loan: Loan | None) -> tuple[Request, Tensor | None]:
        """In a sequence group, it also returns which of the scored tokens are this rank's."""
        request = self._arranged(scored, loan)
        sequences = self.sequences
        is_split = sequences is not None and slices.can_be_split(self.model, request, sequences)
        ranks = sequences.size if sequences is not None and is_split else 1
        request = counting.in_pieces(self.model, self.batch, request, self.max_layer_tokens, ranks)
        if sequences is None:
            return request, None

        share_of = slices.with_a_slice_of_the_row if is_split else slices.with_some_of_the_scored_tokens
        share = share_of(request, sequences)
        return share.request, upload(share.scored, self.batch.device)

    def _arranged(self, scored: Tensor, loan: Loan | None) -> Request:
        model = self.model
        batch = self.batch
        request = arrange.request_for(model, batch, scored, self.router_loss, model.mode_for(batch.has_images), loan)
        if not model.lm.takes_images or not model.skips_rows:
            return request

        runs_the_tower = request.has_pixels or (self._owes_the_tower_zeros() and not self._borrows_an_image(request))

        # Another rank would wait in the vision tower for this one, so this one runs an image too.
        some_rank_has_pixels = self.model.ranks_that_meet_in_the_tower().any(runs_the_tower)
        can_take_a_row = batch.can_be_rearranged and not (batch.media and batch.media.reason)
        if some_rank_has_pixels and not request.has_pixels and can_take_a_row and model.image_sample is not None:
            return arrange.request_with_an_image(model, batch, scored, self.router_loss, model.mode_for(True), loan)
        return request

    def _owes_the_tower_zeros(self) -> bool:
        """The model's own pass would give it zeros for the images that we left out, and an optimiser sees that."""
        if not self.batch.has_images or self.step_trains_the_tower or not torch.is_grad_enabled():
            return False
        return bool(tower.trained_parameters(self.model.lm))

    def _borrows_an_image(self, request: Request) -> bool:
        """If so, the part that runs that image gives the tower its gradient."""
        if request.loan is None or self.batch.media is None:
            return False
        return any(
            int(self.batch.attended[image.row, : image.columns[0]].sum()) < length
            for image in self.batch.media.images
            if (length := min(request.loan.borrowed.get(image.row, 0), request.layout.borrowed))
        )

    def _after_a_graph_break(self, request: Request, head: Head[Result]) -> Outcome:
        """With `fullgraph=True`, none of our code may run inside the compiled part. The packing goes first."""
        if request.layout.mode.shares_prefixes:
            return Outcome(None, reason="its layers are compiled with fullgraph=True")
        return forward.call_the_model(self.model, request, head, "the model is compiled with fullgraph=True")
