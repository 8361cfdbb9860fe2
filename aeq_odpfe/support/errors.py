"""Refusing input, and telling the user everything that is wrong at once."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches


class InputError(ValueError):
    """Input that is refused.

    Attributes:
        problems: One message for each fault.
        warnings: What else was noticed before the run stopped.
    """

    def __init__(self, *problems: str, warnings: Iterable[str] = ()) -> None:
        super().__init__(*problems)
        self.problems = problems
        self.warnings = list(warnings)

    def __str__(self) -> str:
        return "\n".join(self.problems)


@dataclass
class Findings:
    """What the checks found: errors stop the run, warnings go into its result."""

    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note a refusal and carry on, so that the next input is checked too."""
        try:
            yield
        except InputError as error:
            self.errors += error.problems

    def stop_on_errors(self) -> None:
        if self.errors:
            raise InputError(*dict.fromkeys(self.errors), warnings=self.warnings)


def first_few(items: Iterable[object], most: int = 10) -> str:
    """A list for a message: the first few items, and how many more there are."""
    listed = list(items)
    if not listed:
        return "none"
    text = ", ".join(map(str, listed[:most]))
    if len(listed) > most:
        text += f" and {len(listed) - most:,} more"
    return text


def plural(noun: str, number: int) -> str:
    return noun if number == 1 else f"{noun}s"


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """The remedy for an unknown name."""
    choices = list(known)
    if close := get_close_matches(word.lower(), choices, n=1):
        return f"Did you mean '{close[0]}'?"
    return f"Choose from: {first_few(choices, 30)}."
