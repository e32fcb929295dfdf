"""Progress bars for work that reports in named stages."""

from collections.abc import Callable

from rich.progress import Progress, TaskID


def stage_bars(bars: Progress) -> Callable[[str, float], None]:
    """A callback that gives each stage a bar or, where bars are off, a line as it starts."""
    tasks: dict[str, TaskID] = {}

    def show(stage: str, done: float) -> None:
        if stage not in tasks:
            tasks[stage] = bars.add_task(stage, total=1)
            if bars.disable:
                bars.console.print(f"{stage} ...")
        bars.update(tasks[stage], completed=done)

    return show
