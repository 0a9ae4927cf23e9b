# For a chat model: its template, an instruction to mark the answer, and two examples.
# A small model ignores the instruction alone, and copies the method of a single example.
format: 1
chat_template: true
prompt_template: "{prompt}\n\nEnd your reply with \"Answer:\" and the answer."
chat_prefix:
  - {role: user, content: "What is half of 18?"}
  - {role: assistant, content: "Half of 18 is 9.\nAnswer: 9"}
  - {role: user, content: "How many days are in 3 weeks?"}
  - {role: assistant, content: "A week has 7 days, and 3 * 7 = 21.\nAnswer: 21"}
stop_text: null
