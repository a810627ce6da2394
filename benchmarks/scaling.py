"""The working memory of a million instances of the QP layer, beside their data and results."""

import jax

import gcp_jax as gcp
from benchmarks.measure import describe_machine, print_table
from benchmarks.problems import qp_batches

COUNT = 1_000_000


def main() -> None:
    P, q, A, u = qp_batches.random("layer", 1)
    solve = jax.vmap(lambda q: gcp.solve_qp(P, q, A, u=u))

    def row(name: str, function: jax.stages.Wrapped) -> list[str]:
        program = function.lower(jax.ShapeDtypeStruct((COUNT, q.size), q.dtype)).compile()
        memory = program.memory_analysis()
        given, working = (
            memory.argument_size_in_bytes + memory.output_size_in_bytes,
            memory.temp_size_in_bytes,
        )
        return [name, f"{given / 1e6:,.0f}", f"{working / 1e6:,.0f}", f"{1 + working / given:.1f}"]

    print(describe_machine())
    programs = {"x": jax.jit(lambda q: solve(q).x), "the whole `Solution`": jax.jit(solve)}
    header = ["result", "data and results, MB", "working memory, MB", "all over data and results"]
    print_table(header, map(row, programs, programs.values()))


if __name__ == "__main__":
    main()
