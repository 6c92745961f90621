"""Clocks, gates and the comparison of bases. docs/sifting.md describes the method.

`SenderHalf` has the pulse pattern, and `ReceiverHalf` the time tags. All that passes between them is in `messages`,
and is public. `qkdpost.sift` joins the two on one machine.
"""
