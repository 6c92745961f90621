import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qkdpost import InputError
from qkdpost.support.strict_json import load_json

TEXT = st.text('ab:" {[\\', max_size=3)
VALUES = st.recursive(
    st.none() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | TEXT,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(TEXT, inner, max_size=2),
    max_leaves=4,
)


@given(st.lists(st.tuples(TEXT, st.sampled_from([":", " :", ": ", "\n:"]), VALUES), max_size=4), st.booleans())
def test_a_repeated_key_is_refused_however_it_is_spaced_and_all_else_is_read(pairs, nested):
    text = "{" + ",".join(f"{json.dumps(key)}{colon}{json.dumps(value)}" for key, colon, value in pairs) + "}"
    text = f'{{"outer": {text}}}' if nested else text
    if len({key for key, _, _ in pairs}) < len(pairs):
        with pytest.raises(InputError, match="duplicate key"):
            load_json(text.encode())
    else:
        assert load_json(text.encode()) == json.loads(text)
