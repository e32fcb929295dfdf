"""What was read, what was dropped and why."""

from dataclasses import dataclass, field

EXAMPLES_KEPT = 3


@dataclass(frozen=True, slots=True)
class Rejection:
    """One row of a request that was not taken. ``code`` is stable; the wording is not."""

    index: int
    code: str
    message: str


@dataclass
class ReadReport:
    """The account of one command's reading, filled in by the readers as they go."""

    rows_read: int = 0
    dropped: dict[str, int] = field(default_factory=dict)  # rows by code
    examples: dict[str, list[str]] = field(default_factory=dict)  # the first few, by code
    warnings: list[str] = field(default_factory=list)

    @property
    def rows_kept(self) -> int:
        return self.rows_read - sum(self.dropped.values())

    def drop(self, code: str, rows: int, examples: list[str]) -> None:
        self.dropped[code] = self.dropped.get(code, 0) + rows
        self.examples[code] = [*self.examples.get(code, []), *examples][:EXAMPLES_KEPT]

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def describe_drops(self) -> list[str]:
        """A line for each reason, the commonest first, with its first rows below it."""
        lines = []
        for code, rows in sorted(self.dropped.items(), key=lambda item: -item[1]):
            lines.append(f"Dropped {rows:,} {'row' if rows == 1 else 'rows'}: {code}")
            lines += [f"  {example}" for example in self.examples[code]]
        return lines
