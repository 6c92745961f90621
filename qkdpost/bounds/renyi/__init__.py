"""The renyi bound, whose proof is in docs/renyi.md.

A length rests on three modules: `source`, `priors` and `checker`. They import none of the others.

`designs`, `programs` and `interior_point` make each family's weights from the settings and an index, and never see a
count. `search` lets a block's counts pick among them. `method` adds `screening`, `estimates` and words.
"""
