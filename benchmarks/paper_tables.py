"""`Options.paper()` beside Tables 8.1 and 8.2 of Jiang, Fukushima, Qi and Sun (1998)."""

import argparse
from pathlib import Path

import jax

import gcp_jax as gcp
from benchmarks.measure import print_table
from benchmarks.problems import library

# Iter, NF and Φ as printed; None where the paper reports a failure. It spells scarfbnum "scarfbum".
PRINTED = {
    "cafemge": (31, 95, 5.1899e-13),
    "cammge": (0, 1, 5.09253e-13),
    "co2mge": (1, 2, 1.2755e-14),
    "dmcmge": None,
    "etamge": (276, 911, 4.07511e-14),
    "finmge": (0, 1, 2.19764e-14),
    "hansmge": (13, 23, 3.46003e-23),
    "harkmcp": (9, 12, 4.89955e-09),
    "kehomge": (11, 19, 8.14523e-20),
    "mr5mcp": (23, 43, 1.54433e-14),
    "nsmge": (21, 42, 1.4332e-16),
    "oligomcp": (6, 7, 5.41969e-17),
    "sammge": (0, 1, 0.0),
    "scarfmcp": (11, 16, 1.68098e-16),
    "scarfmge": (13, 19, 1.63513e-16),
    "shovmge": (1, 2, 5.58898e-14),
    "threemge": (0, 1, 0.0),
    "transmcp": (13, 17, 5.87216e-15),
    "two3mcp": (11, 16, 3.59176e-15),
    "unstmge": (8, 19, 1.56619e-16),
    "vonthmge": None,
    "bertsekas": (17, 42, 1.97117e-16),
    "billups": (81, 1085, 4.97509e-05),
    "colvdual": (260, 3458, 1.08274e-4),
    "colvnlp": (27, 61, 5.79401e-14),
    "cycle": (3, 10, 1.70007e-21),
    "explcp": (19, 42, 3.6185e-14),
    "hanskoop": (20, 54, 4.56762e-18),
    "josephy": (26, 45, 2.97784e-14),
    "kojshin": (13, 14, 4.59541e-13),
    "mathinum": (4, 5, 4.33461e-17),
    "mathisum": (6, 14, 3.70779e-22),
    "nash": (8, 9, 9.61443e-20),
    "pgvon105": (18, 38, 1.25115e-13),
    "pgvon106": None,
    "powell": (9, 17, 7.80373e-18),
    "scarfanum": (11, 21, 1.68104e-16),
    "scarfasum": (7, 19, 1.78446e-16),
    "scarfbnum": (25, 47, 5.58127e-15),
    "scarfbsum": (17, 25, 2.76111e-18),
    "sppe": (8, 9, 3.92819e-18),
    "tobin": (12, 15, 2.59193e-24),
}
# Rows whose data and start are known well enough for the counts to be reproduced.
REPRODUCIBLE = {"bertsekas", "billups", "explcp", "josephy", "kojshin", "nash", "oligomcp"}
REPRODUCIBLE |= {"scarfmcp", "threemge", "transmcp", "two3mcp"}
REPRODUCIBLE |= {"cammge", "finmge", "sammge", "shovmge", "unstmge"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of published problems")
    parser.add_argument("--only", nargs="+", help="the names of the rows to run")
    arguments = parser.parse_args()
    # A printed failure has no counts to compare, and the exact subproblems make it very slow.
    problems = [p for p in library.load(arguments.folder, arguments.only) if PRINTED.get(p.name)]
    matches, evaluations = set(), []

    def row(problem: library.Published) -> list:
        jax.clear_caches()
        paper, default = (
            problem.solve(problem.starts[0], options)
            for options in (gcp.Options.paper(), gcp.Options())
        )
        counts = int(paper.iterations), int(paper.evaluations)
        *printed_counts, printed_merit = PRINTED[problem.name]
        if counts == tuple(printed_counts):
            matches.add(problem.name)
        if paper.success:
            evaluations.append((int(paper.evaluations), int(default.evaluations)))
        return [
            problem.name,
            "reconstructed" if problem.reconstructed else "exact",
            *(f"{ours} ({printed})" for ours, printed in zip(counts, printed_counts, strict=True)),
            f"{paper.merit:.5e} ({printed_merit:.5e})",
            gcp.Status(int(paper.status)).name,
            int(default.evaluations) if default.success else "failed",
        ]

    header = ["problem", "data", "Iter (printed)", "NF (printed)", "Φ (printed)", "status"]
    print_table([*header, "NF of the default"], map(row, problems))
    print("\nNot run:", ", ".join(sorted(PRINTED.keys() - {p.name for p in problems})))
    print(
        f"Iter and NF match on {len(matches & REPRODUCIBLE)} of {len(REPRODUCIBLE)} "
        "reproducible rows."
    )
    print(
        "Reproducible rows that differ:",
        ", ".join(sorted((REPRODUCIBLE - matches) & {p.name for p in problems})) or "none",
    )
    paper_total, default_total = map(sum, zip(*evaluations, strict=True))
    print(f"Evaluations where the paper's method succeeds: {paper_total}; default {default_total}.")


if __name__ == "__main__":
    main()
