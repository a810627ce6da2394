"""Builds the folder of public QPs, LPs, LCPs and contact problems that some benchmarks read.

Each file comes from its own repository at a pinned commit, and is checked against its SHA-256.
"""

import argparse
import csv
import hashlib
import subprocess
import urllib.request
from pathlib import Path

import numpy as np

from benchmarks.problems import formats

MANIFEST = Path(__file__).parent / "problems" / "sources.tsv"
URL = "https://raw.githubusercontent.com/{repository}/{commit}/{path}"
# By the first word of a set's name. Each repository states its own licence.
REPOSITORIES = {
    "maros": ("qpsolvers/maros_meszaros_qpbenchmark", "0cae37f473c2fd0a762e537a61bd4db5b31ff00c"),
    "mpc": ("qpsolvers/mpc_qpbenchmark", "1548e6b364074fcb708bc400189bfe76bf00442a"),
    "netlib": ("coin-or-tools/Data-Netlib", "f1cc423067407d55d579c9c35fb01edf860dbc24"),
    "siconos": ("siconos/siconos", "6070f0f6fcd9e12457f509211e88a1a583b811bc"),
}


def content_of(row: dict, clones: Path | None) -> bytes:
    repository, commit = REPOSITORIES[row["set"].partition("_")[0]]
    if clones is None:
        url = URL.format(repository=repository, commit=commit, path=row["path"])
        try:
            with urllib.request.urlopen(url, timeout=60) as response:
                content = response.read()
        except OSError as error:
            raise SystemExit(f"Cannot fetch {url}: {error}. Run again, or use --clones.") from error
    else:
        clone = clones / repository.partition("/")[2]
        command = ["git", "-C", str(clone), "show", f"{commit}:{row['path']}"]
        shown = subprocess.run(command, capture_output=True)
        if shown.returncode:
            raise SystemExit(
                f"Cannot read {row['path']} in {clone}: {shown.stderr.decode().strip()}\n"
                f"Clone {repository} there, with the commit {commit}."
            )
        content = shown.stdout
    if hashlib.sha256(content).hexdigest() != row["sha256"]:
        raise SystemExit(f"{row['path']} of {repository} has the wrong checksum. It was not used.")
    return content


def build(row: dict, folder: Path, clones: Path | None) -> None:
    """A file that is there already is kept, so an interrupted run goes on where it stopped."""
    is_converted = row["set"] != "maros_meszaros_large"
    target = folder / row["set"] / (row["name"] + (".npz" if is_converted else ".mat"))
    if target.exists():
        return
    content, partial = content_of(row, clones), target.with_suffix(".partial")
    target.parent.mkdir(parents=True, exist_ok=True)
    with partial.open("wb") as file:
        if is_converted:
            arrays = getattr(formats, row["set"])(content)
            np.savez_compressed(file, **arrays, is_solvable=row["solvable"] == "yes")
        else:
            file.write(content)
    partial.replace(target)


def main(argv: list[str] | None = None) -> None:
    with MANIFEST.open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    sets = sorted({row["set"] for row in rows})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to put the problems")
    parser.add_argument("--only", nargs="+", choices=sets, default=sets)
    parser.add_argument("--clones", type=Path, help="read the git clones in this folder instead")
    arguments = parser.parse_args(argv)
    for name in arguments.only:
        chosen = [row for row in rows if row["set"] == name]
        for row in chosen:
            build(row, arguments.folder, arguments.clones)
        print(f"{name}: {len(chosen)} problems", flush=True)


if __name__ == "__main__":
    main()
