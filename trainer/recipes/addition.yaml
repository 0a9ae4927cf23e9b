# Adding three-digit numbers: needs no download and no GPU. Without a model, a tiny one is made and warmed up.
format: 1
data: addition
sampler: transformers
sampler_batch_size: 512
max_response_tokens: 34
steps: 50
prompts_per_step: 32
minibatch_prompts: 16
max_sampling_rounds: 5
learning_rate: 7.0e-5
microbatch_tokens: 8192
holdout: 512
eval_temperature: 1.0
save_every: 50
