"""Time and memory of reading large files: python scripts/benchmark_data.py [--gigabytes=1] [--only=PART]

text     Read that many gigabytes of generated MindBigData EPOC lines, and a tenth as many.
band     Band-pass 0.88 times that size of signals: trials in one .npz file, in two, and a continuous file.
edf      Read a night in an EDF file of that size: in trials and in windows, with and without a band, at one
         rate and at mixed rates.
windows  Train on 100 hours of noise for each gigabyte, in 30 s windows that overlap by 90%.
live     Time EEGNet's decisions on a stream of simulated 22-channel signals.

The first four measure each source in a new process. The exit status is 1 if a measurement reaches its limit
in bench_floors.py.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import bench_floors
import numpy as np

import jeeg
from jeeg.data.electrodes import CHANNELS_EPOC
from jeeg.data.loading import load
from jeeg.trials import Trials

# What each part returns: {description: (measured value, its limit)}
Measurements = dict[str, tuple[float, float]]

SLEEP_STAGES = ["W", "N1", "N2", "N3", "R"]
# Each channel's rate in Hz.
NIGHTS = {
    "one rate": dict.fromkeys([*CHANNELS_EPOC, "Cz", "Pz"], 1024),
    "mixed": dict.fromkeys(CHANNELS_EPOC, 1024)
    | {"EOG left": 256, "EOG right": 256, "ECG": 2048, "Chin EMG": 512}
    | {"Airflow": 32, "Thorax": 32, "Abdomen": 32, "SpO2": 1, "Pulse": 1, "Position": 1},
}
NIGHT_KEYS = {
    "trials": {"window": (0, 30)},
    "trials, band": {"window": (0, 30), "band": (0.5, 35)},
    "windows": {"windows": (30, 15)},
    "windows, band": {"windows": (30, 15), "band": (0.5, 35)},
}


def write_mindbigdata(path: Path, n_bytes: float) -> None:
    """Write whole events, with six decimals and varying lengths, until the file has `n_bytes`."""
    rng = np.random.default_rng(0)
    signals = {
        length: [",".join(f"{value:.6f}" for value in rng.normal(4200, 30, length)) for _ in range(100)]
        for length in (256, 260, 264)
    }
    with path.open("w") as file:
        event = 0
        written = 0
        while written < n_bytes:
            length = int(rng.choice(list(signals)))
            digit = rng.integers(-1, 10)
            for i, channel in enumerate(CHANNELS_EPOC):
                line_id = len(CHANNELS_EPOC) * event + i
                data = signals[length][rng.integers(100)]
                written += file.write(f"{line_id}\t{event}\tEP\t{channel}\t{digit}\t{length}\t{data}\n")
            event += 1


def write_signals(folder: Path, n_bytes: float) -> tuple[dict[str, Path], int]:
    """Write about `n_bytes` of 64-channel signals three times. Return the sources, and the bytes of each."""
    import mne

    bytes_per_trial = 4 * 64 * 1000
    half = int(n_bytes / bytes_per_trial) // 2
    X = 10 * np.random.default_rng(0).standard_normal((2 * half, 64, 1000), np.float32)
    labels = np.resize([1, 2], len(X))
    for name, n_files in (("one", 1), ("two", 2)):
        (folder / name).mkdir()
        for i, (signals, y) in enumerate(zip(np.split(X, n_files), np.split(labels, n_files), strict=True)):
            np.savez(folder / name / f"S{i + 1}.npz", X=signals, y=y, sfreq=250)

    # Half of the samples, in float64, have the same size.
    volts = X[:half].reshape(64, -1) * np.float64(1e-6)
    raw = mne.io.RawArray(volts, mne.create_info(64, 250, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(4 * np.arange(half), 0, labels[:half].astype(str)))
    raw.save(folder / "a_raw.fif", fmt="double", verbose="error")
    sources = {
        "trials, one file": folder / "one",
        "trials, two files": folder / "two",
        "continuous, float64": folder / "a_raw.fif",
    }
    return sources, X.nbytes


def write_night(path: Path, rates: dict[str, int], n_bytes: float) -> int:
    """Write an EDF+ file with these channels, and a sleep stage every 30 s. Return its size in float32."""
    n_values = sum(rates.values())  # in a record, which lasts a second
    n_records = 30 * max(2, round(n_bytes / (2 * n_values * 30)))
    labels = [*rates, "EDF Annotations"]
    annotation_bytes = 64
    n = len(labels)
    general = ["0", "X X X X", "Startdate X X X X", "01.01.20", "22.00.00", 256 * (n + 1), "EDF+C"]
    fields = list(zip([*general, n_records, 1, n], (8, 80, 80, 8, 8, 8, 44, 8, 8, 4), strict=True))
    fields += [(label, 16) for label in labels]
    for value, width in (("", 80), ("uV", 8), (-3276.8, 8), (3276.7, 8), (-32768, 8), (32767, 8), ("", 80)):
        fields += [(value, width)] * n
    fields += [(count, 8) for count in (*rates.values(), annotation_bytes // 2)] + [("", 32)] * n
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 200, 2**22).astype("<i2")
    with path.open("wb") as file:
        file.write("".join(f"{value:<{width}}" for value, width in fields).encode())
        for second in range(n_records):
            start = rng.integers(len(noise) - n_values)
            annotations = f"+{second}\x14\x14\0"
            if second % 30 == 0:
                annotations += f"+{second}\x1530\x14{SLEEP_STAGES[second // 30 % 5]}\x14\0"
            file.write(noise[start : start + n_values].tobytes())
            file.write(annotations.encode().ljust(annotation_bytes, b"\0"))
    return 4 * n_values * n_records


def write_sleep_recordings(folder: Path, total_hours: float) -> None:
    """Write ten recordings of 8 channels at 100 Hz, with a sleep stage for every ten minutes or less."""
    import mne

    rng = np.random.default_rng(0)
    seconds = max(round(total_hours * 360), 60 * len(SLEEP_STAGES))  # of each of the ten
    stage_seconds = min(600, seconds // len(SLEEP_STAGES))  # so that a short recording has every stage
    info = mne.create_info(CHANNELS_EPOC[:8], 100, "eeg")
    onsets = np.arange(0, seconds, stage_seconds)
    stages = np.resize(SLEEP_STAGES, len(onsets))
    for subject in range(1, 11):
        raw = mne.io.RawArray(rng.normal(0, 1e-5, (8, 100 * seconds)), info, verbose="error")
        raw.set_annotations(mne.Annotations(onsets, stage_seconds, stages), verbose="error")
        raw.save(folder / f"S{subject}_raw.fif", verbose="error")


def train_on_windows(folder: Path, model: str) -> Trials:
    """Train one seed for one epoch, with its report, and return the windows."""
    data_keys = {"windows": (30, 3), "band": (0.5, 35)}
    keys = {"seeds": 1, "train.epochs": 1, "data.source": str(folder)}
    keys |= {f"data.{key}": value for key, value in data_keys.items()}
    jeeg.run(jeeg.load_config(model, keys), folder.parent / model)
    return load(folder, **data_keys)


def peak_bytes() -> int:
    """Return the peak memory of this process."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux, where ru_maxrss starts at the peak of the parent process
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(path: Path, model: str | None, night_keys: str | None) -> dict[str, float]:
    """Load a source as a user would, cache included, or train `model` on it. Return time and memory."""
    start, start_cpu = time.perf_counter(), time.process_time()
    if model:
        trials = train_on_windows(path, model)
    elif night_keys:
        trials = load(path, **NIGHT_KEYS[night_keys])
    elif path.suffix == ".txt":
        trials = load(path)
    else:
        trials = load(path, band=(4, 40), window=(0, 4))
    seconds = time.perf_counter() - start
    cpu_seconds = time.process_time() - start_cpu
    return {
        "trials": len(trials),
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
        "array_bytes": trials.X.nbytes,
        "peak_bytes": peak_bytes(),
    }


def measure_in_subprocess(label: str, path: Path, *flags: str) -> dict[str, float]:
    """Call `measure` in a new process, print its row of the table, and return its result."""
    environment = os.environ | {"JEEG_CACHE": str(path.parent / "cache")}
    command = [sys.executable, __file__, f"--measure={path}", *flags]
    result = json.loads(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)
    times = f"{result['seconds']:9.1f}{result['cpu_seconds']:7.1f}"
    memory = f"{result['array_bytes'] / 1e6:11.0f}{result['peak_bytes'] / 1e6:9.0f}"
    print(f"{label:24}{result['trials']:8}{times}{memory}")
    return result


def benchmark_text(folder: Path, gigabytes: float) -> Measurements:
    write_mindbigdata(folder / "small.txt", 0.1 * gigabytes * 1e9)
    write_mindbigdata(folder / "large.txt", gigabytes * 1e9)
    small = measure_in_subprocess(f"{gigabytes / 10:g} GB", folder / "small.txt")
    large = measure_in_subprocess(f"{gigabytes:g} GB", folder / "large.txt")
    measure_in_subprocess(f"{gigabytes:g} GB, cached", folder / "large.txt")
    memory_ratio = large["peak_bytes"] / large["array_bytes"]
    cpu_ratio = large["cpu_seconds"] / small["cpu_seconds"]
    return {
        "seconds a gigabyte": (large["seconds"] / gigabytes, bench_floors.MAX_TEXT_SECONDS_PER_GB),
        "peak memory over the arrays'": (memory_ratio, bench_floors.MAX_TEXT_MEMORY_RATIO),
        "CPU time of ten times the trials": (cpu_ratio, bench_floors.MAX_TEXT_CPU_RATIO),
    }


def benchmark_band_pass(folder: Path, gigabytes: float) -> Measurements:
    sources, signal_bytes = write_signals(folder, 0.88e9 * gigabytes)
    measurements = {}
    for name, path in sources.items():
        ratio = measure_in_subprocess(name, path)["peak_bytes"] / signal_bytes
        measurements[f"peak memory over the signals' ({name})"] = (
            ratio,
            bench_floors.MAX_FILTER_MEMORY_RATIO,
        )
    return measurements


def benchmark_edf(folder: Path, gigabytes: float) -> Measurements:
    path = folder / "night.edf"
    measurements = {}
    for night, rates in NIGHTS.items():
        float32_bytes = write_night(path, rates, gigabytes * 1e9)
        for keys in NIGHT_KEYS:
            result = measure_in_subprocess(f"{night}, {keys}", path, f"--night-keys={keys}")
            shutil.rmtree(folder / "cache")
            measurements[f"peak memory over the float32 size ({night}, {keys})"] = (
                result["peak_bytes"] / float32_bytes,
                bench_floors.MAX_EDF_MEMORY_RATIO,
            )
    return measurements


def benchmark_windows(folder: Path, gigabytes: float) -> Measurements:
    hours = 100 * gigabytes
    recordings = folder / "nights"
    recordings.mkdir()
    write_sleep_recordings(recordings, hours)
    measurements = {}
    for model in ("eegnet", "csp_lda"):  # the first reads the files, and the second finds them in the cache
        result = measure_in_subprocess(f"{hours:g} h, {model}", recordings, f"--model={model}")
        peak_gb = result["peak_bytes"] / 1e9
        measurements[f"peak GB of training ({model})"] = (peak_gb, bench_floors.MAX_WINDOWS_MEMORY_GB)
    return measurements


def benchmark_live(folder: Path, gigabytes: float) -> Measurements:
    """Time each push of 0.1 s, which filters it and decides on the latest 4 s at 250 Hz."""
    keys = {"train.epochs": 1, "data.size": (1, 2, 16), "data.band": (4, 40), "data.filter": "causal"}
    jeeg.run(jeeg.load_config("eegnet", {"seeds": 4, **keys}), folder, report=False)
    chunks = np.random.default_rng(0).normal(0, 10, (540, 22, 25))
    measurements = {}
    for name, seed in (("one seed", 0), ("four seeds", None)):
        stream = jeeg.load_model(folder, seed=seed).stream()
        wall_ms, cpu_ms = [], []
        for chunk in chunks:
            start, start_cpu = time.perf_counter(), time.process_time()
            if stream.push(chunk):  # no decision until the first 4 s have arrived
                wall_ms.append(1e3 * (time.perf_counter() - start))
                cpu_ms.append(1e3 * (time.process_time() - start_cpu))
        median_cpu_ms = np.median(cpu_ms)
        print(
            f"live, {name}: median {np.median(wall_ms):.1f} ms ({median_cpu_ms:.1f} of CPU), "
            f"99th percentile {np.percentile(wall_ms, 99):.1f} ms"
        )
        measurements[f"CPU ms of a decision ({name})"] = (median_cpu_ms, bench_floors.MAX_DECISION_CPU_MS)
    return measurements


PARTS = {
    "text": benchmark_text,
    "band": benchmark_band_pass,
    "edf": benchmark_edf,
    "windows": benchmark_windows,
    "live": benchmark_live,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--gigabytes", type=float, default=1.0)
    parser.add_argument("--only", choices=PARTS)
    # These three are for measure_in_subprocess.
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--model", help=argparse.SUPPRESS)
    parser.add_argument("--night-keys", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        print(json.dumps(measure(args.measure, args.model, args.night_keys)))
        return 0

    print(f"{'source':24}{'trials':>8}{'seconds':>9}{'CPU s':>7}{'arrays MB':>11}{'peak MB':>9}")
    part_names = [args.only] if args.only else list(PARTS)
    measurements = {}
    for name in part_names:
        with tempfile.TemporaryDirectory() as folder:
            measurements |= PARTS[name](Path(folder), args.gigabytes)
    for description, (value, limit) in measurements.items():
        print(f"{description}: {value:.2f} ({'within' if value < limit else 'OVER'} {limit})")
    return 1 if any(value >= limit for value, limit in measurements.values()) else 0


if __name__ == "__main__":
    sys.exit(main())
