"""Plain data and arrays out of the pickles in which pandas keeps names and strings.

Only the opcodes of plain data are allowed, and each name in a pickle gets an inert stand-in: nothing that a pickle
names is imported or called.
"""

import io
import math
import pickle
import pickletools
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from itertools import filterfalse, islice
from typing import Any, ClassVar

import numpy as np

from qkdpost.support.errors import InputError, refusing, shown

MAX_PICKLE_BYTES = 2**25
_MOST_OBJECTS = 2**21
_PLAIN = (str, bytes, int, float, type(None))
_ALLOWED = re.compile(
    r"(SHORT_|LONG_|EMPTY_)?(BIN)?(INT|LONG|FLOAT|STRING|UNICODE|BYTES|BYTEARRAY|GET|PUT|LIST|TUPLE|DICT)\d?|NONE|MARK"
    r"|NEW(TRUE|FALSE|OBJ)|MEMOIZE|APPENDS?|SETITEMS?|(STACK_)?GLOBAL|REDUCE|BUILD|PROTO|FRAME|STOP"
)
_TOO_MANY = 'holds a pickle of too many objects. Save it with format="table".'
_NUMPY = re.compile(r"numpy(?:\._?core\.(?:multiarray|numeric))? (_reconstruct|_frombuffer|ndarray|dtype|scalar)")


@dataclass(eq=False)
class _Named:
    """Stands for a class or function that the pickle names, or for an object under construction."""

    name: str
    value: Any = None


def load_plain(raw: bytes, *, lenient: bool = False) -> Any:
    """The value in a pickle. If `lenient`, any other object becomes an inert stand-in, and is not refused."""
    if len(raw) > MAX_PICKLE_BYTES:
        raise InputError(f'holds a pickle of over {MAX_PICKLE_BYTES:,} bytes. Save it with format="table".')
    # pickle has no one error for damaged data.
    with refusing(lambda _: "holds a damaged pickle", Exception), warnings.catch_warnings(action="ignore"):
        # This pass also finds a length that the bytes do not bear out. It warns of bad escapes in strings.
        codes = Counter(opcode.name for opcode, _, _ in islice(pickletools.genops(raw), 4 * _MOST_OBJECTS))
        for code in filterfalse(_ALLOWED.fullmatch, codes):
            raise InputError(f"holds a pickle that is more than plain data ({code}), which qkdpost never runs")
        if not codes["STOP"] or sum(codes[code] for code in ("MEMOIZE", "PUT", "LONG_BINPUT", "MARK")) > _MOST_OBJECTS:
            raise InputError(_TOO_MANY)
        value = _Machine(raw, lenient).load()
    return value.value if isinstance(value, _Named) else value


class _Machine(pickle._Unpickler):
    """Python's own parser, with ours in the place of each opcode that would call, change or hash an object."""

    stack: list[Any]
    pop_mark: Any

    def __init__(self, raw: bytes, lenient: bool) -> None:
        super().__init__(io.BytesIO(raw), encoding="latin-1")
        self._lenient, self._elements = lenient, 0

    def _reduce(self) -> None:
        arguments = self.stack.pop()
        self.stack[-1] = self._call(self.stack[-1], arguments)

    def _build(self) -> None:
        state, target = self.stack.pop(), self.stack[-1]
        if target.name == "dtype":
            target.value = target.value.newbyteorder(state[1] if state[1] in ("<", ">") else "=")
        elif target.name == "_reconstruct":
            target.value = self._array(state[-1], state[-3], state[-4], "F" if state[-2] is True else "C")

    def _update(self, items: list[Any]) -> None:
        dict.update(self.stack[-1], _entries(items))

    dispatch: ClassVar[dict[int, Any]] = pickle._Unpickler.dispatch | {
        pickle.REDUCE[0]: _reduce,
        pickle.NEWOBJ[0]: _reduce,
        pickle.BUILD[0]: _build,
        pickle.DICT[0]: lambda self: (entries := _entries(self.pop_mark()), self.stack.append(entries)),
        pickle.SETITEM[0]: lambda self: self._update([self.stack.pop(-2), self.stack.pop()]),
        pickle.SETITEMS[0]: lambda self: self._update(self.pop_mark()),
    }

    def find_class(self, module: str, member: str) -> _Named:
        if match := _NUMPY.fullmatch(name := f"{module} {member}"):
            return _Named(match[1])
        if self._lenient or name == "_codecs encode":
            return _Named("encode" if name == "_codecs encode" else "other")
        raise InputError(f"holds a pickle that names {shown(name.replace(' ', '.'))}, which qkdpost never runs")

    def _call(self, function: _Named, arguments: tuple[Any, ...]) -> Any:
        if function.name == "encode":
            self._spend(len(arguments[0]) // 16)
            return str.encode(arguments[0], "latin-1")
        if function.name == "dtype":
            if re.fullmatch(r"O[48]?|[biuf][1248]|[SU][1-9]\d{0,2}", arguments[0]):
                return _Named("dtype", np.dtype("O" if arguments[0][0] == "O" else arguments[0]))
            if not self._lenient:
                raise InputError(f"holds a pickled array of the type {shown(arguments[0])}, which is not plain data")
        if function.name == "scalar" and arguments[0].name == "dtype":
            return self._array(arguments[1], arguments[0], (), "C").item()
        if function.name == "_frombuffer":
            return _Named("array", self._array(*arguments))
        return _Named("_reconstruct" if function.name == "_reconstruct" else "other")

    def _spend(self, elements: int) -> None:
        """A pickle can use one long list again and again."""
        self._elements += elements
        if self._elements > 4 * _MOST_OBJECTS:
            raise InputError(_TOO_MANY)

    def _array(self, data: Any, kind: _Named, shape: Any, order: Any) -> Any:
        if kind.name != "dtype" or len(shape) > 2 or not all(type(n) is int and 0 <= n < 2**31 for n in shape):
            raise ValueError
        self._spend(max(math.prod(shape), len(data) // 8))
        if kind.value.kind != "O":
            raw = data.encode("latin-1") if isinstance(data, str) else data
            return np.frombuffer(raw, kind.value).reshape(shape, order="F" if order == "F" else "C")
        if type(data) is not list or len(data) != math.prod(shape):
            raise ValueError
        if not all(isinstance(item, _PLAIN) for item in data):
            raise InputError("holds a pickled array of objects that are not plain text or numbers")
        return np.array(data, object).reshape(shape)


def _entries(items: list[Any]) -> dict[Any, Any]:
    """Keys are short and flat, because hashing a nested or enormous one can take for ever."""
    for key in items[::2]:
        if not isinstance(key, _PLAIN) or (isinstance(key, int) and abs(key) > 2**60):
            raise ValueError
    return dict(zip(items[::2], items[1::2], strict=True))
