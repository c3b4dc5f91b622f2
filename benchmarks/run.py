"""Run each peer beside us on the same work, in turn, and write reports/benchmarks.json.

docs/validation.md says what each side does.
"""

import argparse
import compileall
import json
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from ruamel.yaml import YAML
from studies import Study
from timing import compare_timings, compute_medians, measure, measure_interleaved

HERE = Path(__file__).resolve().parent
ROOT, BIN = HERE.parent, Path(sys.executable).parent
RIG, LAB = ROOT / "data/raw/rigs/fhw.yaml", BIN / "collectorlab"
FHW = next((ROOT / "data/raw/fhw").glob("*.csv"))
GREENSBORO = Path(find_spec("pvlib").origin).parent / "data/723170TYA.CSV"
OURS = [sys.executable, HERE / "ours.py"]
TWEAKED_HOURS = (2.25, 2.5, 2.75)


def get_peer_command(script, *arguments):
    return [options.peers_python.absolute(), HERE / "peers" / script, *arguments]


def get_pysam_command(volume_step=20):
    script = HERE / "peers/pysam_swh.py"
    return [options.pysam_python.absolute(), script, GREENSBORO, str(volume_step)]


def get_sunpeek_command():
    return get_peer_command("sunpeek_check.py", FHW)


def write_comparable_rig():
    """Write the FHW rig without its horizontal pyranometer, which SunPeek does not read."""
    yaml, path = YAML(), Path(temporary_directory, "fhw.yaml")
    rig = yaml.load(RIG)
    del rig["logs"][0]["columns"]["ghi"]
    yaml.dump(rig, path)
    return path


def time_field():
    rig = write_comparable_rig()
    check, fit = [LAB, "check", rig, FHW], [LAB, "fit", rig, FHW, "--model", "dynamic"]
    measure(fit)  # Numba compiles once after an install. No data is cached.

    def measure_round():
        first_fit = measure(fit, NUMBA_CACHE_DIR=mkdtemp(dir=temporary_directory))
        return measure(check), measure(fit), first_fit, measure(get_sunpeek_command())

    checked, fitted, first_fit, peer_timing = compute_medians([measure_round() for _ in range(3)])
    return {
        "power_check": compare_timings(checked, peer_timing)
        | {"memory_share": checked["mb"] / peer_timing["mb"]},
        "dynamic_fit": compare_timings(fitted, peer_timing),
        "first_dynamic_fit": compare_timings(first_fit, peer_timing),
        "shade_fit": compare_timings(measure([*fit, "--drift", "--shade"]), peer_timing),
        "plant_report": compare_timings(
            measure([LAB, "report", RIG, "-o", "plant.pdf"]), peer_timing
        ),
    }


def time_cycle_sweep():
    ours, peer_timing = (
        measure([*OURS, "cycle_sweep"]),
        measure(get_peer_command("tespy_cycles.py")),
    )
    return {"cycle_sweep": compare_timings(ours, peer_timing)}


def time_annual_sweep():
    uncached, shared = [*OURS, "annual_sweep"], [*OURS, "annual_sweep_shared"]
    uncached, shared, peer_timing = measure_interleaved(uncached, shared, get_pysam_command())
    return {
        "annual_sweep": compare_timings(uncached, peer_timing),
        "annual_sweep_shared": compare_timings(shared, peer_timing),
    }


def time_layered_sweep():
    ours, peer_timing = measure_interleaved([*OURS, "layered_sweep"], get_pysam_command())
    return {"layered_sweep": compare_timings(ours, peer_timing)}


def time_layered_batch():
    """Time 1,000 heaters: PySAM's once, and ours as the median of runs before and after it."""
    command = [*OURS, "layered_batch"]
    before, peer_timing = measure(command), measure(get_pysam_command(volume_step=2))
    (ours,) = compute_medians([[before], [measure(command)], [measure(command)]])
    return {"layered_batch": compare_timings(ours, peer_timing)}


def time_machine_year():
    result = measure([*OURS, "machine_year"])
    names = ("constant", "machine", "ratio", "air_cooled_map")
    return {"machine_year": {name: result[name] for name in names}}


def time_ten_years():
    """Time ten copies of the FHW year, each moved by four years so that its seasons stay."""
    with TemporaryDirectory() as directory:
        with (decade := Path(directory) / "decade.csv").open("w") as file:
            for shift in range(-36, 1, 4):
                with FHW.open() as rows:
                    header = next(rows)
                    file.write("" if file.tell() else header)
                    file.writelines(f"{int(row[:4]) + shift}{row[4:]}" for row in rows)
        result = {}
        measure([LAB, "fit", RIG])  # So that Numba has compiled.
        for name, options in {"check": [], "fit": ["--model", "dynamic"]}.items():
            one, ten = measure_interleaved(
                *([LAB, name, RIG, log, *options] for log in (FHW, decade)), times=1
            )
            result[name] = {f"{key}_ratio": ten[key] / one[key] for key in one} | {"ten": ten}
    return {"ten_years": result}


def time_long_format():
    result = measure([sys.executable, HERE / "long_format.py"])
    return {"long_format": {key: result[key] for key in ("wide", "year", "ten_years")}}


@cache
def get_study(checkout):
    return Study(checkout, mkdtemp(dir=temporary_directory))


def time_study():
    """Time every stage of a new study, between two of SunPeek's checks."""
    before, ours, after = (
        measure(get_sunpeek_command()),
        get_study(ROOT).first_run,
        measure(get_sunpeek_command()),
    )
    check = (before["seconds"] + after["seconds"]) / 2
    return {"study": {"ours": ours["seconds"], "peer": check, "checks": ours["seconds"] / check}}


def time_tweak():
    """Time the rerun after a change of one parameter, in turn with another checkout's if named."""
    studies = [get_study(checkout) for checkout in (ROOT, options.beside) if checkout]
    ours, *other, check = compute_medians(
        [
            [
                *(study.time_parameter_change(hours) for study in studies),
                measure(get_sunpeek_command()),
            ]
            for hours in TWEAKED_HOURS
        ]
    )
    result = compare_timings(ours, *other) if other else {"ours": ours["seconds"]}
    return {
        "tweak": result | {"check": check["seconds"], "checks": ours["seconds"] / check["seconds"]}
    }


DEFAULT_JOBS = [
    time_field,
    time_cycle_sweep,
    time_annual_sweep,
    time_layered_sweep,
    time_layered_batch,
    time_machine_year,
    time_ten_years,
    time_study,
    time_tweak,
]
JOBS = {job.__name__.removeprefix("time_"): job for job in [*DEFAULT_JOBS, time_long_format]}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("peers_python", type=Path, help="The interpreter with SunPeek and TESPy.")
parser.add_argument("pysam_python", type=Path, help="The interpreter with PySAM.")
parser.add_argument("jobs", nargs="*", help=f"Of {', '.join(JOBS)}. By default, all but the last.")
parser.add_argument("--beside", type=Path, help="Another checkout, to compare the tweak with.")
options = parser.parse_intermixed_args()
if unknown := set(options.jobs) - set(JOBS):
    parser.error(f"No job is called {', '.join(unknown)}. Choose from {', '.join(JOBS)}.")

compileall.compile_dir(ROOT / "src", quiet=1)  # As the peers' install has done for them.
results = {}
with TemporaryDirectory() as temporary_directory:
    for job in [job for name, job in JOBS.items() if name in options.jobs] or DEFAULT_JOBS:
        print(f"Running {job.__name__} …", file=sys.stderr)
        results |= (result := job())
        rounded = json.loads(json.dumps(result), parse_float=lambda x: float(f"{float(x):.4g}"))
        print(json.dumps(rounded))
(ROOT / "reports").mkdir(exist_ok=True)
(ROOT / "reports/benchmarks.json").write_text(json.dumps(results, indent=2) + "\n")
