"""Run the code of docs/tutorials/*.md, on the recordings in $JEEG_TEST_DATA and with no network.

    python scripts/tutorials.py [--write] [--require-torch] [NAME ...]

A `text` block after a `python` block holds what that prints. --write updates these blocks and the pictures.
A block whose first line is a comment that names braindecode or PyTorch is skipped if those are not installed.
"""

import argparse
import contextlib
import importlib.util
import io
import os
import re
import shutil
import sys
import tempfile
import time
import types
from pathlib import Path

TUTORIALS = Path(__file__).resolve().parents[1] / "docs/tutorials"
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?", re.MULTILINE | re.DOTALL
)
NEEDS_TORCH = re.compile(r"#.*\b(braindecode|PyTorch)\b")  # in a block's first line
IMAGE = re.compile(r"!\[[^]]*\]\(([^)]+)\)")
# The folders of $JEEG_TEST_DATA that a page expects to find in its current folder.
LOCAL_FOLDERS = {"p300": ["p300_gtec"]}


def set_up_offline(recordings: Path, home: Path) -> None:
    """Copy the recordings into a download cache for MNE and MOABB under `home`, and forbid the network."""
    cached = home / "MNE-eegbci-data/files/eegmmidb/1.0.0"
    for path in recordings.glob("S*/*.edf"):
        (cached / path.parent.name).mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, cached / path.parent.name / path.name)
    for name in ("_MNE_FAKE_HOME_DIR", "MNE_DATA", "MNE_DATASETS_EEGBCI_PATH", "MOABB_RESULTS", "JEEG_CACHE"):
        os.environ[name] = str(home)
    os.environ["MOABB_DOWNLOAD_PROVIDER"] = "upstream"  # or MOABB asks a mirror even for cached files
    os.environ["MPLBACKEND"] = "Agg"
    os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")

    def refuse_network(event: str, _: tuple) -> None:
        if event in ("socket.connect", "socket.getaddrinfo"):
            sys.exit(f"A tutorial tried to use the network. Is a file missing from {recordings}?")

    sys.addaudithook(refuse_network)


def run_page(page: Path, *, write: bool, has_torch: bool) -> None:
    """Run a page's blocks in the current folder, as the cells of one notebook."""
    text = page.read_text(encoding="utf-8")
    module = types.ModuleType("tutorial")
    sys.modules[module.__name__] = module

    def run_block(block: re.Match) -> str:
        """Run a block, and return its Markdown with the output brought up to date."""
        code, shown_output = block["code"], block["output"]
        lines_above = text.count("\n", 0, block.start("code"))
        if NEEDS_TORCH.match(code) and not has_torch:
            compile(code, page, "exec")  # checks the syntax
            print(f"{page.name}, line {lines_above}: skipped, as PyTorch or braindecode is not installed.")
            return block[0]
        padding = "\n" * lines_above  # so that a traceback names the page's line
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(padding + code, page, "exec"), vars(module))
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        print(output, end="", flush=True)
        if shown_output is None:
            return block[0]
        if not output or (not write and not shown_output.strip()):
            sys.exit(f"{page.name}, line {lines_above}: the output or the block that shows it is empty.")
        return f"```python\n{code}```\n\n```text\n{output}```\n"

    updated_text = BLOCK.sub(run_block, text)
    for name in IMAGE.findall(text):
        if not Path(name).is_file():
            sys.exit(f"{page.name} shows {name}, which its code does not make.")
        if write:
            save_small_copy(Path(name), TUTORIALS / name)
    if write:
        page.write_text(updated_text, encoding="utf-8")


def save_small_copy(picture: Path, destination: Path) -> None:
    """Save a picture with 128 colours, to keep the repository small."""
    from PIL import Image

    quantized = Image.open(picture).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    quantized.save(destination, optimize=True)


def main() -> None:
    pages = {path.stem: path for path in sorted(TUTORIALS.glob("*.md"))}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(pages)}; by default all")
    parser.add_argument("--write", action="store_true", help="update the pages' output and pictures")
    parser.add_argument("--require-torch", action="store_true", help="fail in place of skipping blocks")
    args = parser.parse_args()
    has_torch = all(importlib.util.find_spec(name) for name in ("torch", "braindecode"))
    if args.require_torch and not has_torch:
        parser.error("PyTorch or braindecode is not installed")
    unknown = set(args.names) - set(pages)
    if unknown:
        parser.error(f"there is no tutorial '{min(unknown)}'")
    data = os.environ.get("JEEG_TEST_DATA")
    if not data:
        print("The tutorials are skipped: JEEG_TEST_DATA does not name a folder of real recordings.")
        return
    recordings = Path(data).resolve()
    with tempfile.TemporaryDirectory() as home:
        set_up_offline(recordings / "eegmmidb", Path(home))
        for name in args.names or pages:
            start = time.monotonic()
            with contextlib.chdir(tempfile.mkdtemp(dir=home)):
                for folder in LOCAL_FOLDERS.get(name, []):
                    shutil.copytree(recordings / folder, folder, copy_function=shutil.copyfile)
                run_page(pages[name], write=args.write, has_torch=has_torch)
            print(f"Tutorial {name}: ran in {time.monotonic() - start:.0f} s.\n", flush=True)


if __name__ == "__main__":
    main()
