"""The README's first command and its example, with nothing compiled yet. Needs a clone, and Linux or macOS."""

import argparse
import compileall
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from record import record, table

ROOT = Path(__file__).parents[1]
MAIN_JOB = "-m", "nudge_gym", "train", "AccessControl-v0"
TURN = 0.1
"""Seconds. A shared machine keeps its speed for about this long, and refilling its caches takes far less."""


def install(folder, commit=None):
    """A copy of the package with its bytecode, as pip leaves it. Without a commit, it is that of the checkout."""
    folder.mkdir()
    if commit:
        archive = subprocess.check_output(["git", "archive", commit, "nudge_gym"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    else:
        shutil.copytree(
            ROOT / "nudge_gym", folder / "nudge_gym", ignore=shutil.ignore_patterns("__pycache__")
        )
    compileall.compile_dir(folder, quiet=1)
    return folder


def seconds(folders, *arguments, cold=True):
    """The processor time of one Python process for each copy of the package.

    They run by short turns, so that all meet the same machine. Each folder's turn is twice as long as the last one's.
    """
    running, used = {}, {}
    for place, folder in enumerate(folders):
        if cold:
            shutil.rmtree(folder / "compiled", ignore_errors=True)
        settings = {"NUMBA_CACHE_DIR": str(folder / "compiled"), "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, *arguments]
        running[place] = subprocess.Popen(command, cwd=folder, env=settings, stdout=subprocess.DEVNULL)
        running[place].send_signal(signal.SIGSTOP)
    try:
        while running:
            for place, process in list(running.items()):
                os.kill(process.pid, signal.SIGCONT)
                time.sleep(TURN * 2**place)
                os.kill(process.pid, signal.SIGSTOP)
                ended, status, usage = os.wait4(process.pid, os.WNOHANG)
                if ended:
                    used[place] = usage.ru_utime + usage.ru_stime
                    running.pop(place).returncode = status
                    assert status == 0, f"The run in {folders[place]} failed."
    finally:
        for process in running.values():
            process.kill()
    return [used[place] for place in sorted(used)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="ad189fd", help="the commit to compare with")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    example = re.findall(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.M | re.S)[0]
    with tempfile.TemporaryDirectory() as scratch:
        ours, theirs = install(Path(scratch, "ours")), install(Path(scratch, "theirs"), options.against)
        rounds = [seconds([ours, theirs], *MAIN_JOB) for _ in range(options.rounds)]
        [again], [whole] = seconds([ours], *MAIN_JOB, cold=False), seconds([ours], "-c", example)
    rows = [(f"{own:.1f}", f"{other:.1f}", f"{own / other:.2f}") for own, other in rounds]
    body = f"""
Processor seconds of `nudge-gym train AccessControl-v0` with an empty cache of compiled code. In each round the
two versions take turns of a fraction of a second, so both meet the same load on the machine.

{table(["This version", f"Commit `{options.against}`", "Ratio"], rows)}

The median ratio is {median(own / other for own, other in rounds):.2f}.
A second run finds the compiled code, and takes {again:.1f} s.
The README's example takes {whole:.0f} s with an empty cache.
"""
    record("first_run", "The first run", body)


if __name__ == "__main__":
    main()
