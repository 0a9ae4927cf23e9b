"""Teach distilgpt2 to talk about animals with the drop-in call, checking each update against plain autograd."""

import re

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from tepo_kernels import group_advantages, reference, tepo_loss, token_logprobs

MODEL, PROMPT, SAMPLES, LENGTH, UPDATES = "distilbert/distilgpt2", "My favourite pet is a", 32, 6, 3
ANIMAL = re.compile(r"\b(cat|dog|pupp|kitt|rabbit|bird|fish|bear|pig|horse|mouse|rat)", re.IGNORECASE)


def main() -> None:
    torch.manual_seed(0)
    tokenizer, model = AutoTokenizer.from_pretrained(MODEL), AutoModelForCausalLM.from_pretrained(MODEL).eval()
    parameters = list(model.parameters())
    optimizer = torch.optim.AdamW(parameters, lr=3e-6)

    prompts = tokenizer([PROMPT] * SAMPLES, return_tensors="pt")
    ids = model.generate(**prompts, do_sample=True, top_k=0, max_new_tokens=LENGTH, pad_token_id=tokenizer.eos_token_id)
    responses = ids[:, -LENGTH:]
    rewards = torch.tensor([float(bool(ANIMAL.search(text))) for text in tokenizer.batch_decode(responses)])
    adv = group_advantages(rewards[None])[0]
    ends = responses == tokenizer.eos_token_id
    labels = responses.masked_fill(ends.cumsum(1) > ends, -100)  # train up to the first end token
    print(f"{rewards.sum():.0f} of {SAMPLES} samples name an animal.")

    def logits() -> torch.Tensor:
        return model(ids, logits_to_keep=LENGTH + 1).logits  # [B,T+1,V]: the last position is ignored

    old_logp = token_logprobs(logits().detach(), labels)
    for update in range(UPDATES):
        loss = tepo_loss(logits(), old_logp, adv, labels)
        expected = reference.tepo_loss(logits()[:, :-1], old_logp, adv, labels != -100, labels)
        optimizer.zero_grad()
        loss.backward()
        truth = torch.cat([grad.flatten() for grad in torch.autograd.grad(expected, parameters)])
        error = (torch.cat([parameter.grad.flatten() for parameter in parameters]) - truth).norm() / truth.norm()
        print(f"update {update}: loss {loss:.6f}, reference {expected:.6f}, gradients differ by {error:.1e}")
        assert abs(loss - expected) < 1e-5 and error < 1e-3
        optimizer.step()

    gain = (token_logprobs(logits().detach(), labels) - old_logp).sum(1)
    rewarded, others = gain[rewards == 1].mean().exp(), gain[rewards == 0].mean().exp()
    print(f"Rewarded samples are now {rewarded:.2f} times as likely, and the others {others:.2f} times.")
    assert rewarded > 1 > others


if __name__ == "__main__":
    main()
