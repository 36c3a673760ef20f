import math
import os
import subprocess
import sys
import time
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn

from torch_optlik import ClassStatistics, FlexibleQDA

from ...helpers import DOUBLE, assert_same_state, batches, blobs, close, snapshot

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"


def assert_same_on_all_ranks(model):
    states = [None, None]
    dist.all_gather_object(states, snapshot(model))
    assert_same_state(model, states[0])


def fits_match_one_process(rank, x, y):
    first = (y == 0) | ((y == 1) & (x[:, 0] > 0))
    shards = {"uneven": first if rank == 0 else ~first, "one empty": (y >= 0) == bool(rank)}
    for mine in shards.values():
        for options in (
            {},
            {"rule": "paper"},
            *({"covariance_type": t} for t in ("tied", "diag", "lowrank")),
        ):
            model, alone = (FlexibleQDA(4, 3, dtype=DOUBLE, **options) for _ in range(2))
            model.fit(batches(x[mine], y[mine], 7), distributed=True)
            close(model(x), alone.fit([(x, y)])(x), 1e-6)
            assert_same_on_all_ranks(model)
        found = FlexibleQDA.from_data(x[mine], y[mine], unlabelled=1.1 * x[mine], distributed=True)
        close(found(x), FlexibleQDA.from_data(x, y, unlabelled=1.1 * x)(x), 1e-5)
        ids = [f"speaker {k % 9}" for k in range(90)]
        for whole, own in (
            ({"groups": ids}, {"groups": [i for i, m in zip(ids, mine, strict=True) if m]}),
            ({"validation": (x + 0.3, y)}, {"validation": (x[mine] + 0.3, y[mine])}),
        ):
            found = FlexibleQDA.from_data(x[mine], y[mine], distributed=True, **own)
            assert found.report == FlexibleQDA.from_data(x, y, **whole).report
    stats = ClassStatistics(4, 3).update(x, y)
    before = snapshot(stats)
    FlexibleQDA(4, 3).fit(stats, distributed=True)
    assert_same_state(stats, before)


def failures_reach_every_rank(rank, x, y):
    model = FlexibleQDA(4, 3, covariance_estimator="empirical")
    before = snapshot(model)
    for data, message in (
        ([(x * (math.nan if rank else 1), y)], "x must be finite"),
        ([(x * 0, y)], "singular"),
        ([], "empty"),
    ):
        with pytest.raises(ValueError, match=message):
            model.fit(data, distributed=True)
    assert_same_state(model, before)
    with pytest.raises(ValueError, match="every rank must fit the same model"):
        FlexibleQDA(4, 3 + rank).fit([(x, y)], distributed=True)


def data_parallel_training_matches_one_process(rank, x, y):
    def train(wrap, rows):
        torch.manual_seed(1)
        network = nn.Sequential(nn.Linear(4, 4), FlexibleQDA(4, 3)).double()
        wrapped, optimiser = wrap(network), torch.optim.SGD(network.parameters(), lr=0.1)
        for _ in range(5):
            optimiser.zero_grad()
            nn.functional.cross_entropy(wrapped(x[rows]), y[rows]).backward()
            optimiser.step()
        return network(x)

    together = train(nn.parallel.DistributedDataParallel, slice(rank, None, 2))
    close(together, train(lambda network: network, slice(None)))
    backbone = nn.parallel.DistributedDataParallel(nn.BatchNorm1d(4).double())
    uneven = batches(x, y, 10 + 40 * rank)
    assert_same_on_all_ranks(FlexibleQDA(4, 3).fit(uneven, backbone=backbone, distributed=True))
    compiled = torch.compile(backbone, backend="eager")
    compiled(x).sum().backward()
    model = FlexibleQDA(4, 3).fit(uneven * rank, backbone=compiled, distributed=True)
    assert_same_on_all_ranks(model)


def groups_keep_to_themselves_and_outlast_their_timeout(rank, x, y):
    mine, own = slice(rank, None, 2), [dist.new_group([r]) for r in range(2)]
    found = FlexibleQDA.from_data(x[mine], y[mine], group=own[rank])
    close(found(x), FlexibleQDA.from_data(x[mine], y[mine])(x), 1e-6)
    with pytest.raises(ValueError, match="group must contain this process"):
        found.fit(x, y, group=own[1 - rank])

    dist.barrier()
    pauses, impatient = [6], dist.new_group(timeout=timedelta(seconds=4))

    def slow(covariance):
        time.sleep(pauses.pop() if pauses else 0)
        return covariance

    assert_same_on_all_ranks(
        FlexibleQDA(4, 3, covariance_estimator=slow).fit(x, y, group=impatient)
    )


def a_sharded_model_is_refused(rank, x, y):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    model = fully_shard(FlexibleQDA(4, 3), mesh=init_device_mesh("cpu", (2,)))
    with pytest.raises(RuntimeError, match="which is sharded"):
        model.fit(x, y, distributed=True)
    close(model.priors, [1 / 3] * 3, 1e-7)


def run_rank(rank, store):
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    torch.set_num_threads(1)
    dist.init_process_group(
        "gloo", f"file://{store}", timeout=timedelta(seconds=90), world_size=2, rank=rank
    )
    torch.manual_seed(0)
    x, y = blobs([40, 30, 20], 4, dtype=DOUBLE)
    failures_reach_every_rank(rank, x, y)
    fits_match_one_process(rank, x, y)
    data_parallel_training_matches_one_process(rank, x, y)
    groups_keep_to_themselves_and_outlast_their_timeout(rank, x, y)
    a_sharded_model_is_refused(rank, x, y)
    dist.destroy_process_group()


@pytest.mark.slow
def test_two_gloo_processes(tmp_path):
    torch.multiprocessing.spawn(run_rank, (tmp_path / "store",), nprocs=2)


def test_a_process_group_is_required():
    with pytest.raises(RuntimeError, match="init_process_group"):
        FlexibleQDA(2, 2).fit([], distributed=True)


@pytest.mark.slow
def test_the_torchrun_example():
    script = Path(__file__).parents[3] / "examples" / "distributed.py"
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": LOOPBACK}
    output = subprocess.check_output([*launcher, script], env=environment, text=True, timeout=200)
    assert float(output.split("accuracy")[-1]) > 0.9
