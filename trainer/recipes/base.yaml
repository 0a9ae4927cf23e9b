# For a base model: no template, and two solved problems for it to follow. It stops before it makes up another.
format: 1
chat_template: false
chat_prefix: null
chat_template_kwargs: null
prompt_template: |-
  Solve each problem step by step, then give the answer.

  Problem: What is half of 18?
  Solution: Half of 18 is 18 / 2 = 9.
  Answer: 9

  Problem: How many days are in 3 weeks?
  Solution: A week has 7 days, and 3 * 7 = 21.
  Answer: 21

  Problem: {prompt}
  Solution:
stop_text: "\nProblem"
