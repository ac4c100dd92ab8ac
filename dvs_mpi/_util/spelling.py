"""Messages name an option as the caller spells it.

They are written with the command line's flags, and the Python interface respells them on their
way out. Advice that only the command line can follow belongs in brackets, which are then left out.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from dvs_mpi.errors import InputError

# Where Python's name is not simply the flag's, with underscores.
RESPELLED = {
    "--factor": "factors",
    "--lambda": "lasso_lambda",
    "--refine": "refine=True",
    "--as-published": "as_published=True",
    "--site-effects": "site_effects=True",
    "--each-class": "screen_many",
    "--no-intercept": "intercept=False",
}
# Names in quotation marks and other programs' commands in backticks stay as they are. A name may
# have an apostrophe of its own.
QUOTED = r"""(?<!\w)(?:'(?:[^']|'(?=\w))*'(?!\w)|"[^"]*")|`[^`]*`"""
COMMAND_LINE_ONLY = rf" \([^()'\"]*--(?:drop|by-position|exposure)\b(?: (?:{QUOTED})|[^()]*)\)"
QUOTED_OR_FLAG = re.compile(
    rf"(?P<quoted>{QUOTED})|{COMMAND_LINE_ONLY}"
    r"|(?P<verb>\b(?:with|give|use|add) )?(?<![\w/.-])(?P<flag>--[a-z][a-z-]*)"
    r"(?: (?P<value>(?<=--missing )(?:drop|mean)|(?<=--ties )(?:efron|breslow)|"
    rf"(?:(?<=give --cluster )|(?<=give --entry ))(?:{QUOTED}|[\w.]+)$|"
    r"-?[0-9][0-9.e+-]*(?<![.e])))?"
)


def in_python(message: str) -> str:
    """For example, "add --missing drop" becomes 'add missing="drop"'."""
    return QUOTED_OR_FLAG.sub(_respelled, message)


def _respelled(match: re.Match[str]) -> str:
    verb, flag, value = match["verb"] or "", match["flag"], match["value"]
    if flag is None:
        return match["quoted"] or ""
    name = RESPELLED.get(flag, flag[2:].replace("-", "_"))
    if value is not None:
        is_word = value[0].isalpha() or value[0] == "_"
        return f'{verb}{name}="{value}"' if is_word else f"{verb}{name}={value}"
    ends_clause = not match.string.startswith(" ", match.end())
    return f"{verb}{name}=" if verb and ends_clause and "=" not in name else verb + name


@contextmanager
def errors_in_python() -> Iterator[None]:
    """Respells the message of an `InputError` that passes."""
    try:
        yield
    except InputError as error:
        error.args = (in_python(str(error)),)
        raise
