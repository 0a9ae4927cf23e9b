# grpo with a higher upper clip.
format: 1
objective: clip_higher
eps: 0.2
eps_high: 0.28
