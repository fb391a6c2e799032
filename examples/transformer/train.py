"""A small transformer learns to go on with Python's own source, of which each node has a part.

pulm launch -n 4 train.py; docs/guides/thin-links.md has the settings for far fewer bytes.
"""

import math
import sys
import sysconfig
from pathlib import Path

import torch
from torch import nn

from pulm_node import join

PACKAGES = "asyncio", "email", "logging", "xml", "http", "multiprocessing", "importlib", "unittest"
STEPS = int(sys.argv[1]) if sys.argv[1:] else 1500
CONTEXT, WIDTH, BATCH = 32, 64, 16


class Transformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.letters, self.places = nn.Embedding(128, WIDTH), nn.Embedding(CONTEXT, WIDTH)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 4, 4 * WIDTH, 0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 128))

    def forward(self, text):
        """The loss of guessing each next letter."""
        hidden = self.letters(text[:, :-1]) + self.places.weight
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT)
        for layer in self.layers:
            hidden = layer(hidden, mask, is_causal=True)
        return nn.functional.cross_entropy(self.head(hidden).flatten(0, 1), text[:, 1:].flatten())


def read(node):
    """A node's text: nine tenths to train on, and the rest to validate."""
    files = sorted(Path(sysconfig.get_path("stdlib"), PACKAGES[node % 8]).glob("**/*.py"))
    text = b"".join(file.read_bytes() for file in files)
    return torch.tensor(list(text)).clamp(max=127).tensor_split([len(text) * 9 // 10])


cluster = join()
torch.manual_seed(0)
model = Transformer()
optimizer = cluster.wrap(torch.optim.AdamW(model.parameters()), model)
own = read(cluster.index)[0].unfold(0, CONTEXT + 1, 1)
torch.manual_seed(cluster.index)
for step in range(cluster.step, STEPS):
    optimizer.param_groups[0]["lr"] = 0.002 * (1 + math.cos(math.pi * step / STEPS))
    optimizer.zero_grad()
    loss = model(own[torch.randint(len(own), (BATCH,))])
    loss.backward()
    optimizer.step()
    cluster.log(loss=loss)
cluster.agree()
with torch.no_grad():
    parts = [read(node)[1].unfold(0, CONTEXT + 1, CONTEXT) for node in range(cluster.nodes)]
    validation = sum(model(part) for part in parts) / len(parts)
cluster.log(validation=validation)
print(f"the validation loss on all nodes' text is {validation:.4f}")
