"""Refusing input, and telling the user everything that is wrong at once.

A run gives the right result or is refused. A warning is only for a result that is right.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any, Self

# The codes with which a result is saved, but not as it was asked for. The exit status is then 3.
SHORTFALLS = {"limit_not_met", "not_converged", "matrix_pending", "file_renamed", "not_written"}


class Finding(str):
    """The message of a refusal or a warning, with what a program can go by.

    Attributes:
        code: The kind of finding. It stays the same when the wording changes.
        rows: The rows of the user's table that it is about, as the user sees them numbered.
        ids: The links, zones, sites or names that it is about.
    """

    code: str
    rows: list[int]
    ids: list[Any]

    def __new__(
        cls, code: str, message: str, rows: Iterable[int] = (), ids: Iterable[Any] = ()
    ) -> Self:
        finding = super().__new__(cls, message)
        finding.code = code
        finding.rows = list(map(int, rows))
        finding.ids = [each.item() if hasattr(each, "item") else each for each in ids]
        return finding

    def __reduce__(self) -> tuple[Any, ...]:
        return Finding, (self.code, str(self), self.rows, self.ids)

    def reworded(self, message: str) -> "Finding":
        """Return the same finding with another message."""
        return Finding(self.code, message, self.rows, self.ids)


def as_records(findings: Iterable[Finding]) -> list[dict[str, Any]]:
    """Return the findings in the form that the JSON output has them."""
    return [{**vars(finding), "message": str(finding)} for finding in findings]


def listed(warnings: list[Finding]) -> dict[str, Any]:
    """Return the two keys under which every summary has its warnings."""
    return {"warnings": warnings, "findings": as_records(warnings)}


def falls_short(warnings: Iterable[Finding]) -> bool:
    """Return whether any warning says that the result is saved, but not as it was asked for."""
    return any(warning.code in SHORTFALLS for warning in warnings)


def verdict_of(errors: Sequence[Finding], warnings: Sequence[Finding]) -> dict[str, Any]:
    """Return what a check or a refused run prints as JSON."""
    return {"errors": errors, "warnings": warnings, "findings": as_records([*errors, *warnings])}


class InputError(ValueError):
    """Input that is refused.

    Attributes:
        problems: One message for each fault, with its `code`, `rows` and `ids`.
        warnings: What else was noticed before the run stopped.
    """

    def __init__(self, *problems: Finding, warnings: Iterable[Finding] = ()) -> None:
        super().__init__(*problems)
        self.problems = problems
        self.warnings = list(warnings)

    def __str__(self) -> str:
        return "\n".join(self.problems)

    def within(self, place: object) -> list[Finding]:
        """Return the problems, each beginning with the file or the job that it was found in."""
        return [problem.reworded(f"{place}: {problem}") for problem in self.problems]


def refusal(
    code: str, message: str, rows: Iterable[int] = (), ids: Iterable[Any] = ()
) -> InputError:
    """Return the error to raise for one fault, after which nothing more can be read."""
    return InputError(Finding(code, message, rows, ids))


@dataclass
class Findings:
    """What the checks found: errors and questions stop the run, warnings go into its result."""

    errors: list[Finding] = field(default_factory=list)
    questions: list[Finding] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)
    is_answered: bool = False  # as for the inputs of a saved estimate, which are read again

    def ask(self, code: str, message: str, **about: Iterable[Any]) -> None:
        """Refuse input that can be read in two ways, until the user has said which is meant. The
        caller goes on with one of them, so that all else is checked too."""
        if not self.is_answered:
            self.questions.append(Finding(code, message, **about))

    def refuse(self, code: str, message: str, **about: Iterable[Any]) -> None:
        """Note an error, which stops the run once the other checks are done."""
        self.errors.append(Finding(code, message, **about))

    def warn(self, code: str, message: str, **about: Iterable[Any]) -> None:
        """Note a warning, which goes into the result."""
        self.warnings.append(Finding(code, message, **about))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note a refusal and carry on, so that the next input is checked too."""
        try:
            yield
        except InputError as error:
            self.errors += error.problems

    @property
    def problems(self) -> list[Finding]:
        """The errors and the questions, each once."""
        return list(dict.fromkeys([*self.errors, *self.questions]))

    def as_error(self) -> InputError:
        """Return the error that refuses the run, with all the problems and warnings so far."""
        return InputError(*self.problems, warnings=self.warnings)

    def stop_on_errors(self) -> None:
        """Refuse the run if there is any error or open question."""
        if self.errors or self.questions:
            raise self.as_error()


def first_few(items: Iterable[object], most: int = 10) -> str:
    """Return a list for a message: the first few items, and how many more there are."""
    listed = list(items)
    if not listed:
        return "none"
    text = ", ".join(map(str, listed[:most]))
    if len(listed) > most:
        text += f" and {len(listed) - most:,} more"
    return text


def plural(noun: str, number: int) -> str:
    """Return a noun with an s at its end, unless the number is one."""
    return noun if number == 1 else f"{noun}s"


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Return the remedy for an unknown name: the nearest known one, or else the names to choose
    from."""
    choices = list(known)
    if close := get_close_matches(word.lower(), choices, n=1):
        return f"Did you mean '{close[0]}'?"
    return f"Choose from: {first_few(choices, 30)}."
