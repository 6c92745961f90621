"""A run's results together."""

from collections.abc import Iterable
from importlib import import_module
from typing import Any

from qkdpost.model.display import counters, error_rates, results_html, summary
from qkdpost.model.result import Result
from qkdpost.support.errors import QkdpostError


class Results(list[Result]):
    """A list of results that shows itself briefly, and becomes a DataFrame. Making one raises nothing.

    Args:
        results: Any results.
        remainder: A sentence on the records that no result covers, or None. It is kept as an attribute.

    Example:
        After the example of `secure_length`:

        >>> from qkdpost import Results
        >>> Results([result])
        <Results: ... secure bits from 761,000 sifted, with key in 1 of 1 block...>
    """

    def __init__(self, results: Iterable[Result] = (), remainder: str | None = None) -> None:
        super().__init__(results)
        self.remainder = remainder

    def to_frame(self) -> Any:
        """The results as a table.

        Returns:
            A pandas DataFrame with a row for each block, and a plain value in every cell.

        Raises:
            QkdpostError: pandas is not installed.
        """
        try:
            pandas = import_module("pandas")
        except ImportError:
            raise QkdpostError("to_frame needs pandas. Install it with: pip install pandas") from None
        return pandas.DataFrame([_row(result) for result in self], columns=None if self else _FIRST_COLUMNS)

    def _in_words(self) -> str:
        secure, sifted = sum(r.secure_length for r in self), sum(r.sifted_length for r in self)
        with_key = sum(result.status == "key" for result in self)
        totals = f"{secure:,} secure bits from {sifted:,} sifted, with key in {with_key:,} of {len(self):,} blocks."
        return " ".join(filter(None, (totals if self else "No results.", self.remainder)))

    def __repr__(self) -> str:
        return f"<Results: {self._in_words()}>"

    def _repr_html_(self) -> str:
        return results_html(self, self._in_words())


_FIRST_COLUMNS = ["block", "status", "secure_length", "sifted_length"]


def _row(result: Result) -> dict[str, Any]:
    key, test = error_rates(result)
    return {
        **summary(result),
        "key_basis": result.settings.protocol.key_basis,
        "assumed_receiver": result.assumed_receiver,
        "bound": result.settings.security.bound,
        "key_error_rate": key,
        "test_error_rate": test,
        "bits_per_pulse": result.rates.per_pulse,
        "bits_per_second": result.rates.per_second,
        "first_time": result.time and result.time.first,
        "last_time": result.time and result.time.last,
        "sifted_offset_exact": result.sifted_offset_exact,
        **{f"budget_{name}": bits for name, bits in result.budget},
        **counters(result),
        "reason": result.reason,
        "warnings": " ".join(result.warnings),
    }
