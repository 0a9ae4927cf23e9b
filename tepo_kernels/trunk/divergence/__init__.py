"""These modules compare a model with one or more targets, such as teachers, over the whole vocabulary.

Each target runs first, without a graph, and leaves its last hidden states and its head (`target`). The model then runs
into a head that has both sides (`head`). `scores` takes these steps for one batch.
"""
