import random

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import ConcatDataset, Dataset, Subset

from dist_strme.data import LazyRows
from dist_strme.errors import InputError
from tests.data.reading import assert_same_on_any_ranks, contents, predicted, read


class Counted(Dataset):
    def __init__(self, labels, listed=False):
        self.labels, self.reads = labels, 0
        if listed:
            self.targets = torch.tensor(labels)

    def __len__(self):
        return len(self.labels)

    def __getitem__(self, index):
        self.reads += 1
        return np.full(2, index), self.labels[index]


class Augmented(Counted):
    def __getitem__(self, index):
        return torch.tensor([torch.rand(()), np.random.rand(), random.random()]), self.labels[index]


@pytest.mark.parametrize(
    ("labels", "task", "targets"),
    [
        ([5, 7] * 4, "auto", [0, 1] * 4),
        (["b", "a"] * 4, "auto", [1, 0] * 4),
        (list(torch.tensor([[5], [7]] * 4)), "classification", [0, 1] * 4),
        (list(np.arange(8) / 2), "auto", list(np.arange(8) / 2)),
        ([1, 2] * 4, "counts", [1, 2] * 4),
        (list(torch.eye(8)), "auto", np.eye(8).tolist()),
    ],
)
def test_items_and_their_labels(labels, task, targets):
    loaded = assert_same_on_any_ranks(Counted(labels), sizes=[3], task=task)
    assert isinstance(loaded.train.features, LazyRows)
    inputs, encoded = contents(loaded.train)
    assert (inputs.dtype, inputs[:, 0].tolist(), encoded.tolist()) == (np.float64, list(range(8)), targets)
    assert_same_on_any_ranks(Counted(labels), sizes=[2], task=task, holdout=0.25)


def test_raw_items_may_be_nested():
    items = [({"ids": torch.arange(3), "mask": torch.ones(3)}, {"at": row}) for row in range(4)]
    inputs, targets = read(Subset(items, range(4)), task="raw").train.features.take(np.array([2, 0]))
    assert (inputs["ids"].dtype, inputs["mask"].dtype) == (torch.int64, torch.float64)
    assert targets["at"].tolist() == [2, 0]


def test_listed_labels_spare_reading_the_items():
    dataset = Counted([0, 1, 2, 3] * 250, listed=True)
    loaded = read(ConcatDataset([Subset(dataset, range(0, 1000, 2)), Subset(dataset, [1])]))
    assert loaded.encoding.classes == [0, 1, 2]
    assert dataset.reads < 20


def test_listed_labels_that_the_items_contradict_are_not_used():
    dataset = Counted([0, 1] * 4, listed=True)
    dataset.labels = [5, 6] * 4
    assert read(dataset).encoding.classes == [5, 6]


def test_seeds_repeat_augmentation_and_leave_the_generators_alone():
    def draws(action):
        torch.manual_seed(1), np.random.seed(1), random.seed(1)
        action()
        return Augmented([0])[0][0].tolist()

    def take(rows, seeds):
        return read(Augmented([0, 1] * 4)).train.features.take(np.array(rows), np.array(seeds))[0]

    both = take([0, 1], [2**62, 6])
    assert torch.equal(both[1:], take([1], [6]))
    assert (both[0] != both[1]).all()
    assert draws(lambda: take([0], [3])) == draws(lambda: None)
    assert read(Augmented([0, 1])).fingerprint == read(Augmented([0, 1])).fingerprint


@pytest.mark.parametrize(
    ("items", "message"),
    [
        ([(torch.ones(2), 0), (torch.ones(3), 1)], "cannot be stacked"),
        ([(torch.ones(2), 0), (torch.ones(2) * torch.nan, 1)], "item 1: a value is NaN"),
        ([(torch.ones(2), 0, 1)], "3 parts"),
        ([torch.ones(2)], "no labels"),
        ([], "empty"),
    ],
)
def test_bad_items(items, message):
    with pytest.raises(InputError, match=message):
        contents(read(Subset(items, range(len(items)))).train)


def draw(path, colour, size=(6, 4), mode="RGB"):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.new(mode, size, colour).save(path)


def test_image_folders(tmp_path):
    for part in ("train", "test"):
        draw(tmp_path / part / "cat/1.png", (255, 0, 51))
        draw(tmp_path / part / "cat/more/2.PNG", 51, mode="L")
        draw(tmp_path / part / "dog/1.bmp", (0, 255, 0), size=(9, 9))
    loaded = assert_same_on_any_ranks(tmp_path, sizes=[2, 4])
    pixels, targets = contents(loaded.train)
    assert (loaded.encoding.classes, pixels.shape, targets.tolist()) == (
        ["cat", "dog"],
        (3, 3, 4, 6),
        [0, 0, 1],
    )
    np.testing.assert_allclose(pixels[:, :, 0, 0], [[1, 0, 0.2], [0.2, 0.2, 0.2], [0, 1, 0]], atol=1e-7)
    assert len(loaded.test) == 3
    assert read(tmp_path / "train/*/1.*").encoding == loaded.encoding

    features, targets, _ = predicted(tmp_path / "test/dog", loaded.encoding)
    assert (features.tolist(), targets) == (pixels[2:].tolist(), None)
    with pytest.raises(InputError, match="has no label"):
        read(tmp_path / "test/dog")


def test_grey_images_of_sixteen_bits_and_damaged_ones(tmp_path):
    draw(tmp_path / "a/1.png", 51 * 257, mode="I;16")
    draw(tmp_path / "b/1.png", 51, mode="L")
    np.testing.assert_allclose(contents(read(tmp_path).train)[0], np.full((2, 1, 4, 6), 0.2), atol=1e-7)
    (tmp_path / "b/2.png").write_bytes((tmp_path / "b/1.png").read_bytes()[:45])
    with pytest.raises(InputError, match=r"2\.png is truncated"):
        read(tmp_path)
