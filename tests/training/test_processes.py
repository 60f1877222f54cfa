"""The command line in subprocesses: killed and resumed, and as a cluster on the loopback interface."""

import json
import os
import socket
import subprocess
import sys
import time

import chex
import pandas as pd
import pytest
import toy

import jeeg

KEYS = {"seeds": 3, "train.epochs": 8}
FAILING_CONFIG = """
import os

import jeeg
import numpy as np
from sklearn.linear_model import RidgeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer


def fallible(seed, fails_in: int = -1):
    if os.environ.get("BROKEN") and os.environ["JAX_PROCESS_ID"] == str(fails_in):
        raise MemoryError("this host is full")
    return make_pipeline(FunctionTransformer(np.std, kw_args={"axis": 2}), RidgeClassifier())


def get_config():
    jeeg.register("fallible", fallible)
    return jeeg.default_config("fallible")
"""


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return toy.save(tmp_path_factory.mktemp("data") / "toy.npz", toy.trials())


@pytest.fixture(scope="module")
def uninterrupted(source):
    jeeg.run(toy.config(**KEYS, data__source=source), source.parent / "uninterrupted", report=False)
    return source.parent / "uninterrupted"


@pytest.fixture
def start(source, tmp_path):
    """Return a function that starts `jeeg`. What it started is killed after the test."""
    started = []

    def start(*flags, subcommand=("train", f"--config={toy.__file__}", "--no-report"), **environment):
        keys = [f"--config.{key}={value}" for key, value in (KEYS | {"data.source": source}).items()]
        command = ["-m", "jeeg.main", *subcommand, f"--workdir={tmp_path}", *keys]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        started.append(
            subprocess.Popen([sys.executable, *command, *flags], env=os.environ | environment, **pipes)
        )
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def cluster(start):
    """Return a function that starts `jeeg` in two connected processes."""

    def cluster(*flags, **environment):
        with socket.create_server(("127.0.0.1", 0)) as server:
            address = f"127.0.0.1:{server.getsockname()[1]}"
        shared = {"JAX_COORDINATOR_ADDRESS": address, "JAX_NUM_PROCESSES": "2", "JAX_NUM_CPU_DEVICES": "1"}
        return [start(*flags, **shared, **environment, JAX_PROCESS_ID=str(rank)) for rank in range(2)]

    return cluster


def wait_for(folder, pattern, process):
    deadline = time.monotonic() + 120
    while not list(folder.glob(pattern)):
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def finish(process, status=0):
    output = process.communicate(timeout=120)[0]
    assert process.returncode == status, output
    return output


@pytest.mark.slow
def test_killing_a_process_while_it_writes_a_checkpoint_changes_no_result(start, uninterrupted, tmp_path):
    process = start("--config.compute.checkpoint_seconds=0")
    wait_for(tmp_path, "checkpoints/s0-f0/epoch-[2-7]", process)
    wait_for(tmp_path, "checkpoints/*/.partial-*", process)
    process.kill()
    process.wait()
    assert not (tmp_path / "results.csv").exists()
    output = finish(start())
    assert "95% CI over seeds" in output
    assert "\x1b" not in output
    for name in ("results.csv", "history.csv", "probabilities.csv"):
        pd.testing.assert_frame_equal(
            pd.read_csv(tmp_path / name), pd.read_csv(uninterrupted / name), atol=1e-6
        )


@pytest.mark.slow
def test_two_processes_divide_the_runs_and_resume_after_one_is_killed(cluster, uninterrupted, tmp_path):
    leader, follower = cluster("--config.compute.checkpoint_seconds=0")
    wait_for(tmp_path, "checkpoints/s1-f0/epoch-*", follower)
    follower.kill()
    wait_for(tmp_path, "checkpoints/s0-f0/outcome.npz", leader)
    leader.kill()  # as a scheduler does when a task dies
    leader.wait()
    follower.wait()
    modified_time = (tmp_path / "checkpoints/s0-f0/outcome.npz").stat().st_mtime_ns
    assert not (tmp_path / "checkpoints/s1-f0/outcome.npz").exists()

    outputs = [finish(process) for process in cluster()]
    assert ["95% CI" in output for output in outputs] == [True, False]
    assert (tmp_path / "checkpoints/s0-f0/outcome.npz").stat().st_mtime_ns == modified_time
    for name in ("results.csv", "history.csv"):
        pd.testing.assert_frame_equal(
            pd.read_csv(tmp_path / name), pd.read_csv(uninterrupted / name), atol=1e-5
        )
    models = [
        jeeg.load_model(folder, seed=1).members[0].decoder.variables for folder in (tmp_path, uninterrupted)
    ]
    chex.assert_trees_all_close(*models, atol=1e-5)


@pytest.mark.slow
def test_a_study_continues_when_a_cell_fails_in_any_process_and_then_resumes(
    cluster, uninterrupted, source, tmp_path
):
    (source.parent / "fallible.py").write_text(FAILING_CONFIG)
    configs = {
        "follower": {"config": "fallible.py", "model.fails_in": 1},
        "leader": {"config": "fallible.py", "model.fails_in": 0},
        "both": {"config": toy.__file__, "data.channels": "Oz"},
        "network": toy.__file__,
        "healthy": "fallible.py",
    }
    study = source.parent / "study.py"
    study.write_text(f"def get_config():\n    return {{'configs': {configs!r}}}\n")
    subcommand = ("study", f"--config={study}")
    cells = tmp_path / "cells"

    outputs = [finish(process, status=1) for process in cluster(subcommand=subcommand, BROKEN="1")]
    assert ["Report: " in output for output in outputs] == [True, False]
    errors = {
        cell["name"]: cell["error"] for cell in json.loads((tmp_path / "study.json").read_text())["cells"]
    }
    assert errors["follower"] == "In process 1: MemoryError: this host is full"
    assert errors["leader"].startswith("MemoryError: this host is full")
    assert "Oz" in errors["both"]
    assert set(pd.read_csv(tmp_path / "results.csv").model) == {"network", "healthy"}
    for name in ("results.csv", "history.csv"):
        pd.testing.assert_frame_equal(
            pd.read_csv(cells / "network" / name), pd.read_csv(uninterrupted / name), atol=1e-5
        )
    modified_times = {path: path.stat().st_mtime_ns for path in cells.glob("*/checkpoints/*/outcome.npz")}
    # The process that did not fail finished its share of each cell.
    finished_runs = {
        name: sorted(path.parent.name for path in modified_times if path.is_relative_to(cells / name))
        for name in ("follower", "leader")
    }
    assert finished_runs == {"follower": ["s0-f0", "s2-f0"], "leader": ["s1-f0"]}

    for process in cluster("--config.configs=follower,leader,network,healthy", subcommand=subcommand):
        finish(process)
    assert {path: path.stat().st_mtime_ns for path in modified_times} == modified_times
    scores = pd.read_csv(tmp_path / "results.csv").pivot(
        index=["seed", "subject"], columns="model", values="accuracy"
    )
    assert scores.shape == (9, 4)
    assert scores.follower.tolist() == scores.leader.tolist() == scores.healthy.tolist()
    assert "failed, and is left out" not in (tmp_path / "report.html").read_text(encoding="utf-8")
