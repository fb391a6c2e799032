"""scikit-learn, with some of the ten digits on each node: learn a little, average, and repeat.

pulm launch -n 3 examples/scikit-learn/train.py
"""

import os
from pathlib import Path

import joblib
from sklearn.datasets import load_digits
from sklearn.linear_model import SGDClassifier
from sklearn.model_selection import train_test_split

from pulm_node import join

images, digits = load_digits(return_X_y=True)
images, test_images, digits, test_digits = train_test_split(images / 16, digits, random_state=0)

cluster = join()
own = digits % cluster.nodes == cluster.index
model = SGDClassifier("log_loss", learning_rate="constant", eta0=0.02, random_state=0)
for _ in range(60):
    model.partial_fit(images[own], digits[own], classes=range(10))  # the classes of all nodes
    if (mean := cluster.average([model.coef_, model.intercept_], 1e-6)).ok:
        model.coef_, model.intercept_ = mean.value
    cluster.log(accuracy=(accuracy := model.score(test_images, test_digits)))

folder = Path(os.environ.get("PULM_OUT", "runs"), f"scikit-learn-{cluster.index}")  # one a copy
folder.mkdir(parents=True, exist_ok=True)
joblib.dump(model, folder / "model.joblib")
print(f"accuracy {accuracy:.3f}")
