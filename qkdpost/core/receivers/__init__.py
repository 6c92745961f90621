"""The renyi bound for a stated receiver, and for a sender with three states. Its proof is in docs/receivers-proof.md.

A length rests on `devices`, `priors` and `checker`. `checks` can only withhold it.
"""
