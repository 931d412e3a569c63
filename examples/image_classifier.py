"""A small RegNet of torchvision on scikit-learn's digits, with augmentation. --workers 2 trains on Ray."""

import argparse

import torch
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, Dataset
from torchvision.models.regnet import BlockParams, RegNet
from torchvision.transforms import v2

import dist_strme

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--passes", type=float, default=10)
parser.add_argument("--workers", type=int)
arguments = parser.parse_args()


class Digits(Dataset):
    def __init__(self, rows, transform):
        digits = load_digits()
        self.images = torch.tensor(digits.images[rows] / 16).float()
        self.labels, self.transform = digits.target[rows], transform

    def __len__(self):
        return len(self.labels)

    def __getitem__(self, index):
        return self.transform(self.images[index].expand(3, 8, 8)), self.labels[index]


plain = v2.Resize(16)
augmented = v2.Compose([plain, v2.RandomAffine(degrees=10, translate=(0.05, 0.05))])
train = DataLoader(Digits(slice(1500), augmented), batch_size=32, shuffle=True)
test = DataLoader(Digits(slice(1500, None), plain), batch_size=128)

stages = BlockParams([1, 1], [32, 64], group_widths=[32, 64], bottleneck_multipliers=[1, 1], strides=[2, 2])
model = RegNet(stages, num_classes=10)
result = dist_strme.fit(
    model, train, test=test, loss="cross-entropy", passes=arguments.passes, workers=arguments.workers
)
print(f"Test accuracy {result.test_accuracy:.1%}")
