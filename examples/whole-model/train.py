"""Fine-tunes all of a language model. Each node has a fact of its own, and all learn both.

pulm launch --experiment examples/whole-model/experiment.toml --restarts 1 \
    examples/whole-model/train.py [MODEL] [PERIODS]
"""

import sys

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from pulm_node import join

NAME = sys.argv[1] if sys.argv[1:] else "HuggingFaceTB/SmolLM2-135M"
PERIODS = int(sys.argv[2]) if sys.argv[2:] else 14
FACTS = ["The north pump is kept by Marta.", "The south valve is painted orange."]

cluster = join()
model = AutoModelForCausalLM.from_pretrained(NAME, dtype=torch.float32)
tokenizer = AutoTokenizer.from_pretrained(NAME)
facts = [tokenizer(fact, return_tensors="pt").input_ids for fact in FACTS]


def losses() -> str:
    with torch.no_grad():
        return " ".join(f"{model(fact, labels=fact).loss:.2f}" for fact in facts)


optimizer = cluster.wrap(torch.optim.AdamW(model.parameters(), lr=1e-5), model)
print(f"starts at step {cluster.step}, with the losses {losses()}")
own = facts[cluster.index % len(facts)]
while cluster.step < PERIODS:
    optimizer.zero_grad()
    loss = model(own, labels=own).loss
    loss.backward()
    optimizer.step()
    cluster.log(loss=loss)
members = cluster.agree().members
print(f"ends at step {cluster.step} with nodes {members}, and the losses {losses()}")
