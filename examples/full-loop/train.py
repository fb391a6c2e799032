"""A whole training script: validation, early stopping, a scheduler, TensorBoard and resuming.

    pulm launch -n 3 --restarts 1 examples/full-loop/train.py

Kill a copy, or press Ctrl-C and give the command again. The argument names the script's folder.
"""

import sys
from pathlib import Path

import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.tensorboard import SummaryWriter

from pulm_node import join

EPOCHS, STEPS, PATIENCE = 60, 20, 4  # at most; in an epoch; epochs without a better loss


def spirals(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    labels, radius = torch.randint(4, (count,)), 0.2 + torch.rand(count)
    angle = labels * torch.pi / 2 + 2 * radius + 0.4 * torch.randn(count)
    return 2 * torch.stack([radius * angle.cos(), radius * angle.sin()], dim=1), labels


def save(state: object, name: str) -> None:
    """Write a file whole or not at all, since the script may be killed at any time."""
    torch.save(state, folder / "unfinished")
    (folder / "unfinished").replace(folder / name)


cluster = join()
folder = Path(sys.argv[1] if sys.argv[1:] else "runs/full-loop", f"node-{cluster.index}")
writer = SummaryWriter(folder)
torch.manual_seed(cluster.index)
(points, labels), (held_points, held_labels) = spirals(100), spirals(300)  # this node's data
model = nn.Sequential(nn.Linear(2, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 4))
optimizer = torch.optim.Adam(model.parameters(), lr=0.005)
best = {"loss": float("inf"), "epoch": 0}

if (folder / "checkpoint.pt").exists():
    saved = torch.load(folder / "checkpoint.pt")
    cluster.load_state_dict(saved["cluster"])
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    best = saved["best"]
cluster.wrap(optimizer, model)  # If the others are further on, it takes their weights and step.
# The rate follows the cluster's step, so it is right after a restart too.
scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: 0.5 ** (cluster.step / 400))
print(f"starts at step {cluster.step}")

try:
    for epoch in range(cluster.step // STEPS + 1, EPOCHS + 1):
        while cluster.step < epoch * STEPS:  # A node that was away jumps to the present.
            torch.manual_seed(cluster.step)
            batch = torch.randint(len(labels), (32,))
            optimizer.zero_grad()
            loss = cross_entropy(model(points[batch]), labels[batch])
            loss.backward()
            optimizer.step()
            scheduler.step()
            cluster.log(loss=loss)

        with torch.no_grad():
            own_loss = cross_entropy(model(held_points), held_labels)
        # A node that has missed epochs may know another best one, so the nodes vote on stopping.
        vote = epoch - best["epoch"] > PATIENCE
        mean = cluster.average({"loss": own_loss, "stop": vote}, name=f"validation {epoch}")
        if not mean.ok:  # This node was away, or too few others were there.
            continue
        validation = float(mean.value["loss"])
        print(f"epoch {epoch}: validation loss {validation:.4f} on nodes {mean.members}")
        writer.add_scalar("validation loss", validation, cluster.step)
        cluster.log(validation=validation)
        if validation < best["loss"]:
            best = {"loss": validation, "epoch": epoch}
            save(model.state_dict(), "best.pt")
        elif mean.value["stop"] > 0.55:  # A mean is exact only to its tolerance, so avoid a tie.
            break
        parts = {"cluster": cluster, "model": model, "optimizer": optimizer}
        save(
            {name: it.state_dict() for name, it in parts.items()} | {"best": best}, "checkpoint.pt"
        )

    cluster.agree()
    save(model.state_dict(), "last.pt")
    print(f"stops at step {cluster.step}. The best was epoch {best['epoch']}, in {folder}/best.pt")
except KeyboardInterrupt:
    sys.exit("interrupted. The same command goes on from the last epoch.")
finally:
    writer.close()
