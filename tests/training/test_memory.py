"""Models that no machine has the memory for."""

import pytest
import scipy.sparse
import torch
from torch import nn

import dist_strme
from dist_strme import InputError
from tests.problems import classes


def test_a_named_model_is_refused_before_it_is_built():
    wide = scipy.sparse.eye_array(10, 10**6, format="csr"), [0, 1] * 5
    with pytest.raises(InputError, match=r"10,000,030,000,002 trainable parameters.*smaller model"):
        dist_strme.fit("mlp", wide, hidden=10**7)


def test_a_module_that_fits_only_without_its_gradient_is_refused():
    model = nn.Sequential(nn.Linear(6, 2))
    model.unused = nn.Parameter(torch.zeros(1).expand(10**13))
    with pytest.raises(InputError, match="GB of memory"):
        dist_strme.fit(model, classes())


@pytest.mark.parametrize("allocation", ["torch.empty(2**56)", "numpy.empty(2**56)"])
def test_an_allocation_that_fails_is_explained(tmp_path, allocation):
    (tmp_path / "model.py").write_text(f"import numpy, torch\ndef build():\n    {allocation}\n")
    with pytest.raises(InputError, match=r"do not fit in memory \(.*allocate"):
        dist_strme.fit(f"{tmp_path}/model.py:build", classes())
