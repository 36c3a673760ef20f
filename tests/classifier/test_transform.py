import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from torch_optlik import FlexibleQDA

from ..helpers import DOUBLE, Calls, blobs, close, every_structure


@pytest.mark.parametrize(("n", "n_classes"), [(6, 4), (2, 5)])
@pytest.mark.parametrize("covariance_type", ["tied", "full"])
def test_it_is_scikit_learns_lda(covariance_type, n, n_classes):
    x, y = blobs([50, 40, 30, 20, 20][:n_classes], n, dtype=DOUBLE)
    options = {"covariance_type": covariance_type, "covariance_estimator": "empirical"}
    found = FlexibleQDA.from_data(x, y, dtype=DOUBLE, **options).transform(x)
    expected = torch.tensor(LinearDiscriminantAnalysis().fit(x, y).transform(x))
    # scikit-learn divides the scatter by N or by N - C, depending on its version.
    ratio = (found[0] / expected[0]).abs()
    close(ratio, ratio[:1].expand(min(n, n_classes - 1)))
    close(ratio[0], 1, n_classes / len(y))
    close(found, expected * found[0] / expected[0])


@every_structure
def test_after_training_it_follows_the_parameters(covariance_type):
    x, y = blobs([40] * 3, 5, dtype=DOUBLE)
    options = {"covariance_type": covariance_type, "covariance_estimator": "empirical"}
    model = FlexibleQDA(5, 3, dtype=DOUBLE, **options).fit(x, y)
    before = model.transform(x)
    model.head.loc.data += 1
    for form in model, model.freeze():
        close(form.transform(x.view(4, 30, 5) + 1).flatten(0, 1), before)


def test_a_single_class_has_no_coordinates():
    x, y = blobs([20], 3)
    assert FlexibleQDA.from_data(x, y).transform(x).shape == (20, 0)


@pytest.mark.slow
@every_structure
def test_graphs_follow_training_too(covariance_type):
    x, y = blobs([40] * 3, 5)
    model = FlexibleQDA.from_data(x, y, covariance_type=covariance_type)
    torch.compiler.reset()
    compiled = torch.compile(Calls(model, "transform"), fullgraph=True, backend="eager")
    for _ in range(2):
        close(compiled(x), model.transform(x), 1e-4)
        program = torch.export.export(Calls(model, "transform"), (x,))
        close(program.module()(x), model.transform(x), 1e-4)
        model.head.loc.data += torch.randn(3, 5)
