"""LoRA with peft and the Trainer of transformers, on a file with a text, a tab and 0 or 1 on each line."""

import argparse
import random
from pathlib import Path

from peft import LoraConfig, get_peft_model
from transformers import AutoModelForSequenceClassification, AutoTokenizer, TrainingArguments

from dist_strme.huggingface import STRMETrainer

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

base = AutoModelForSequenceClassification.from_pretrained(arguments.model, num_labels=2)
model = get_peft_model(base, LoraConfig(r=8, task_type="SEQ_CLS"))
settings = TrainingArguments("runs/lora", num_train_epochs=arguments.passes, per_device_train_batch_size=32)
trainer = STRMETrainer(model, settings, train_dataset=train, processing_class=tokenize)
trainer.train()
trainer.save_model()

scored = trainer.predict(test)
print(f"Test accuracy {(scored.predictions.argmax(1) == scored.label_ids).mean():.1%}")
