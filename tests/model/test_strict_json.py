import codecs
import json
import random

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


def test_the_compiled_parser_agrees_with_the_plain_one_on_damaged_text():
    def outcome(raw):
        try:
            return repr(load_json(raw))
        except InputError as error:
            return str(error)

    rng, whole = random.Random(1), b'{"seq": 7, "time": 1.5e9, "source": "a:b", "X": {"errors": [1, 20], "seq": null}}'
    pieces = [
        b"",
        *b'" : , { } [ ] - 0 . e999 NaN \\ \\ud800 \xff \0 "seq":1, "s\\u0065q":1, 99999999999999999999'.split(),
    ]
    for _ in range(3000):
        raw = whole
        for _ in range(rng.randint(1, 2)):
            place = rng.randrange(1, len(raw) + 1)
            raw = raw[:place] + rng.choice(pieces) + raw[place + rng.choice([0, 0, 1, 5, 99]) :]
        # The compiled parser is tried only on what starts with a brace. A mark of the encoding hides that.
        assert outcome(raw) == outcome(codecs.BOM_UTF8 + raw), raw
