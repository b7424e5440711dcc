"""A second process compiles a pipeline's texture stage, while the first compiles the stages before it.

Numba compiles one kernel at a time in each process, and learns its argument types only from a call. So the second
process runs the stages on a made-up window, and the first finds their kernels in the disk cache.
"""

import contextlib
import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator, Sequence

import numpy as np

from scanmend.stages.numerics.jit import cache_folder, on_compile
from scanmend.stages.stage import Stage
from scanmend.stages.window import Window

SIDE = 128
HOLE = 40  # large enough to reach the coarser levels of a pyramid


@contextlib.contextmanager
def compiling_ahead(stages: Sequence[Stage]) -> Iterator[None]:
    """Start the second process if a kernel is missing from the cache. It ends with this context at the latest."""
    with contextlib.ExitStack() as stack:

        def start() -> None:
            if (later := later_stages(stages)) and cache_folder():
                with contextlib.suppress(OSError):  # this process then compiles everything
                    stack.enter_context(_second_process(later))

        with on_compile(start):
            yield


def later_stages(stages: Sequence[Stage]) -> list[Stage]:
    """Return the stages from the texture stage, which has the most to compile, backwards to the second one.

    A user's own stage is left out, since it may do anything.
    """
    last = max((number for number, stage in enumerate(stages) if "sources" in stage.gives), default=0)
    return [stage for stage in stages[last:0:-1] if type(stage).__module__.startswith("scanmend.stages.")]


@contextlib.contextmanager
def _second_process(stages: Sequence[Stage]) -> Iterator[None]:
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, pickle.dumps(stages).hex()],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    ) as process:
        try:
            yield
        finally:
            process.kill()  # Numba renames each file of its cache into place


def run_on_noise(stages: Sequence[Stage]) -> None:
    """Run each stage on noise with a square hole."""
    hole = np.pad(np.ones((HOLE, HOLE), bool), (SIDE - HOLE) // 2)
    noise = np.random.default_rng(0).random((SIDE, SIDE, 3), np.float32)
    for stage in stages:
        layers = dict.fromkeys(("image", *stage.needs), noise) | {"segments": np.ones(hole.shape, np.int32)}
        stage.run(Window.of(hole, **layers))


if __name__ == "__main__":
    gc.disable()
    run_on_noise(pickle.loads(bytes.fromhex(sys.argv[1])))
