# For a chat model: its template, and an instruction to mark the answer.
format: 1
chat_template: true
prompt_template: "{prompt}\n\nEnd your reply with a line of the form \"Answer: ...\"."
