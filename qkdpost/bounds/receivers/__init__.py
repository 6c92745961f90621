"""The solver for a stated receiver. `core.receivers` checks whatever it finds.

`designs` and `programs` make the family's weights from the settings and an index, and never see a count. `search` lets
a block's counts pick among them.
"""
