"""Kernels are cached where that is possible, and run where it is not."""

import os
import subprocess
import sys

SCRIPT = """
import resource, sys
from roadmirror.compiled import kernel

@kernel
def scaled(x):
    return {factor} * x

resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
print(scaled(21), len(scaled.stats.cache_hits))
"""


def run(folder, factor=2, room_bytes=10**9, **env):
    (folder / "script.py").write_text(SCRIPT.format(factor=factor))
    return subprocess.run(
        [sys.executable, "script.py", str(room_bytes)],
        cwd=folder,
        env=os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")} | env,
        capture_output=True,
        text=True,
    )


def test_the_second_start_finds_the_compiled_code(tmp_path):
    assert [run(tmp_path).stdout for _ in range(2)] == ["42 0\n", "42 1\n"]


def test_a_disk_that_fills_up_costs_a_warning_and_never_revives_old_code(tmp_path):
    run(tmp_path, factor=2)
    [index] = tmp_path.rglob("*.nbi")
    full = run(tmp_path, factor=3, room_bytes=index.stat().st_size + 100)
    assert full.stdout == "63 0\n"
    assert "NUMBA_CACHE_DIR" in full.stderr
    assert run(tmp_path, factor=3).stdout == "63 0\n"


def test_with_no_folder_for_the_cache_kernels_still_run(tmp_path):
    for name in ("cache", "__pycache__"):
        (tmp_path / name).touch()
    done = run(tmp_path, XDG_CACHE_HOME=str(tmp_path / "cache"))
    assert done.stdout == "42 0\n"
    assert "no folder is writable" in done.stderr


def test_a_cache_that_names_a_class_which_is_gone_is_compiled_again(tmp_path):
    for name in ("Before", "After"):
        (tmp_path / "pairs.py").write_text(
            "from collections import namedtuple\n"
            "from roadmirror.compiled import kernel\n"
            f"Pair = {name} = namedtuple('{name}', 'a b')\n"
            "@kernel\n"
            "def total(pair):\n"
            "    return pair.a + pair.b\n"
        )
        code = "from pairs import *; print(total(Pair(1, 2)))"
        assert subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path) == b"3\n"


def test_cached_code_runs_without_the_compiler_which_is_still_there_for_new_types(tmp_path):
    (tmp_path / "script.py").write_text(
        "import sys\n"
        "from roadmirror.compiled import kernel\n"
        "@kernel\n"
        "def twice(x):\n"
        "    return [x, x]\n"
        "print(twice(1), 'numba.np.linalg' in sys.modules, twice(eval(sys.argv[1])))\n"
    )
    printed = [
        subprocess.check_output([sys.executable, "script.py", x], cwd=tmp_path, text=True)
        for x in ("2", "0.5")
    ]
    assert printed == ["[1, 1] True [2, 2]\n", "[1, 1] False [0.5, 0.5]\n"]
