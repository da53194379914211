"""A sharded batch stays sharded. The checks themselves are in `sharded_worker.py`."""

import os
import socket
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
TIME_LIMIT = 600  # seconds
LIGHT_COMPILATION = "--xla_backend_optimization_level=1"


def run_workers(*arguments):
    """Runs one worker for each list of arguments, all at once."""
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.runtime.sharded_worker", *map(str, given)],
            cwd=ROOT,
            env=os.environ | {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": LIGHT_COMPILATION},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for given in arguments
    ]
    try:
        for worker in workers:
            output = worker.communicate(timeout=TIME_LIMIT)[0]
            assert worker.returncode == 0 and "finished" in output, output
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()


def test_four_devices():
    run_workers([])


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    run_workers([port, 0], [port, 1])
