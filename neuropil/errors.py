"""Mistakes that the user can put right."""

import difflib
from collections.abc import Iterable


class UserError(Exception):
    """A mistake that the user can put right. Commands print it without a traceback.

    Its message names the file or option, the cause and the remedy.
    """


def suggest(wrong: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the choice closest to `wrong`, or all if none is close."""
    choices = sorted(choices)
    if close := difflib.get_close_matches(wrong, choices, n=1):
        return f"Did you mean {close[0]}?"
    return f"Choose from: {', '.join(choices)}."
