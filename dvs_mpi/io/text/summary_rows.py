"""Delimited text: the totals, means and the like that people put below a table."""

import re
from collections import Counter, deque

from dvs_mpi._util.names import quoted
from dvs_mpi.io.text.cells import Cutter
from dvs_mpi.io.text.lines import RowText

TOTALS = "(?:grand )?totals?|totale|totaal|sum|summe|gesamt"
CLEAR = (
    "(?-i:All)|overall|means?|average|avg|median|mittelwert|moyenne|count|minimum|maximum|"
    r"variance|std|st\.? ?dev|std\.? ?dev|standard deviation"
)
DOUBTFUL = "all|min|max|sd|se|sem|var|n|[0-9]{2}%"  # also a diagnosis, a first name, a state
START = re.compile(rf'[\s",;|]*(?:{TOTALS}|{CLEAR}|{DOUBTFUL})(?!\w)', re.IGNORECASE)
LABEL = re.compile(
    rf"(?:({TOTALS})(?:[\s:].*)?|({CLEAR})|({DOUBTFUL}))[.:]?(?: \(.*\))?", re.IGNORECASE
)
MOST_ROWS = 20


class SummaryRows:
    """Watches every row. A label that starts more than one row is a category, not a summary."""

    def __init__(self, cutter: Cutter) -> None:
        self.cutter = cutter
        self._uses: Counter[str] = Counter()
        self._last: deque[tuple[int, re.Match[str]]] = deque(maxlen=MOST_ROWS)

    def watch(self, record: RowText) -> None:
        label = None
        if START.match(record.text):
            cells = map(str.strip, self.cutter.cells(record.text))
            label = LABEL.fullmatch(next(filter(None, cells), ""))
        if label is None:
            self._last.clear()
        else:
            self._uses[_word(label)] += 1
            self._last.append((record.line, label))

    def result(self) -> tuple[int, list[str]]:
        """How many of the last rows to leave out, and the warnings."""
        rows = list(self._last)
        repeats = [at for at, (_, label) in enumerate(rows) if self._uses[_word(label)] > 1]
        rows = rows[max(repeats, default=-1) + 1 :]
        first_clear = next((at for at, (_, label) in enumerate(rows) if not label[3]), len(rows))
        notes = [
            f"{self.cutter.path}: line {line}, which starts with {quoted(label[0])}, is read as "
            "data; if it is a summary of the other rows, delete it"
            for line, label in rows[:first_clear]
        ]
        left_out = rows[first_clear:]
        if left_out:
            first, last = left_out[0][0], left_out[-1][0]
            labels = ", ".join(quoted(label[0]) for _, label in left_out)
            which = f"line {last} is" if first == last else f"lines {first} to {last} are"
            notes.append(f"{self.cutter.path}: {which} taken as a summary ({labels}), and left out")
        return len(left_out), notes


def _word(label: re.Match[str]) -> str:
    return (label[1] or label[2] or label[3]).lower()
