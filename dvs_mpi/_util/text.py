"""Text from data files: whether it is a number, and keeping it inert wherever it is shown."""

FIXED_SPACES = "\u00a0\u2009\u202f\u3000"  # harmless, though Python calls them unprintable
MARKDOWN_SPECIAL = "\\`*_[]<>|&~$!#"
FORMULA_STARTS = ("=", "+", "-", "@")


def printable(text: str) -> str:
    """For a terminal or a plot: control characters become visible escapes."""
    return "".join(
        c if c.isprintable() or c in FIXED_SPACES else c.encode("unicode_escape").decode()
        for c in text
    )


def for_markdown(text: str) -> str:
    """For a Markdown table cell."""
    return "".join(f"\\{c}" if c in MARKDOWN_SPECIAL else c for c in printable(text))


def for_csv(text: str) -> str:
    """For a `csv.writer` cell: a leading quote stops spreadsheets from running it as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(FORMULA_STARTS) else text


def is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return "_" not in word  # Python reads 2024_01 as 202401
