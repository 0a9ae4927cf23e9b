"""A prefix outlives its micro-batch. A micro-batch that may borrow a prefix from the others is called a part.

`planning` asks whether a model and a batch allow that, and describes the rows to the planner. `walk` then takes one
rank's parts in turn, and gives each pass its loan. `watch` makes sure that the weights stand still meanwhile.
"""
