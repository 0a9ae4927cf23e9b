# The paper's set-up, for eight A100s. It combines with any method: `tepo train paper grpo`.
format: 1
model: Qwen/Qwen2.5-7B
data: BytedTsinghua-SIA/DAPO-Math-17k:train
prompts_per_step: 64
group_size: 8
temperature: 1.0
minibatch_prompts: 16
epochs: 2 # the paper's eight updates a rollout
learning_rate: 5.0e-7
max_prompt_tokens: 2024
max_response_tokens: 8192

# The rest is our choice.
steps: 300
chat_template: false
bf16: true
zero_stage: 3
gradient_checkpointing: true
microbatch_tokens: 10240
max_layer_tokens: 2048
