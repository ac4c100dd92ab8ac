"""Delimited text: which columns hold words, going by rows from all over the file."""

from dvs_mpi.io.text.cells import Cutter, holds_number, holds_text
from dvs_mpi.io.text.lines import RowText

MOST_ROWS = 512
MOST_CHARACTERS = 2**20  # wide files give fewer rows, but at least:
LEAST_ROWS = 4
PROBED_ROWS = 16  # a column with a number in each of so many needs no closer look


class WordPoll:
    """Watches every row, and keeps evenly spaced ones. A word that it misses is refused later."""

    def __init__(self, cutter: Cutter, missing_words: frozenset[str]) -> None:
        self.cutter, self.missing_words = cutter, missing_words
        self._rows: list[str] = []
        self._seen, self._step, self._size = 0, 1, 0

    def watch(self, record: RowText) -> None:
        if not self._seen % self._step:
            self._rows.append(record.text)
            self._size += len(record.text)
            full = len(self._rows) > MOST_ROWS or self._size > MOST_CHARACTERS
            if full and len(self._rows) >= 2 * LEAST_ROWS:
                self._rows, self._step = self._rows[::2], 2 * self._step
                self._size = sum(map(len, self._rows))
        self._seen += 1

    def result(self, width: int, n_rows: int) -> frozenset[int]:
        """Those with no fewer words than numbers, in the first `n_rows`."""
        texts = self._rows[: -(-n_rows // self._step)]
        probed = self._split(texts[:: len(texts) // PROBED_ROWS + 1], width)
        doubtful = [at for at, cells in enumerate(zip(*probed, strict=True)) if not _plain(cells)]
        rows = self._split(texts, width) if doubtful else []
        return frozenset(at for at in doubtful if _mostly_words(self._present(rows, at)))

    def _present(self, rows: list[list[str]], column: int) -> list[str]:
        return [row[column] for row in rows if row[column].strip() not in self.missing_words]

    def _split(self, texts: list[str], width: int) -> list[list[str]]:
        return [row[:width] for row in map(self.cutter.cells, texts) if len(row) >= width]


def _plain(cells: tuple[str, ...]) -> bool:
    try:
        sum(map(float, cells))
    except ValueError:
        return False
    return "_" not in "".join(cells)


def _mostly_words(cells: list[str]) -> bool:
    words = {cell for cell in set(cells) if holds_text(cell)}
    return bool(words) and sum(cell in words for cell in cells) >= sum(map(holds_number, cells))
