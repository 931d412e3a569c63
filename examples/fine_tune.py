"""Fine-tunes a pretrained text encoder on a file with a text, a tab and a class number on each line."""

import argparse
import random
from pathlib import Path

from transformers import AutoModelForSequenceClassification, AutoTokenizer

import dist_strme

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path)
parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
parser.add_argument("--passes", type=float, default=3)
arguments = parser.parse_args()

tokenize = AutoTokenizer.from_pretrained(arguments.model)
pairs = [line.rsplit("\t", 1) for line in arguments.file.read_text().splitlines()]
rows = [dict(tokenize(text, truncation=True), labels=int(label)) for text, label in pairs]
random.Random(0).shuffle(rows)
train, test = rows[len(rows) // 5 :], rows[: len(rows) // 5]

classes = 1 + max(row["labels"] for row in rows)
model = AutoModelForSequenceClassification.from_pretrained(arguments.model, num_labels=classes)
result = dist_strme.fit(model, train, test=test, passes=arguments.passes, patience=2)
print(f"Test accuracy {result.test_accuracy:.1%}")
