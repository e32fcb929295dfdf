"""What each hand-made part gains over the plain way, in processor time on one thread.

Each variant is a process of its own, with its own compiled code under ``build/hand-made``.
"""

import argparse
import importlib.util
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.report import print_table

CACHES = Path(__file__).parents[1] / "build" / "hand-made"
VARIANTS = {
    "ours": "As it is",
    "cache": "With Numba's own cache",
    "wrappers": "With Python wrappers for all functions",
    "references": "With counted references",
    "prefetch": "With no prefetch",
    "logs": "With the library's log and exp",
    "blas": "With BLAS for the perceptrons",
}
SMALL, LARGE = 1_000, 100_000
STEPS, BATCH = 2000, 512


def take_out(part: str) -> None:
    """Replace one part by the plain way. No kernel may have been imported yet."""
    import numpy as np
    from numba.core import caching

    from roadmirror import compiled

    switches = {"wrappers": {"no_cpython_wrapper", "no_cfunc_wrapper"}, "references": {"_nrt"}}
    dropped, compile_ = switches.get(part, ()), compiled._compile
    compiled._compile = lambda function, **options: compile_(
        function, **{name: value for name, value in options.items() if name not in dropped}
    )
    if part == "cache":
        compiled._OptionalCache = caching.FunctionCache
    elif part == "prefetch":
        compiled.prefetch = compiled.borrowing(lambda array, index: None)
    elif part == "logs":
        from roadmirror import vector_math

        vector_math.log = compiled.inline(lambda x: np.log(np.float32(x)))
        vector_math.exp = compiled.inline(lambda x: np.exp(np.float32(x)))
    elif part == "blas":
        from roadmirror.model import perceptron

        @compiled.inline
        def multiply(weights, units, biases, sums):
            np.dot(weights, units, sums)
            for row in range(len(sums)):
                sums[row] += biases[row]

        perceptron._multiply = multiply


def first_route(folder: str) -> None:
    from roadmirror.engine.engine import Engine
    from roadmirror.model.store import ModelStore
    from roadmirror.routing.routes import Planner

    model = ModelStore(Path(folder)).load()
    Planner(Engine(model).cycle(0)).between(*map(tuple, model.network.bounds[[0, -1], :2].tolist()))


def compare_starts(rounds: int = 15) -> None:
    """The two parts that bear on starting alone. They take turns, since the machine drifts."""
    import numpy as np

    from benchmarks.simulated_city import city_store

    store, variants = city_store(SMALL).path, ("ours", "cache", "wrappers")
    shutil.rmtree(CACHES, ignore_errors=True)
    seconds = np.array(
        [[run(each, "first_route", store)[0] for each in variants] for _ in range(1 + rounds)]
    )
    ratios = seconds / seconds[:, :1]
    print_table(
        "Processor time to the first route, over that of the package as it is, which takes "
        f"{seconds[0, 0]:.0f} s and {np.median(seconds[1:, 0]):.2f} s",
        ["Variant", "A first start", "A later start"],
        [
            [VARIANTS[each], f"{ratios[0, at]:.2f}", f"{np.median(ratios[1:, at]):.2f}"]
            for at, each in enumerate(variants)
        ],
    )


def cycles(folder: str) -> None:
    from benchmarks.cycle import engine_cycles
    from roadmirror.model.store import ModelStore

    model = ModelStore(Path(folder)).load()
    print(json.dumps(engine_cycles(model, True, True, time.process_time)))


def run(variant: str, work: str, store: Path) -> tuple[float, str]:
    """The processor seconds that a process takes for that work, and what it printed."""
    one_thread = {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    environment = os.environ | one_thread | {"NUMBA_CACHE_DIR": str(CACHES / variant)}
    code = f"from {__spec__.name} import *; take_out({variant!r}); {work}({str(store)!r})"
    before_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before_s, printed


def compare_kernels(rounds: int = 3) -> None:
    """The parts that bear on a cycle. Each figure is the least of some rounds."""
    import numpy as np

    from benchmarks.simulated_city import city_store

    store, variants = city_store(LARGE).path, ("ours", "references", "prefetch", "logs", "blas")
    shutil.rmtree(CACHES, ignore_errors=True)
    runs = [[json.loads(run(each, "cycles", store)[1]) for each in variants] for _ in range(rounds)]
    seconds = np.min(runs, axis=0)
    print_table(
        "Processor time, over that of the package as it is, which takes "
        + " and ".join(f"{1000 * each:.1f} ms" for each in seconds[0]),
        ["Variant", "A cycle", "News within a slot"],
        [
            [VARIANTS[variant], *(f"{ratio:.2f}" for ratio in own / seconds[0])]
            for variant, own in zip(variants, seconds, strict=True)
        ],
    )


def compare_descent() -> None:
    """Train a perceptron of the readout's size on the same slopes, by our AdamW and PyTorch's."""
    import numpy as np

    from roadmirror.calibration.training import train
    from roadmirror.model.readout_layout import CONTEXT, OUTPUTS

    rng = np.random.default_rng(0)
    inputs, truth = rng.normal(size=(CONTEXT, 50_000)).astype("f4"), rng.normal(size=50_000)

    def slopes(cases: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return outputs - truth[cases].astype("f4")

    train(inputs.T.copy(), (32, 16, OUTPUTS), slopes, steps=1, batch=1, weight_decay=0)
    started_s = time.thread_time()
    train(inputs.T.copy(), (32, 16, OUTPUTS), slopes, steps=STEPS, batch=BATCH, weight_decay=0.1)
    ours_s, started_s = time.thread_time() - started_s, time.thread_time()
    import torch
    from torch import nn

    torch.set_num_threads(1)
    layers = nn.Linear(CONTEXT, 32), nn.ReLU(), nn.Linear(32, 16), nn.ReLU(), nn.Linear(16, OUTPUTS)
    network, by_case = nn.Sequential(*layers), np.ascontiguousarray(inputs.T)
    optimiser = torch.optim.AdamW(network.parameters(), fused=True)
    import_s, started_s = time.thread_time() - started_s, time.thread_time()
    for _ in range(STEPS):
        cases = rng.integers(len(by_case), size=BATCH)
        optimiser.zero_grad()
        outputs = network(torch.from_numpy(by_case[cases]))
        outputs.backward(torch.from_numpy(slopes(cases, outputs.detach().numpy().T).T))
        optimiser.step()
    rows = [("Ours", 0.0, ours_s), ("PyTorch", import_s, time.thread_time() - started_s)]
    print_table(
        f"{STEPS:,} steps of AdamW",
        ["By", "Import, s", "Training, s"],
        [[name, *(f"{each:.2f}" for each in seconds)] for name, *seconds in rows],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["starts", "kernels", "descent"])
    only = parser.parse_args().only
    if only in (None, "starts"):
        compare_starts()
    if only in (None, "kernels"):
        compare_kernels()
    if only in (None, "descent"):
        if importlib.util.find_spec("torch"):
            compare_descent()
        else:
            print("Install torch to compare the descent with PyTorch's.")


if __name__ == "__main__":
    main()
