"""Writes a benchmark's tables to ``results/``, with the machine and the versions that made them."""

import inspect
import os
import platform
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from joblib import Memory

from nudge_gym.experiments.reports.render import markdown_table

table = markdown_table
RESULTS = Path(__file__).parent / "results"
KEPT = Path("nudge-gym-benchmarks")
"""Every benchmark's finished runs. One that calls ``compare`` gives it a folder in here as ``out``."""


def kept(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keeps each call's result in ``KEPT``. Delete that folder after changing the package."""
    function.__module__ = Path(inspect.getfile(function)).stem  # The same whether it is run or imported.
    return Memory(KEPT, verbose=0).cache(function)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.machine()


def record(name: str, title: str, body: str, packages: Sequence[str] = ("numpy", "numba")) -> None:
    """Print the report and save it as ``results/<name>.md``."""
    command = " ".join([f"python benchmarks/{Path(sys.argv[0]).name}", *sys.argv[1:]])
    versions = ", ".join(f"{package} {version(package)}" for package in packages)
    machine = f"{os.cpu_count()} cores of {processor()}, Python {platform.python_version()}, {versions}"
    text = f"# {title}\n\nFrom `{command}` on {machine}.\n\n{body.strip()}\n"
    print(text)
    (RESULTS / f"{name}.md").write_text(text, encoding="utf-8")


def in_new_process(function: Callable[..., Any], *arguments: object) -> Any:
    """So that nothing is compiled or loaded already, and the peak of memory is the call's own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def on_each_core(function: Callable[..., Any], jobs: Iterable[object], cores: int = 1) -> list[Any]:
    """``function(job)`` for as many jobs at once as the machine allows. Each starts a process, with so many cores."""
    os.environ["NUMBA_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = str(cores)
    with ThreadPoolExecutor(max((os.cpu_count() or 1) // cores, 1)) as pool:
        return list(pool.map(function, jobs))
