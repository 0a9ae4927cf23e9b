# Adding three-digit numbers: needs no download and no GPU. Without a model, a tiny one is made and warmed up.
format: 1
data: addition
sampler: transformers
sampler_batch_size: 512
max_response_tokens: 48
steps: 60
prompts_per_step: 32
minibatch_prompts: 16
max_sampling_rounds: 2
learning_rate: 3.0e-4
microbatch_tokens: 8192
holdout: 512
eval_temperature: 1.0
save_every: 50
