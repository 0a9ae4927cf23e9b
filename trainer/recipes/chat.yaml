# For a chat model: its template, an instruction to mark the answer, and an example, without which small models do not.
format: 1
chat_template: true
prompt_template: "{prompt}\n\nEnd your reply with \"Answer:\" and the answer."
chat_prefix:
  - {role: user, content: "What is half of 18?"}
  - {role: assistant, content: "18 / 2 = 9.\nAnswer: 9"}
stop_text: null
