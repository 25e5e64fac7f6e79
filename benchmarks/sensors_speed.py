"""The processor time and memory of advice from a long log of 20 sensors, beside pandas reading the same file."""

import subprocess
import sys
import tempfile
from pathlib import Path

from record import record, table
from sensors_processes import PLANTS

RUN = """
import re, sys, time, warnings, pandas
from nudge_gym import TransitionLog
warnings.simplefilter("ignore")
path, start = sys.argv[1], time.process_time()
advice = TransitionLog.read(path, columns={"state": sys.argv[2:]}).recommend()
middle, peak = time.process_time(), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
(pandas.read_csv if path.endswith("csv") else pandas.read_parquet)(path)
print(middle - start, int(peak) / 1e3, time.process_time() - middle, advice.lines[0], sep="|")
"""


def main():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for size in 100_000, 1_000_000:
            frame, sensors = PLANTS["press"].log(size, 0, units=100, irrelevant=14)
            for kind in "parquet", "csv":
                path = Path(folder) / f"log.{kind}"
                getattr(frame.round(4), f"to_{kind}")(path, index=False)
                done = subprocess.run(
                    [sys.executable, "-c", RUN, path, *sensors], capture_output=True, check=True, text=True
                )
                seconds, megabytes, reading = map(float, done.stdout.split("|")[:3])
                rows.append(
                    [f"{size:,}", kind, f"{seconds:.1f}", f"{megabytes:,.0f}", f"{seconds / reading:.0f}"]
                )
    header = ["rows", "file", "seconds to read and advise", "peak MB", "times pandas' reading"]
    record(
        "sensors_speed", "Speed of advice from sensors", table(header, rows), ("numpy", "pandas", "pyarrow")
    )


if __name__ == "__main__":
    main()
