"""PyTorch's side of the benchmark and the parity check. It runs in an environment without jeeg.

python peer.py time                  Time the cases of bench_networks.py, which are lines of JSON on stdin.
python peer.py dump FOLDER MODEL...  Save weights and logits for parity.py.
"""

import itertools
import json
import math
import multiprocessing
import multiprocessing.connection
import resource
import sys
import time
from pathlib import Path

import braindecode
import numpy as np
import torch
import twins
from braindecode import models
from torch import nn
from twin_layers import Apply

N_CLASSES = 4
N_TRIALS = 256
# jeeg's name: (braindecode's class, the arguments that it needs besides the shape)
BRAINDECODE_MODELS = {
    "shallow": ("ShallowFBCSPNet", {}),
    "conformer": ("EEGConformer", {}),
    "eegnet": ("EEGNet", {}),
    "deep4": ("Deep4Net", {}),
    "atcnet": ("ATCNet", {"sfreq": 250}),
    "ctnet": ("CTNet", {}),
    "tcformer": ("TCFormer", {}),
    "eegtcnet": ("EEGTCNet", {}),
    "fbcnet": ("FBCNet", {"sfreq": 250}),
}


def build_braindecode(
    name: str, channels: int, samples: int, classes: int = N_CLASSES, **fields
) -> nn.Module:
    class_name, required = BRAINDECODE_MODELS[name]
    model_class = getattr(models, class_name)
    return model_class(n_chans=channels, n_outputs=classes, n_times=samples, **required, **fields)


def build_model(case: dict) -> nn.Module:
    """Return braindecode's model for a case, or else its twin."""
    shape = case["channels"], case["samples"], N_CLASSES
    if case["model"] not in BRAINDECODE_MODELS:
        return twins.build(case["model"], case["fields"], *shape)
    model = build_braindecode(case["model"], *shape, **case["peer_fields"])
    if case["model"] == "eegtcnet" and not case["fields"]["stem_elu"]:
        # Its stem calls one activation module three times. jeeg's default has no ELU at the first call.
        activations = itertools.cycle([nn.Identity(), nn.ELU(), nn.ELU()])
        model.eegnet_tc.activation = Apply(lambda x: next(activations)(x))
    return model


def trainable_parameters(model: nn.Module) -> list:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def configure_torch(threads: int) -> None:
    torch.set_flush_denormal(True)  # as XLA does; a recurrent network's gradients fade into that range
    torch.set_num_threads(threads)


def count_parameters(case: dict) -> dict:
    """Count the parameters that a gradient reaches."""
    model = build_model(case).train()
    model(torch.randn(2, case["channels"], case["samples"])).sum().backward()
    reached = [parameter for parameter in trainable_parameters(model) if parameter.grad is not None]
    return {"n_parameters": sum(parameter.numel() for parameter in reached)}


def time_training(case: dict, threads: int, n_seeds: int, barrier) -> dict:
    """Time a plain training loop for each seed, after one step to warm up.

    `barrier` makes all processes start each seed together. The rates are in trials per second.
    """
    configure_torch(threads)
    X = torch.randn(N_TRIALS, case["channels"], case["samples"])
    y = torch.randint(N_CLASSES, (N_TRIALS,))

    def initialise():
        model = build_model(case).train()
        return model, torch.optim.AdamW(trainable_parameters(model), fused=True)

    def train_for(seconds, model, optimizer):
        """Take at least one step, and return the trials per second."""
        barrier.wait()
        start = time.perf_counter()
        steps = 0
        while steps == 0 or time.perf_counter() - start < seconds:
            index = torch.randperm(N_TRIALS)[: case["batch"]]
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(X[index]), y[index]).backward()
            optimizer.step()
            steps += 1
        return steps * case["batch"] / (time.perf_counter() - start)

    model, optimizer = initialise()
    train_for(0, model, optimizer)
    rates = []
    for seed in range(n_seeds):
        if seed > 0:  # the first seed continues with the model that has warmed up
            model, optimizer = initialise()
        rates.append(train_for(case["seconds"], model, optimizer))
    return {
        "rates": rates,
        "peak_bytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
        "n_parameters": sum(map(torch.numel, trainable_parameters(model))),
    }


def call_in_processes(processes: int, function, *arguments) -> list:
    """Call a function in each of several child processes, and return the results. One failure stops all."""

    def work(pipe) -> None:
        try:
            pipe.send(function(*arguments))
        except Exception as error:
            pipe.send(RuntimeError(f"{type(error).__name__}: {error}"))

    workers = {}
    results = []
    for _ in range(processes):
        receiver, sender = multiprocessing.Pipe(duplex=False)
        workers[receiver] = multiprocessing.get_context("fork").Process(target=work, args=(sender,))
        workers[receiver].start()
        sender.close()
    try:
        waiting = list(workers)
        while waiting:
            pipe = multiprocessing.connection.wait(waiting)[0]
            waiting.remove(pipe)
            results.append(pipe.recv())
            if isinstance(results[-1], RuntimeError):
                raise results[-1]
    except EOFError:
        raise RuntimeError("a process died, perhaps for lack of memory") from None
    finally:
        for worker in workers.values():
            worker.kill()
            worker.join()
    return results


def time_in_processes(case: dict, processes: int) -> dict:
    """Divide the cores and the seeds among some processes, and add up their trials per second."""
    barrier = multiprocessing.get_context("fork").Barrier(processes)
    threads = case["cores"] // processes
    seeds_per_process = math.ceil(case["seeds"] / processes)
    results = call_in_processes(processes, time_training, case, threads, seeds_per_process, barrier)
    return {
        "rates": np.sum([result["rates"] for result in results], axis=0).tolist(),
        "peak_bytes": sum(result["peak_bytes"] for result in results),
        "processes": processes,
        "n_parameters": results[0]["n_parameters"],
    }


def time_fastest_setup(case: dict) -> dict:
    """Return the faster of two setups: a process for each core, and one process with a thread for each."""
    best = time_in_processes(case, processes=case["cores"])
    if case["cores"] == 1:
        return best
    # Threads are nearly always slower, so they are timed in full only if one seed comes within 10%.
    threaded_rate = time_in_processes(case | {"seeds": 1}, processes=1)["rates"][0]
    if threaded_rate > 0.9 * np.median(best["rates"]):
        threaded = time_in_processes(case | {"seeds": len(best["rates"])}, processes=1)
        best = max(best, threaded, key=lambda result: np.median(result["rates"]))
    return best


def run_case(case: dict) -> dict:
    """Return the reply to a case: its result, an error, or that PyTorch has no such network."""
    if case["model"] not in (*BRAINDECODE_MODELS, *twins.TWINS):
        return {"peer": None}
    try:
        if case.get("untimed"):
            (result,) = call_in_processes(1, count_parameters, case)
        else:
            result = time_fastest_setup(case)
    except RuntimeError as error:
        return {"error": str(error)}
    return result | {"peer": "braindecode" if case["model"] in BRAINDECODE_MODELS else "twin"}


def serve() -> None:
    """Print the libraries' versions, and then a line of JSON for each case on stdin."""
    replies = sys.stdout
    sys.stdout = sys.stderr  # so that nothing a library prints is taken for a reply
    versions = f"PyTorch {torch.__version__}, braindecode {braindecode.__version__}"
    print(json.dumps(versions), file=replies, flush=True)
    for line in sys.stdin:
        print(json.dumps(run_case(json.loads(line))), file=replies, flush=True)


def dump(folder: Path, name: str) -> None:
    """Save a braindecode model's random weights, an input and its logits."""
    torch.manual_seed(0)
    model = build_braindecode(name, 22, 1000)
    x = torch.randn(3, 22, 1000)
    # Move the norms' parameters and running statistics off their initial values, which would hide a mix-up.
    with torch.no_grad():
        for parameter in trainable_parameters(model):
            parameter += 0.02 * torch.randn_like(parameter)
        for _ in range(20):
            model.train()(x)
        logits = model.eval()(x)
    arrays = {key: value.numpy() for key, value in model.state_dict().items()}
    np.savez(
        folder / f"{name}.npz",
        x=x.numpy(),
        logits=logits.numpy(),
        n_parameters=sum(map(torch.numel, trainable_parameters(model))),
        **arrays,
    )


if __name__ == "__main__":
    if sys.argv[1] == "time":
        serve()
    else:
        for model_name in sys.argv[3:]:
            dump(Path(sys.argv[2]), model_name)
