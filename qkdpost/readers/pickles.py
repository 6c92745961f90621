"""Plain data and arrays out of the pickles in which pandas keeps names and strings.

The opcodes are interpreted here, and `pickle` never sees them: nothing that a pickle names is imported or called.
"""

import math
import pickletools
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from qkdpost.support.errors import InputError, refusing, shown

MAX_PICKLE_BYTES = 2**25
_MOST_OBJECTS = 2**21
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, OverflowError)
_PLAIN = (str, bytes, int, float, type(None))
_LITERALS = re.compile(r"(SHORT_)?(BIN)?(INT|LONG|FLOAT|STRING|UNICODE|BYTES|BYTEARRAY)[1248]?")
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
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
    with refusing(lambda _: "holds a damaged pickle", *_DAMAGE), warnings.catch_warnings(action="ignore"):
        value = _Machine(lenient).run(raw)  # it warns of bad escapes in strings
    return value.value if isinstance(value, _Named) else value


class _Machine:
    def __init__(self, lenient: bool) -> None:
        self._lenient = lenient
        self._stack: list[Any] = []
        self._outer: list[list[Any]] = []
        self._memo: dict[int, Any] = {}
        self._elements = 0

    def run(self, raw: bytes) -> Any:
        for count, (opcode, argument, _) in enumerate(pickletools.genops(raw)):
            if count > 4 * _MOST_OBJECTS or max(len(self._stack), len(self._memo), len(self._outer)) > _MOST_OBJECTS:
                raise InputError('holds a pickle of too many objects. Save it with format="table".')
            self._step(opcode.name, argument)
        return self._stack.pop()

    def _marked(self) -> list[Any]:
        items, self._stack = self._stack, self._outer.pop()
        return items

    def _popped(self, count: int) -> list[Any]:
        return [self._stack.pop() for _ in range(count)][::-1]

    def _step(self, code: str, argument: Any) -> None:
        value: Any
        if code.endswith("GET"):
            value = self._memo[argument]
        elif code.endswith("PUT") or code == "MEMOIZE":
            self._memo[len(self._memo) if argument is None else argument] = self._stack[-1]
            return
        elif _LITERALS.fullmatch(code):
            value = bytes(argument) if isinstance(argument, bytearray) else argument
        elif code in _CONSTANTS:
            value = _CONSTANTS[code]
        elif code in ("EMPTY_LIST", "LIST"):
            value = self._marked() if code == "LIST" else []
        elif code.startswith("TUPLE"):
            value = tuple(self._marked() if code == "TUPLE" else self._popped(int(code[-1])))
        elif code in ("EMPTY_DICT", "DICT"):
            value = _entries(self._marked() if code == "DICT" else [])
        elif code in ("GLOBAL", "STACK_GLOBAL"):
            value = self._named(argument or " ".join(self._popped(2)))
        elif code in ("REDUCE", "NEWOBJ"):
            value = self._call(*self._popped(2))
        else:
            self._change(code)
            return
        self._stack.append(value)

    def _change(self, code: str) -> None:
        """The opcodes that push nothing."""
        if code == "MARK":
            self._outer.append(self._stack)
            self._stack = []
        elif code in ("APPEND", "APPENDS"):
            items = self._marked() if code == "APPENDS" else self._popped(1)
            list.extend(self._stack[-1], items)
        elif code in ("SETITEM", "SETITEMS"):
            entries = _entries(self._marked() if code == "SETITEMS" else self._popped(2))
            dict.update(self._stack[-1], entries)
        elif code == "BUILD":
            state, target = self._stack.pop(), self._stack[-1]
            if target.name == "dtype":
                target.value = target.value.newbyteorder(state[1] if state[1] in ("<", ">") else "=")
            elif target.name == "_reconstruct":
                target.value = self._array(state[-1], state[-3], state[-4], "F" if state[-2] is True else "C")
        elif code not in ("PROTO", "FRAME", "STOP", "READONLY_BUFFER"):
            raise InputError(f"holds a pickle that is more than plain data ({code}), which qkdpost never runs")

    def _named(self, name: str) -> _Named:
        if match := _NUMPY.fullmatch(name):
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
            raise InputError('holds a pickle of too many objects. Save it with format="table".')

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
