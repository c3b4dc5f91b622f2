"""Input errors, and the warnings that accompany a result."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from datetime import datetime
from difflib import get_close_matches
from typing import Any, Literal, Self


class InputError(ValueError):
    """A file, value or parameter cannot be used. The message gives the cause and the remedy."""


class EmptyFile(InputError):
    """A file has no data rows."""


class NotEnoughData(InputError):
    """The input is valid, but has too little data for this analysis."""


class ConvergenceError(InputError):
    """A fit's solver did not reach a minimum."""

    PREFIX = "The fit did not converge"

    def __init__(self, reason: str) -> None:
        super().__init__(
            f"{self.PREFIX}: {reason}. Check the units and the sensors' clocks, and "
            "`exclude` periods with invalid readings."
        )


@dataclass(frozen=True)
class Diagnostic:
    """A warning as data. Code selects by `code`, and never parses the text.

    Attributes
    ----------
    code
        The kind of warning in snake_case, such as `flow_unit_implausible`.
    message
        The cause and the remedy, with the keys and values concerned.
    summary
        One sentence for a plant's owner, with no keys or file names. Reports show it.
    severity
        `warning` if the result may be affected, and `info` for an assumption or a remark.
    columns
        The affected columns of the clean table.
    start, end
        The affected period, if the warning does not concern the whole input.
    """

    code: str
    message: str
    summary: str = ""
    severity: Literal["info", "warning"] = "warning"
    columns: tuple[str, ...] = ()
    start: datetime | None = None
    end: datetime | None = None

    def as_dict(self) -> dict[str, Any]:
        """Return the fields as JSON values."""
        times = {"start": self.start, "end": self.end}
        period = {name: time and time.isoformat() for name, time in times.items()}
        return asdict(self) | period | {"columns": list(self.columns)}

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> Self:
        """Invert `as_dict`."""
        values: dict[str, Any] = {**record, "columns": tuple(record["columns"])}
        for key in ("start", "end"):
            values[key] = record[key] and datetime.fromisoformat(record[key])
        return cls(**values)


def get_messages(diagnostics: Iterable[Diagnostic]) -> list[str]:
    """Return the distinct messages of `diagnostics`, in order."""
    return list(dict.fromkeys(diagnostic.message for diagnostic in diagnostics))


def format_suggestion(value: object, choices: Iterable[str], max_count: int = 30) -> str:
    """Return a hint with the closest match to `value`, or else up to `max_count` choices."""
    choices_by_casefold = {choice.casefold(): choice for choice in choices}
    matches = get_close_matches(str(value).casefold(), choices_by_casefold, n=1, cutoff=0.7)
    if matches:
        return f"Did you mean {choices_by_casefold[matches[0]]!r}?"
    choice_list = ", ".join(list(choices_by_casefold.values())[:max_count])
    return f"Choose from: {choice_list}{', …' if len(choices_by_casefold) > max_count else '.'}"
