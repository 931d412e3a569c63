import numpy as np
import pytest
import safetensors.torch
import torch
import torchvision
from torch import nn

import dist_strme

PLAIN = {
    "mlp": lambda: nn.Sequential(nn.Flatten(), nn.Linear(64, 7), nn.ReLU(), nn.Linear(7, 3)),
    "cnn": lambda: nn.Sequential(
        *(
            nn.Conv2d(1, 16, 5, 2, 2),
            nn.ReLU(),
            nn.Conv2d(16, 32, 3, 2, 1),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(128, 3),
        )
    ),
    "shufflenet_v2_x0_5": lambda: torchvision.models.shufflenet_v2_x0_5(num_classes=3),
}


@pytest.mark.parametrize("name", PLAIN)
def test_weights_load_into_plain_modules(tmp_path, name):
    X = torch.rand(12, 64, generator=torch.Generator().manual_seed(0))
    state = torch.get_rng_state()
    dist_strme.fit(
        name,
        (X, np.arange(12) % 3),
        hidden=7,
        method="adagrad",
        step_size=0.01,
        warmup=0,
        passes=1,
        out=tmp_path,
    )
    assert torch.equal(torch.get_rng_state(), state)

    plain = PLAIN[name]().eval()
    plain.load_state_dict(safetensors.torch.load_file(tmp_path / "model.safetensors"))
    images = X.view(-1, 1, 8, 8).expand(-1, 1 if name in ("mlp", "cnn") else 3, -1, -1)
    np.testing.assert_allclose(
        dist_strme.load(tmp_path).predict_proba(X), plain(images).softmax(1).detach(), atol=1e-6
    )
