"""What a training step costs: counted for a GPU and for a traced graph, and timed on the CPU."""

import argparse
import importlib.util
import sys
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

from torch_optlik import FisherRaoHead, FlexibleQDA

from .report import print_table
from .speed import DIVERGENCES, Shape, keep_the_heap, label, race, step

STRUCTURES = ("diag", "tied", "lowrank", "full")
RANK = 8
COMPILED_SHAPES = [(64, 100, 512), (256, 1000, 768)]


class Cost(NamedTuple):
    operations: int  # that are no views. Each would be a kernel launch on a GPU.
    read_backs: int  # of values, for which a GPU's queue must drain
    flops: int  # of matrix products
    kept_bytes: int  # for the backward pass


class _Operations(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.names: list[str] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.names += [func.overloadpacket.__name__] * (not func.is_view)
        return func(*args, **(kwargs or {}))


def counted(model: Any, rows: int) -> Cost:
    """Of a forward and a backward pass."""
    x = torch.randn(rows, model.in_features, device=next(model.parameters()).device)
    kept = {}

    def keep(tensor: Tensor) -> Tensor:
        kept[tensor.untyped_storage()._cdata] = tensor.untyped_storage().nbytes()
        return tensor

    def run() -> None:
        model.zero_grad()
        model(x.detach().requires_grad_()).sum().backward()

    with (operations := _Operations()), torch.autograd.graph.saved_tensors_hooks(keep, lambda t: t):
        run()
    products = torch.ops.aten.addmm_, torch.ops.aten.baddbmm_
    in_place = dict.fromkeys(products, lambda _, a, b, **__: 2 * a.numel() * b[-1])
    with FlopCounterMode(display=False, custom_mapping=in_place) as flops:
        run()
    reads = sum(name in ("nonzero", "_local_scalar_dense") for name in operations.names)
    return Cost(len(operations.names), reads, flops.get_total_flops(), sum(kept.values()))


def least_flops(structure: str, shape: Shape) -> int:
    """The floor: each product once forward and twice backward, without a triangle's zeros."""
    rows, n_classes, n = shape
    linear, triangle = rows * n_classes * n, n * (n - 1) // 2
    shared = (rows + n_classes) * triangle + linear
    lowrank = shared + RANK * linear + n_classes * n * RANK * (RANK + 3) // 2
    counts = {"diag": 2 * linear, "tied": shared, "lowrank": lowrank}
    return 6 * counts.get(structure, rows * n_classes * triangle)


def counts(structure: str, shape: Shape) -> list[str]:
    rows, n_classes, n = shape
    make = partial(FlexibleQDA, n, n_classes, covariance_type=structure, rank=RANK)
    cpu, graph = counted(make(), rows), counted(make(device="meta"), rows)
    with patch.object(Tensor, "is_cpu", False):  # so that the CPU takes another device's branches
        device, kl = (counted(make(divergence=name), rows) for name in DIVERGENCES)
    shares = ((c.flops / cpu.flops, c.kept_bytes / cpu.kept_bytes) for c in (device, graph))
    ratios = (f"{flops:.2f}, {memory:.2f}" for flops, memory in shares)
    on_cpu = (f"{flops / 1e9:.2f}" for flops in (least_flops(structure, shape), cpu.flops))
    launches = f"{device.operations}, {kl.operations}"
    return [structure, *on_cpu, f"{cpu.kept_bytes / 2**20:.0f}", *ratios, launches]


def times(structure: str, shape: Shape, older: Any, seconds: float) -> Iterator[list[str]]:
    rows, n_classes, n = shape
    x, y = torch.randn(rows, n, requires_grad=True), torch.arange(rows) % n_classes
    floor = least_flops(structure, shape) / (6 * rows * n_classes * n)
    for divergence in DIVERGENCES:
        options: dict[str, Any] = {"covariance_type": structure, "divergence": divergence}
        kinds = {"ours": FlexibleQDA} | ({"older": older.FlexibleQDA} if older else {})
        models: dict[str, Any] = {"linear": nn.Linear(n, n_classes)}
        models |= {name: kind(n, n_classes, **options) for name, kind in kinds.items()}
        work = {name: partial(step, m, list(m.parameters()), x, y) for name, m in models.items()}
        ms = race(work, seconds)
        change = f"{ms['ours'] / ms['older']:.2f}" if older else ""
        ratio = f"{ms['ours'] / ms['linear']:.1f}"
        yield [f"{structure}, {divergence}", f"{ms['ours']:.3g}", ratio, f"{floor:.1f}", change]


def compiled_times(structure: str, shape: Shape, seconds: float) -> list[str]:
    """Time a head's step with and without `torch.compile`."""
    rows, n_classes, n = shape
    x, y = torch.randn(rows, n, requires_grad=True), torch.arange(rows) % n_classes
    torch.compiler.reset()
    head = FisherRaoHead(n, n_classes, covariance_type=structure)
    models: dict[str, Any] = {
        "eager": head,
        "compiled": torch.compile(head, fullgraph=True, dynamic=False),
    }
    work = {name: partial(step, m, list(head.parameters()), x, y) for name, m in models.items()}
    ms = race(work, seconds)
    return [structure, label(shape), f"{ms['eager']:.3g}", f"{ms['compiled'] / ms['eager']:.2f}"]


def _other_version(checkout: Path) -> Any:
    """Under another name, so that both can take turns in one process."""
    spec = importlib.util.spec_from_file_location("older", checkout / "torch_optlik/__init__.py")
    assert spec is not None and spec.loader is not None
    sys.modules["older"] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="a checkout of another version, to time too")
    parser.add_argument("--quick", action="store_true", help="one tiny shape")
    parser.add_argument(
        "--compiled", nargs="+", choices=STRUCTURES, help="time these under torch.compile instead"
    )
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    counts_at, timed = [(8, 20, 16)] * 2 if options.quick else [(1024, 20, 768), (64, 100, 512)]
    older, seconds = options.against and _other_version(options.against), 8 * (not options.quick)
    if options.compiled:
        shapes = [timed] if options.quick else COMPILED_SHAPES
        jobs = product(options.compiled, shapes)
        compiled = (compiled_times(structure, shape, seconds) for structure, shape in jobs)
        header = ["structure", "shape", "eager, ms", "compiled, ×"]
        print_table("Compiled steps", header, compiled)
        return

    header = ["structure", "floor, GFLOP", "CPU, GFLOP", "CPU, MiB kept"]
    header += ["GPU: FLOPs, memory ×", "graph: FLOPs, memory ×", "operations: Fisher-Rao, KL"]
    print_table(f"Counts at {label(counts_at)}", header, (counts(s, counts_at) for s in STRUCTURES))
    header = ["head", "ms", "× nn.Linear", "its floor in FLOPs", "× the other version"]
    rows = (row for s in STRUCTURES for row in times(s, timed, older, seconds))
    print_table(f"Times at {label(timed)}", header, rows)


if __name__ == "__main__":
    keep_the_heap()
    main()
