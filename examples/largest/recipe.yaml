# SmolLM2-135M-Instruct learns to pick the largest of three numbers, on a CPU. Run it from the repository's root.
format: 1
model: HuggingFaceTB/SmolLM2-135M-Instruct
data: examples/largest/train.csv
eval_data: examples/largest/test.csv

# With this example the model marks its answers from the start, so only the right answer is left to learn.
chat_template: true
chat_prefix:
  - {role: system, content: ""} # in the place of the template's own, to keep the prompt short
  - {role: user, content: "Which is largest: 2, 9 or 4?"}
  - {role: assistant, content: "Answer: 9"}
max_response_tokens: 8

sampler: transformers
steps: 16
prompts_per_step: 4
max_sampling_rounds: 4
lora_rank: 16
learning_rate: 3.0e-4
lr_schedule: linear # at a constant rate, late steps can undo the gain
eval_every: 4
