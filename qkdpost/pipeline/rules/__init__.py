"""The three rules for counting each record once. docs/counting-once.md states them, with their error rates.

1. `intervals`: the intervals of one source must not overlap.
2. `copies` and `sums`: counts that exactly repeat earlier ones, or their sum, are a copy.
3. `noise`: honest records have independent shot noise. `growth` covers running totals that are too few for that test.

`rulebook` applies them together, to the records that `sample` chooses.
"""
