"""Lines of a table that are no row of data: comments, totals, and rows of the wrong width."""

from collections.abc import Callable, Sequence

from edge_rul.errors import EdgeRulError
from edge_rul.files.notes import Loss

_SUMMARIES = {
    spelling
    for word in ("Total", "Totals", "Sum", "Mean", "Average", "Grand Total", "Capacity", "Energy")
    for spelling in (word, word.lower(), word.upper(), f"{word}:")
}
_COMMENTS = ("# ", "#group", "#datatype", "#default")  # the last three are InfluxDB's
# A logger that restarts spoils a row now and then. More than this is a wrong separator or header.
_MAX_ODD_FRACTION = 0.1
_ODD_ROWS_BEFORE_JUDGING = 200


class OddRows:
    """Drops such lines with a note, and refuses a table that has too many.

    Args:
        header_rows: The header and its row of units, which may come again further down.
        is_aligned: For a known format, whether a row of the wrong width can still be read.
    """

    def __init__(
        self,
        name: str,
        width: int,
        header_rows: list[list[str]],
        notes: list[str],
        is_aligned: Callable[[list[str]], bool] | None = None,
    ) -> None:
        self.width, self._is_aligned = width, is_aligned
        self._first_fields = {*_SUMMARIES, *(row[0] for row in header_rows)} - {""}
        self.has_numeric_header = any(text[0].isdigit() for text in self._first_fields)
        self._name, self._header_rows, self._notes = name, header_rows, notes
        self._odd: list[tuple[int, int]] = []  # each one's line, and its number of fields
        self._good_rows = self._last_good_line = 0

    def is_suspect(self, first_field: str) -> bool:
        """Whether a row that starts so may be a comment, a total or a header."""
        return first_field in self._first_fields or first_field.startswith("#")

    def passed(self, lines: Sequence[int]) -> None:
        """Counts rows that are known to be sound."""
        if len(lines):
            self._good_rows += len(lines)
            self._last_good_line = max(self._last_good_line, int(lines[-1]))

    def sift(
        self, lines: Sequence[int], rows: list[list[str]]
    ) -> tuple[Sequence[int], list[list[str]]]:
        """The rows of data, each as wide as the header, and their lines."""
        if set(map(len, rows)) != {self.width} or any(
            not text.strip() or self.is_suspect(text) for text in {row[0] for row in rows}
        ):
            kept = [pair for pair in zip(lines, rows, strict=True) if self._is_data(*pair)]
            lines = [line for line, _ in kept]
            rows = [row[: self.width] + [""] * (self.width - len(row)) for _, row in kept]
        self.passed(lines)
        if len(self._odd) > _ODD_ROWS_BEFORE_JUDGING:
            self._refuse_if_many(self._within_the_data())
        return lines, rows

    def _is_data(self, line: int, row: list[str]) -> bool:
        if not "".join(row).strip() or row in self._header_rows or row[0].startswith(_COMMENTS):
            return False
        if row[0] in _SUMMARIES:
            self._notes.append(Loss(f"dropped line {line}, a summary row"))
            return False
        if len(row) >= self.width and not "".join(row[self.width :]).strip():
            return True
        if self._is_aligned and self._is_aligned(row):
            return True
        self._odd.append((line, len(row)))
        return False

    def _within_the_data(self) -> list[tuple[int, int]]:
        """All but the short lines after the last row, which are a footer or a lost write."""
        return [(n, size) for n, size in self._odd if size > self.width or n < self._last_good_line]

    def _refuse_if_many(self, odd: list[tuple[int, int]]) -> None:
        # The rows of a known format have been checked one by one, so a short log may lose one.
        forgiven = max(_MAX_ODD_FRACTION * self._good_rows, 2 * bool(self._is_aligned))
        if len(odd) > forgiven:
            line, fields = odd[0]
            remedy = "Mend or remove such lines."
            if fields > self.width:
                remedy = "Quote values that hold the separator, or save with semicolons."
            raise EdgeRulError(
                f"{self._name}, line {line}: {fields} fields under a header of {self.width}. "
                + remedy
            )

    def finish(self) -> None:
        odd = self._within_the_data()
        self._refuse_if_many(odd)
        if odd:
            (line, fields), more = odd[0], len(odd) - 1
            self._notes.append(
                Loss(
                    f"dropped line {line}, which has {fields} fields under a header of {self.width}"
                    + f", and {more:,} more like it" * bool(more)
                )
            )
        if at_the_end := sorted(set(self._odd) - set(odd)):
            line = at_the_end[0][0]
            self._notes.append(
                Loss(f"dropped the end of the file from line {line}: its rows are cut short")
            )
