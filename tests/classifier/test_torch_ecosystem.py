"""The head in the places where nn.Linear works."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_optlik import FlexibleQDA, KLHead
from torch_optlik.functional import optimistic_log_prob

from ..helpers import Calls, Operations, blobs, close, every_ball, every_structure, random_head

FISHER_RAO, KL = {"divergence": "fisher_rao"}, {"divergence": "kl"}
# Tracing is slow, so these cover each solver and each covariance type once.
VARIANTS = [
    FISHER_RAO,
    KL | {"covariance_type": "tied", "ambiguity": "joint", "steps": True},
    KL | {"covariance_type": "diag", "ambiguity": "mean"},
]
LOWRANK = KL | {"covariance_type": "lowrank"}


def fitted(covariance_type="full", steps=False, **ball):
    """With parameters as varied as a fit leaves them."""
    radius, options = [0, 1e-5, 2], ball | {"covariance_type": covariance_type}
    given = {"radius": radius, "temperature": 1.5, "priors": [1, 2, 3]}
    model = FlexibleQDA(5, 3, linear=steps, kernel=steps, **given, **options)
    model.head.load_state_dict(random_head(5, 3, radius=radius, **options).state_dict())
    return model.eval(), 2 * torch.randn(90, 5)


def scores_and_gradients(forward, model, x):
    x = x.clone().requires_grad_()
    scores = forward(x)
    return scores, *torch.autograd.grad(scores.logsumexp(1).mean(), [x, *model.parameters()])


@pytest.mark.slow
def test_compile_forward_and_backward():
    """One test, so that only one process pays for setting up the C++ compiler."""
    for options in *VARIANTS[:2], LOWRANK:
        model, x = fitted(**options)
        compiled = torch.compile(model, fullgraph=True, dynamic=False)
        results = (scores_and_gradients(forward, model, x) for forward in (compiled, model))
        for found, expected in zip(*results, strict=True):
            close(found, expected, 1e-4)


@pytest.mark.slow
@every_ball
def test_every_ball_traces_as_one_graph_under_autocast(ball):
    model, x = fitted(**ball)
    head = model.head

    def both(x):
        return model(x) + optimistic_log_prob(x, head.loc, head.covariance, head.radius, **ball)

    torch.compiler.reset()
    with torch.autocast("cpu"):
        close(torch.compile(both, fullgraph=True, backend="eager")(x), both(x), 1e-4)


@every_ball
@every_structure
@pytest.mark.filterwarnings("error")
def test_vmap_and_grad(ball, covariance_type):
    model, x = fitted(**ball, covariance_type=covariance_type)
    with torch.no_grad():
        close(torch.func.vmap(model)(x), model(x), 1e-5)

    def score(parameters, row):
        return torch.func.functional_call(model, parameters, row)[2]

    per_row = torch.func.vmap(torch.func.grad(score), (None, 0))(dict(model.named_parameters()), x)
    model(x)[:, 2].mean().backward()
    for name, parameter in model.named_parameters():
        close(per_row[name].mean(0), parameter.grad, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "frozen"),
    [(options, False) for options in (*VARIANTS, FISHER_RAO | {"ambiguity": "joint"})]
    + [(options, True) for options in (*VARIANTS, LOWRANK)],
)
def test_export_and_onnx_with_a_dynamic_batch(options, frozen, tmp_path):
    import onnxruntime

    model, x = fitted(**options)
    served = model.freeze() if frozen else model
    program = torch.export.export(served, (x[:4],), dynamic_shapes=({0: torch.export.Dim("rows")},))
    torch.onnx.export(program, (), tmp_path / "model.onnx", input_names=["x"], verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for rows in x[:1], torch.randn(5000, 5) * torch.logspace(-2, 5, 5000)[:, None]:
        expected = copy.deepcopy(model).double()(rows.double())
        close(program.module()(rows), expected, 1e-4)
        close(session.run(None, {"x": rows.numpy()})[0], expected, 1e-4)


@pytest.mark.slow
def test_every_method_of_a_frozen_model_exports_to_onnx(tmp_path):
    import onnxruntime

    x, y = blobs([40] * 3, 5)
    model = FlexibleQDA.from_data(x, y, normalize=True, linear=True, kernel=True)
    methods = "predict", "predict_proba", "log_density", "familiarity", "transform"
    served, shapes = Calls(model.freeze(), *methods).eval(), ({0: torch.export.Dim("rows")},)
    torch.onnx.export(served, (x[:4],), tmp_path / "m.onnx", dynamic_shapes=shapes, verbose=False)
    rows = torch.randn(300, 5) * torch.logspace(-1, 3, 300)[:, None]
    found = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"x": rows.numpy()})
    for values, method in zip(found, methods, strict=True):
        close(values, getattr(model, method)(rows), 1e-3)


@pytest.mark.slow
@every_ball
@every_structure
def test_scoring_reads_no_value_and_needs_no_float64_or_cpu(ball, covariance_type):
    model = FlexibleQDA(5, 3, **ball, covariance_type=covariance_type, device="meta")
    x = torch.empty(7, 5, device="meta")
    model(x)  # which may import parts of torch that compute on the CPU
    with Operations() as operations:
        (model(x).sum() + model.log_density(x).sum()).backward()
        assert model.predict_proba(x).shape == (7, 3)
    assert "_local_scalar_dense" not in operations.names
    # In torch 2.6, `checkpoint` itself makes an empty tensor on the CPU.
    assert all(t.is_meta and t.dtype != torch.float64 for t in operations.results if t.numel())


@pytest.mark.parametrize("rows", [3, 40])
def test_an_ensemble_of_large_heads_maps_without_gradients(rows):
    heads, x = [KLHead(70, 60) for _ in range(2)], torch.randn(rows, 70)
    for head in heads:
        nn.init.normal_(head.coupling, std=0.1)
    state = torch.func.stack_module_state(heads)
    with torch.no_grad():
        found = torch.vmap(lambda state: torch.func.functional_call(heads[0], state, x))(state)
    close(found, torch.stack([head(x) for head in heads]), 1e-5)


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch has no TorchScript")
@pytest.mark.filterwarnings("ignore")
def test_jit_trace():
    model, x = fitted()
    close(torch.jit.trace(model, x[:4])(x), model(x), 1e-5)


@pytest.mark.filterwarnings("ignore")
def test_a_lightning_run_in_mixed_precision(tmp_path):
    import lightning

    class Classifier(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network = nn.Sequential(nn.Linear(5, 8), nn.ReLU(), FlexibleQDA(8, 3))

        def training_step(self, batch):
            return nn.functional.cross_entropy(self.network(batch[0]), batch[1])

        def configure_optimizers(self):
            return torch.optim.AdamW(self.parameters(), lr=0.02)

    (x, y), model = blobs([60] * 3, 5, separation=5), Classifier()
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=8,
        precision="bf16-mixed",
        logger=False,
        default_root_dir=tmp_path,
    )
    trainer.fit(model, DataLoader(TensorDataset(x, y), batch_size=30))
    restored = Classifier.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert (restored.network(x).argmax(1) == y).float().mean() > 0.9
