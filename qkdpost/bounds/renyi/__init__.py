"""The solver of the renyi bound. `core.renyi` checks whatever it finds.

`designs`, `programs` and `interior_point` make each family's weights from the settings and an index, and never see a
count. `search` lets a block's counts pick among them.
"""
