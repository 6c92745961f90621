"""The two parties of error correction. They hold no socket: whoever uses them carries their messages."""

import secrets
from collections.abc import Generator
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qkdpost.reconcile.cascade import Cascade, GaveUp
from qkdpost.reconcile.messages import MOST_CHECK_BITS, SEED_BYTES, Ask, Check, End, check_hash, question_in
from qkdpost.reconcile.passes import ROOT, Bits, depth_of, shuffled_order, stretches
from qkdpost.support.errors import InputError

MOST_BITS = 2**25
"""The receiver needs about 60 bytes of memory for each."""
CHECK_BITS = 50
"""Two strings that still differ pass the check with a chance of about 1e-15."""
State = Literal["working", "agreed", "failed"]


def as_string(bits: ArrayLike, most: float = MOST_BITS) -> Bits:
    """A copy of some bits as bytes of 0 and 1. Raises InputError."""
    array = np.asarray(bits)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "biuf") or not ((array == 0) | (array == 1)).all():
        raise InputError("The bits must be a flat array of zeros and ones.")
    if len(array) > most:
        raise InputError(f"{len(array):,} bits are too many to correct at once. The limit is {most:,}.")
    return array.astype(np.uint8)


class Responder:
    """The sender's side. Its bits are the key, and it tells their parities.

    Args:
        bits: The sender's sifted bits, as zeros and ones.

    Attributes:
        leaked_bits: How many bits it has disclosed so far. They count whether or not the correction succeeds.
        round_trips: How many messages it has answered.
        state: "working", and then the receiver's verdict: "agreed" or "failed".

    Raises:
        InputError: The bits are not zeros and ones, or number over 2^25.

    Example:
        >>> import numpy as np
        >>> from qkdpost.reconcile import Responder
        >>> bits = np.random.default_rng().integers(0, 2, 10_000)
        >>> sender = Responder(bits)
        >>> sender.leaked_bits
        0
    """

    def __init__(self, bits: ArrayLike) -> None:
        self._bits = as_string(bits)
        self.leaked_bits = self.round_trips = 0
        self.state: State = "working"
        self._seed = b""
        self._parities_before: dict[int, Bits] = {}
        """For each pass and each place in it, the parity of all the bits before that place."""

    def answer(self, message: bytes) -> bytes | None:
        """Answer one message of the Corrector.

        Args:
            message: Its bytes.

        Returns:
            The answer, or None to its last message.

        Raises:
            InputError: The message is malformed, is for a string of another length, or comes after the last.
        """
        question = question_in(message)
        if self.state != "working":
            raise InputError("The correction has already ended.")
        if isinstance(question, End):
            self.state, self._parities_before = "agreed" if question.agreed else "failed", {}
            return None
        if isinstance(question, Check):
            disclosed = check_hash(self._bits, question.seed, question.size)
        else:
            disclosed = self._parities(question)
        self.leaked_bits, self.round_trips = self.leaked_bits + len(disclosed), self.round_trips + 1
        return np.packbits(disclosed).tobytes()

    def _parities(self, question: Ask) -> Bits:
        size, self._seed = len(self._bits), self._seed or question.seed
        if question.bits != size:
            raise InputError(f"The receiver has {question.bits:,} bits, and the sender {size:,}.")
        if question.seed != self._seed:
            raise InputError("That message belongs to another correction.")
        answers = [np.empty(0, np.uint8)]
        for number, data in question.nodes.items():
            nodes = np.frombuffer(data, "<u4", len(data) // 4).astype(np.int64)
            if len(data) % 4 or ((nodes < ROOT) | (nodes >> depth_of(size) > 1)).any():
                raise InputError("The receiver asks for a stretch that the bits do not have.")
            if number not in self._parities_before:
                running = np.bitwise_xor.accumulate(self._bits[shuffled_order(self._seed, number, size)])
                self._parities_before[number] = np.append(np.uint8(0), running)
            before, (starts, stops) = self._parities_before[number], stretches(nodes, size)
            answers.append(before[starts] ^ before[stops])
        return np.concatenate(answers)


class Corrector:
    """The receiver's side. It asks until its bits are the sender's, and needs no estimate of the error rate.

    Args:
        bits: The receiver's sifted bits, as zeros and ones. They are copied.
        check_bits: The length of the hash that confirms the result, which counts as leaked. With 0 there is none, and
            the caller must compare the two strings itself.

    Attributes:
        leaked_bits: How many bits the sender has disclosed so far.
        round_trips: How many answers it has had.
        state: "working", "agreed" or "failed".
        reason: Why it failed.

    Raises:
        InputError: The bits are not zeros and ones, or number over 2^25.

    Example:
        After the example of `Responder`:

        >>> from qkdpost.reconcile import Corrector
        >>> receiver = Corrector(bits ^ (np.arange(len(bits)) % 50 == 0))
        >>> message = receiver.ask()
        >>> while (answer := sender.answer(message)) is not None:
        ...     message = receiver.ask(answer)
        >>> receiver.state, int(receiver.errors.sum()), bool((receiver.bits == bits).all())
        ('agreed', 200, True)
    """

    def __init__(self, bits: ArrayLike, check_bits: int = CHECK_BITS) -> None:
        if not 0 <= check_bits <= MOST_CHECK_BITS:
            raise InputError(f"check_bits must be from 0 to {MOST_CHECK_BITS:,}, not {check_bits:,}.")
        self._seed, self._check_bits = secrets.token_bytes(SEED_BYTES), check_bits
        self._cascade = Cascade(as_string(bits), self._seed)
        self._steps = self._run()
        self._awaited: int | None = None
        self.leaked_bits = self.round_trips = 0
        self.state: State = "working"
        self.reason: str | None = None

    @property
    def bits(self) -> Bits:
        """The corrected bits. Until `state` is "agreed" there are none, and this raises an InputError."""
        self._require_agreement()
        return self._cascade.bits

    @property
    def errors(self) -> NDArray[np.bool_]:
        """For each bit, whether it was wrong. Like `bits`, it needs the state "agreed"."""
        self._require_agreement()
        return self._cascade.corrected

    @property
    def estimated_error_rate(self) -> float:
        """What the first few parities suggested. It is there after a failure too."""
        return self._cascade.error_rate

    def ask(self, answer: bytes | None = None) -> bytes:
        """Take the Responder's answer, and make the next message for it.

        Args:
            answer: The answer to the last message, or None at the start.

        Returns:
            The message. Once `state` is no longer "working", it is the last.

        Raises:
            InputError: The answer does not fit the last message, or the correction has ended.
        """
        if self.state != "working":
            raise InputError("The correction has already ended.")
        if (None if answer is None else len(answer)) != (self._awaited and -(-self._awaited // 8)):
            raise InputError("That is not the answer to the last message.")
        try:
            if answer is None or self._awaited is None:
                message, self._awaited = next(self._steps)
            else:
                self.leaked_bits, self.round_trips = self.leaked_bits + self._awaited, self.round_trips + 1
                told = np.unpackbits(np.frombuffer(answer, np.uint8), count=self._awaited)
                message, self._awaited = self._steps.send(told)
            return message.encode()
        except StopIteration:
            self.state = "agreed"
        except GaveUp as error:
            self.state, self.reason = "failed", str(error)
        self._cascade.forget()
        return End(agreed=self.state == "agreed").encode()

    def _run(self) -> Generator[tuple[Ask | Check, int], Bits, None]:
        """Yields each message, with the number of bits in its answer."""
        bits, rounds = self._cascade.bits, self._cascade.run()
        questions = next(rounds, None)
        while questions:
            nodes = {number: own.astype("<u4").tobytes() for number, own in questions.items()}
            answers = yield Ask(bits=len(bits), seed=self._seed, nodes=nodes), sum(map(len, questions.values()))
            try:
                questions = rounds.send(answers)
            except StopIteration:
                break
        if size := self._check_bits:
            seed = secrets.token_bytes(SEED_BYTES)  # drawn only now, so that it cannot depend on what is left
            if not np.array_equal((yield Check(seed=seed, size=size), size), check_hash(bits, seed, size)):
                raise GaveUp("the hashes of the two strings still differ")

    def _require_agreement(self) -> None:
        if self.state != "agreed":
            raise InputError(f"There are no corrected bits: {self.reason or 'the correction has not ended'}.")
