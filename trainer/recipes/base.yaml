# For a base model: no template, and a text that it continues with a solution.
format: 1
chat_template: false
prompt_template: "Solve the problem step by step, and put the final answer in \\boxed{}.\n\nProblem: {prompt}\n\nSolution:"
