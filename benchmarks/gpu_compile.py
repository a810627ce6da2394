"""Compiles batches of QPs, of LCPs and of sparse problems for an A100. Nothing is run.

It needs no GPU, but `jax-cuda13-plugin` and `jax-cuda13-pjrt` in JAX's version, and `ptxas`.
It fails if a program does not compile, or calls the host.
"""

import importlib.util
import mmap
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import gcp_jax as gcp
from benchmarks.measure import describe_machine, print_table, timed

NAME = b'device_description_str: "NVIDIA A100-SXM4-80GB"'


def _absent_gpu() -> Any:
    """XLA's plugin carries a description of it, as one of the strings in its library."""
    folder = Path(importlib.util.find_spec("jax_plugins.xla_cuda13").origin).parent
    with open(folder / "xla_cuda_plugin.so", "rb") as library:
        contents = mmap.mmap(library.fileno(), 0, prot=mmap.PROT_READ)
        middle = contents.find(NAME)
        text = contents[contents.rfind(b"\0", 0, middle) + 1 : contents.find(b"\0", middle)]
    found = topologies.get_topology_desc("", "cuda", target_config=text.decode(), topology="1x1x1")
    return found.devices[0]


def _launches(text: str) -> int:
    """In one pass of each loop that has no fixed length, and on the longest side of each branch."""
    counts: dict[str, int] = {}
    for block in text.split("\n\n"):  # a computation comes after those that it calls
        name, total = re.match(r"\s*(?:ENTRY )?(%\S+)", block), 0
        for line in block.splitlines()[1:] if name else ():
            called = max((counts.get(a, 0) for a in re.findall(r"%[\w.\-]+", line)), default=0)
            if re.search(r" (while|conditional)\(", line):
                length = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                total += called * (int(length[1]) if length else 1)
            else:
                total += bool(re.search(r" (fusion|custom-call|copy|sort)\(", line))
        if name:
            counts[name[1]] = total
            if block.lstrip().startswith("ENTRY"):
                return total
    raise ValueError("The compiled program has no entry.")


def _lcp(q: Any) -> Any:
    return gcp.solve_lcp(jnp.eye(len(q)) + jnp.outer(q, q), q).x


def _layer(q: Any) -> Any:
    A = jnp.sin(jnp.arange(25.0 * len(q)) ** 2).reshape(25, -1)
    return gcp.solve_qp(np.eye(len(q), dtype="f"), q, A, u=1).x


def _membrane(load: Any) -> Any:
    def F(x: Any) -> Any:
        return jnp.sinh(x) - 100 * jnp.diff(jnp.pad(x, 1), 2) - load

    return gcp.solve_ncp(F, 0 * load, options=gcp.Options(methods=["active_set", "interior"])).x


def _row(name: str, solve: Callable, shape: tuple, device: Any) -> list:
    batch = jax.ShapeDtypeStruct(
        shape, "float32", sharding=jax.sharding.make_single_device_sharding(device)
    )
    seconds, program = timed(lambda: jax.jit(jax.vmap(solve)).lower(batch).compile())
    text, scratch = program.as_text(), program.memory_analysis().temp_size_in_bytes
    assert not re.search('custom_call_target="[^"]*callback', text), f"{name} calls the host"
    return [name, *shape, f"{scratch / 2**20:,.0f}", _launches(text), f"{seconds:.0f}"]


def _gradient(solve: Callable) -> Callable:
    return jax.grad(lambda data: solve(data).sum())


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", False)
    device = _absent_gpu()
    print(describe_machine())
    programs = [
        ("QP layer", _layer, (4096, 50)),
        ("its gradient", _gradient(_layer), (4096, 50)),
        ("dense LCP, with its gradient", _gradient(_lcp), (4096, 32)),
        ("sparse NCP, with its gradient", _gradient(_membrane), (1024, 1200)),
        ("sparse NCP", _membrane, (1024, 7200)),
    ]
    header = [
        "compiled for an A100",
        "instances",
        "n",
        "scratch, MiB",
        "launches a pass",
        "seconds",
    ]
    print_table(header, (_row(*program, device) for program in programs))


if __name__ == "__main__":
    main()
