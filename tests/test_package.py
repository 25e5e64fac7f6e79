import doctest
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("nudge_gym/**/*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)


def test_imports_point_down_and_never_in_a_circle():
    checked = python(
        "from importlinter.cli import lint_imports; raise SystemExit(lint_imports(no_cache=True))"
    )
    assert checked.returncode == 0 and "3 kept, 0 broken" in checked.stdout, checked.stdout


def test_importing_loads_nothing_heavy():
    loaded = python("import nudge_gym, sys; print(*sys.modules)").stdout.split()
    assert "gymnasium" in loaded and not {"torch", "numba", "matplotlib", "scipy", "pandas"} & set(loaded)


def test_the_main_job_needs_no_torch_and_compiles_only_once():
    arguments = ["train", "AccessControl-v0", "--steps=5000"]
    job = f"import sys; sys.modules['torch'] = None; import nudge_gym.cli as c; c.main({arguments})"
    first, second = python(job), python(job)
    assert "Exact optimum" in first.stdout, first.stderr
    assert second.stdout == first.stdout and "Compiling" not in second.stderr


def test_gym_make_imports_the_package_by_itself():
    assert python("import gymnasium; gymnasium.make('nudge_gym:AccessControl-v0').reset()").returncode == 0


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_docstring_examples(name):
    if ".sb3" in name:
        pytest.importorskip("stable_baselines3")
    assert doctest.testmod(importlib.import_module(name)).failed == 0
