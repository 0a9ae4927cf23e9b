"""This package decides each token's position, and what the model makes of it.

`numbering` gives the `position_ids` of a batch in any layout. `axes` asks a model how it numbers an image. `rotary`
serves the embeddings whose frequencies depend on a row's length.
"""
