"""Time the reading of the FHW year as it is, in long format, and ten times over in long format.

Usage: long_format.py [FHW_CSV]. Each reading is one whole `collectorlab read`, timed as CPU time.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from collectorlab import load_rig

ROOT = Path(__file__).resolve().parents[1]
RIG = ROOT / "data/raw/rigs/fhw.yaml"
TIME = "timestamps_UTC"


def measure_read(rig, log):
    command = [Path(sys.executable).with_name("collectorlab"), "read", rig, log]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit(f"{command} failed.")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return {"seconds": usage.ru_utime + usage.ru_stime, "mb": megabytes}


def write_year(wide, path):
    """Write a line for each minute of each sensor that the rig uses."""
    with wide.open() as rows, path.open("w") as file:
        header = next(rows).strip().split(";")
        sensors = {name: header.index(name) for name in load_rig(RIG).logs[0].value_keys}
        file.write(f"{TIME};sensor;value\n")
        for row in rows:
            cells = row.rstrip("\n").split(";")
            file.write(
                "".join([f"{cells[0]};{s};{cells[index]}\n" for s, index in sensors.items()])
            )


def write_decade(year, path):
    """Write ten copies, each moved by four years so that its seasons stay."""
    with path.open("wb") as file:
        for shift in range(-36, 1, 4):
            with year.open("rb") as rows:
                header = next(rows)
                file.write(b"" if file.tell() else header)
                while block := rows.read(1 << 24) + rows.readline():
                    block = b"\n" + block
                    for old in (2016, 2017):
                        block = block.replace(b"\n%d" % old, b"\n%d" % (old + shift))
                    file.write(block[1:])


def compute_ratios(larger, smaller):
    return {f"{key}_ratio": larger[key] / smaller[key] for key in larger} | larger


fhw = Path(sys.argv[1]) if sys.argv[1:] else next((ROOT / "data/raw/fhw").glob("*.csv"))
with TemporaryDirectory() as directory:
    rig, year, decade = (Path(directory) / name for name in ("rig.yaml", "year.csv", "decade.csv"))
    keys = f"time: {TIME}\n    names: sensor\n    values: value"
    rig.write_text(RIG.read_text("utf-8").replace(f"time: {TIME}", keys), "utf-8")
    write_year(fhw, year)
    wide, one = measure_read(RIG, fhw), measure_read(rig, year)
    print(f"Wide: {wide}. Long: {one}.", file=sys.stderr)
    write_decade(year, decade)
    ten = measure_read(rig, decade)
print(
    json.dumps(
        {"wide": wide, "year": compute_ratios(one, wide), "ten_years": compute_ratios(ten, one)}
    )
)
