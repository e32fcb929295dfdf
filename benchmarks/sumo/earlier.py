"""An earlier release's matcher on the very same roads and fixes, in a process of its own."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import polars as pl


def match_earlier(segments: pl.DataFrame, fixes: Sequence[pl.DataFrame]) -> list[pl.DataFrame]:
    """The traversals of each table of fixes, as ``paths.as_table`` gives them."""
    from benchmarks.city.releases import earlier_source

    with tempfile.TemporaryDirectory() as name:
        network, *files = (Path(name, f"{number}.parquet") for number in range(1 + len(fixes)))
        for table, file in zip((segments, *fixes), (network, *files), strict=True):
            table.write_parquet(file)
        environment = os.environ | {"PYTHONPATH": str(earlier_source() / "app")}
        subprocess.run([sys.executable, __file__, network, *files], env=environment, check=True)
        return [pl.read_parquet(file) for file in files]


if __name__ == "__main__":  # This part imports the earlier release. It overwrites each file.
    from roadmirror.matching.matcher import Matcher, sorted_fixes
    from roadmirror.network.segments import Network

    matcher = Matcher(Network(pl.read_parquet(sys.argv[1])))
    for path in sys.argv[2:]:
        found = matcher.match(sorted_fixes(pl.read_parquet(path))).traversals
        columns = ("vehicle", "segment", "time_ms", "travel_time_s")
        pl.DataFrame({column: getattr(found, column) for column in columns}).write_parquet(path)
