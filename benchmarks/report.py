"""Runs the commands that docs/benchmarks.md shows, and writes their tables and the plot there.

Without folders, it runs those that need no data.
"""

import argparse
import collections
import re
import shlex
import subprocess
import sys
from pathlib import Path

from benchmarks.measure import BESIDE

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
BLOCK = re.compile(r"(<!-- output -->\n`python -m (.*?)`\n).*?(<!-- end -->)", re.DOTALL)


def write(command: str, output: str) -> None:
    def replaced(match: re.Match) -> str:
        return f"{match[1]}\n{output.strip()}\n\n{match[3]}" if match[2] == command else match[0]

    PAGE.write_text(BLOCK.sub(replaced, PAGE.read_text()))


def ratios(text: str) -> dict[str, list[float]]:
    """Our time over each peer's, from every table that compares them."""
    found = collections.defaultdict(list)
    for table in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        header, _, *rows = ([a.strip() for a in row.split("|")] for row in table.splitlines())
        for cells in (dict(zip(header, row, strict=True)) for row in rows):
            if cells.get(BESIDE[-1]):
                peer = re.sub(r"^Siconos [^,]*$", "Siconos, batches", cells["peer"])
                found[peer].append(float(cells[BESIDE[-1]].replace(",", "")))
    return found


def plot() -> None:
    import matplotlib.pyplot as plt

    found = sorted(ratios(PAGE.read_text()).items(), key=lambda item: -sum(item[1]) / len(item[1]))
    figure, axes = plt.subplots(figsize=(8, 0.9 + 0.3 * len(found)), layout="constrained")
    for row, (_, values) in enumerate(found):
        axes.plot([min(values), max(values)], [row, row], color="0.8", zorder=1)
        colours = ["C0" if value < 1 else "C1" for value in values]
        axes.scatter(values, [row] * len(values), c=colours, zorder=2)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(range(len(found)), [peer for peer, _ in found])
    axes.set(xscale="log", xlabel="our time over the peer's: left of the line, we are faster")
    axes.xaxis.set_major_formatter("{x:g}")
    figure.savefig(PAGE.with_name("peers.png"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--matrices", help="the folder that benchmarks.download builds")
    parser.add_argument("--problems", help="the folder of published nonlinear problems")
    parser.add_argument("--only", default="", help="a regular expression that a command must hold")
    given, failed = parser.parse_args(), []
    folders = {"MATRICES": given.matrices, "PROBLEMS": given.problems}
    for _, command, _ in BLOCK.findall(PAGE.read_text()):
        words = [folders.get(word, word) for word in shlex.split(command)]
        if None not in words and re.search(given.only, command):
            print(command, flush=True)
            done = subprocess.run([sys.executable, "-m", *words], stdout=subprocess.PIPE, text=True)
            failed += [command] * bool(done.returncode)
            if not done.returncode:
                write(command, done.stdout)
    plot()
    sys.exit(f"These failed, and keep their old tables: {failed}" if failed else None)


if __name__ == "__main__":
    main()
