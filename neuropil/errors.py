"""Mistakes that the user can put right."""

import difflib
from collections.abc import Iterable


class UserError(Exception):
    """Names the file or option, the cause and the remedy. Commands print it without a trace."""


def suggest(wrong: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice, or all of them if none is close."""
    choices = sorted(choices)
    if close := difflib.get_close_matches(wrong, choices, n=1):
        return f"Did you mean {close[0]}?"
    return f"Choose from: {', '.join(choices)}."
