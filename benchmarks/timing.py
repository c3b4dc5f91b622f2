"""Time whole processes."""

import json
import os
import subprocess
import sys
import time
from statistics import median
from tempfile import TemporaryDirectory, TemporaryFile


def measure(command, working_directory=None, **variables):
    """Return a process's seconds, CPU seconds and peak MB, with what its last line of JSON says."""
    with TemporaryDirectory() as empty, TemporaryFile("w+") as out, TemporaryFile("w+") as errors:
        start = time.perf_counter()
        process = subprocess.Popen(
            command,
            cwd=working_directory or empty,
            env=os.environ | variables,
            stdout=out,
            stderr=errors,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        out.seek(0)
        errors.seek(0)
        if status:
            sys.exit(f"{command} failed:\n{errors.read()}")
        last = out.read().strip().rpartition("\n")[2]
    return {
        "seconds": seconds,
        "process_cpu_seconds": usage.ru_utime + usage.ru_stime,
        "mb": usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024),
    } | (json.loads(last) if last[:1] == "{" else {})


def compute_medians(rounds):
    """Return the medians of each index in these rounds of measurements."""
    return [
        {key: median(run[key] for run in runs) for key in runs[0]}
        for runs in zip(*rounds, strict=True)
    ]


def measure_interleaved(*commands, times=3):
    """Return each command's medians, from runs that alternate."""
    return compute_medians([[measure(command) for command in commands] for _ in range(times)])


def compare_timings(ours, peer):
    return {
        "ours": ours["seconds"],
        "peer": peer["seconds"],
        "times_as_fast": peer["seconds"] / ours["seconds"],
        "ours_details": ours,
        "peer_details": peer,
    }
