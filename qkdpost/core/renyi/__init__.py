"""The checker of the renyi bound, whose proof is in docs/renyi.md. The solver, which need not be trusted, is apart.

A length rests on `source`, `priors` and `checker`. `mixture` can only withhold it.
"""
