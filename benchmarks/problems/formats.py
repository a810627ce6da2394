"""From the files of the public collections to the arrays that the benchmarks read."""

import gzip
import io
import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from benchmarks.peers.piqp_form import setup_arguments


def read_mat(source: Path | io.BytesIO) -> dict:
    """A sparse QP of Maros and Mészáros. The file's last n rows are the bounds on x."""
    d = scipy.io.loadmat(source)
    P, A = (scipy.sparse.csr_array(d[key], dtype=float) for key in "PA")
    c, low, high = (d[key].ravel().astype(float) for key in "qlu")
    low, high = np.where(low < -9e19, -np.inf, low), np.where(high > 9e19, np.inf, high)
    m = len(low) - len(c)
    sides = {"l": low[:m], "u": high[:m], "lb": low[m:], "ub": high[m:]}
    return {"P": P, "c": c, "A": A[:m], "objective_constant": float(d["r"].item())} | sides


def maros_meszaros(content: bytes) -> dict:
    d = read_mat(io.BytesIO(content))
    return _completed(d | {key: d[key].toarray() for key in "PA"})


def mpc(content: bytes) -> dict:
    file = np.load(io.BytesIO(content))
    n = len(file["q"])

    def given(key: str, default: np.ndarray) -> np.ndarray:
        try:
            return file[key]
        except ValueError:  # a missing part is a pickled None, which is left unread
            return default

    A, b, h = given("A", np.zeros((0, n))), given("b", np.zeros(0)), file["h"]
    d = {"P": file["P"], "c": file["q"], "A": np.vstack([file["G"], A]), "objective_constant": 0.0}
    d |= {"l": np.r_[np.full_like(h, -np.inf), b], "u": np.r_[h, b]}
    return _completed(
        d | {"lb": given("lb", np.full(n, -np.inf)), "ub": given("ub", np.full(n, np.inf))}
    )


def netlib(content: bytes) -> dict:
    import highspy

    reader = highspy.Highs()
    reader.silent()
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "problem.mps")).write_bytes(gzip.decompress(content))
        reader.readModel(str(path))
    lp = reader.getLp()
    stored, n = lp.a_matrix_, lp.num_col_
    A = scipy.sparse.csc_array((stored.value_, stored.index_, stored.start_), (lp.num_row_, n))
    vectors = lp.col_cost_, lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_
    d = dict(zip(["c", "l", "u", "lb", "ub"], map(np.array, vectors), strict=True))
    return _completed(
        d | {"P": np.zeros((n, n)), "A": A.toarray(), "objective_constant": lp.offset_}
    )


def _completed(d: dict) -> dict:
    """A QP with its KKT system as an LCP, and its optimal value by PIQP at a tight tolerance."""
    import piqp

    equal = d["l"] == d["u"]
    above, below = (~equal & np.isfinite(d[side]) for side in "lu")
    rows = np.vstack([d["A"][equal], d["A"][above], -d["A"][below]])
    M = np.block([[d["P"], -rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    q = np.r_[d["c"], -d["l"][equal], -d["l"][above], d["u"][below]]
    lower = np.r_[d["lb"], np.where(np.arange(len(rows)) < equal.sum(), -np.inf, 0)]
    upper = np.r_[d["ub"], np.full(len(rows), np.inf)]

    solver = piqp.SparseSolver()
    solver.settings.eps_abs, solver.settings.eps_rel = 1e-9, 1e-11
    solver.settings.eps_duality_gap_rel = 1e-13
    solver.setup(*setup_arguments(d))
    solver.solve()
    objective = solver.result.info.primal_obj + d["objective_constant"]
    return d | {"M": M, "q": q, "lower": lower, "upper": upper, "objective": objective}


class _Numbers:
    """Those of a Siconos data file, in order."""

    def __init__(self, content: bytes) -> None:
        self._words: Iterator[bytes] = iter(content.split())

    def floats(self, count: int) -> np.ndarray:
        return np.fromiter(map(float, itertools.islice(self._words, count)), float, count)

    def integers(self, count: int) -> list[int]:
        return [int(a) for a in self.floats(count)]

    def matrix(self) -> np.ndarray:
        kind, size, _ = self.integers(3)
        if kind == 0:  # dense, by columns
            return self.floats(2 + size**2)[2:].reshape(size, size).T
        M = np.zeros((size, size))
        if kind == 2:  # as CSparse prints it: "col J : locations A to B", and then "I : VALUE"s
            for column in range(size):
                next(word for word in self._words if word == b"col")
                _, _, _, first, _, last = itertools.islice(self._words, 6)
                for _ in range(int(first), int(last) + 1):
                    row, _, value = itertools.islice(self._words, 3)
                    M[int(row), column] = float(value)
            return M
        _, height, width = self.integers(3)  # sparse blocks, by rows
        row_ends, column_ends = ([0, *self.integers(count)] for count in (height, width))
        starts, columns = (self.integers(count) for count in self.integers(2))
        for row, (first, end) in enumerate(itertools.pairwise(starts)):
            for column in columns[first:end]:
                block = M[slice(*row_ends[row : row + 2]), slice(*column_ends[column : column + 2])]
                block.T.flat = self.floats(1 + block.size)[1:]
        return M


def siconos_lcp(content: bytes) -> dict:
    numbers = _Numbers(content)
    (n,), M = numbers.integers(1), numbers.matrix()
    return {"M": M, "q": numbers.floats(n), "lower": np.zeros(n), "upper": np.full(n, np.inf)}


def siconos_relay(content: bytes) -> dict:
    numbers = _Numbers(content)
    (n,), M = numbers.integers(1), numbers.matrix()
    return {"M": M} | {key: numbers.floats(n) for key in ("q", "lower", "upper")}


def siconos_mlcp(content: bytes) -> dict:
    numbers = _Numbers(content)
    size, ends = sum(numbers.integers(4)[2:]), [0]
    while ends[-1] < size:
        ends += numbers.integers(1)
    is_bounded = np.repeat(numbers.integers(len(ends) - 2), np.diff(ends[1:]))
    M, lower = numbers.matrix(), np.where(is_bounded, 0, -np.inf)
    return {"M": M, "q": numbers.floats(size), "lower": lower, "upper": np.full(size, np.inf)}


def siconos_fc3d(content: bytes) -> dict:
    numbers = _Numbers(content)
    (_, count), W = numbers.integers(2), numbers.matrix()
    return {"W": W, "q": numbers.floats(len(W)), "mu": numbers.floats(count)}


def siconos_fc2d(content: bytes) -> dict:
    """With Stewart and Trinkle's (1996) LCP, in the pressure, two frictions and the speed."""
    W, q, mu = siconos_fc3d(content).values()
    eye, zero = np.eye(len(mu)), np.zeros((len(mu), len(mu)))
    spread = np.hstack([np.kron(eye, [[a], [b]]) for a, b in [(1, 0), (0, 1), (0, -1)]])
    speeds, cone = np.vstack([zero, eye, eye]), np.hstack([np.diag(mu), -eye, -eye, zero])
    M = np.vstack([np.hstack([spread.T @ W @ spread, speeds]), cone])
    lcp = {"M": M, "q": np.r_[spread.T @ q, 0 * mu], "lower": np.zeros(len(M))}
    return lcp | {"upper": np.full(len(M), np.inf), "W": W, "q_contact": q, "mu": mu}
