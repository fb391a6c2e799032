"""Three sites' tables, each saved in its own way, and the model of their pooled rows."""

import numpy as np
from sklearn.linear_model import LogisticRegression

from pulm import predict, simulate
from pulm.data.split import hold_out
from pulm_cli.trainer import local_experiment

COLUMNS = ("serial", "Flow Rate", "heat", "place", "state")
STATES, PLACES = ("leaking", "sound", "worn"), ("harbour", "mine", "quarry")


def site_rows(site):
    """Only site 2 has a leak, and only site 1 a mine."""
    draw, count = np.random.default_rng(site), (150, 60, 90)[site]
    states = draw.choice(3, count, p=(0.4, 0.3, 0.3) if site == 2 else (0, 0.6, 0.4))
    flow = (100 + 20 * states + 15 * draw.normal(size=count) + 9 * site).round(2)
    heat = (states % 2 + draw.normal(size=count)).round(2)
    places = draw.choice(PLACES if site == 1 else PLACES[::2], count)
    serials = (f"secret-{site}-{row}" for row in range(count))
    rows = zip(serials, flow, heat, places, np.array(STATES)[states], strict=True)
    return [[*map(str, row)] for row in rows]


def write_sites(folder):
    """Site 1 has its columns in another order and spelling, and site 2 decimal commas."""
    paths = [folder / f"site-{site}.csv" for site in range(3)]
    for site, path in enumerate(paths):
        lines = [COLUMNS, *site_rows(site)]
        if site == 1:
            lines = [("serial", "flow_rate", *COLUMNS[2:]), *lines[1:]]
            lines = [[row[i] for i in (3, 4, 2, 0, 1)] for row in lines]
        text = "".join(",".join(row) + "\n" for row in lines)
        path.write_text(text.replace(",", ";").replace(".", ",") if site == 2 else text)
    return paths


def assert_is_the_pooled_model(folder):
    """The reference standardizes the numbers, and leaves the one-hot features as they are."""
    rows, train = [], []
    for site in range(3):
        own = site_rows(site)
        train += [len(rows) + it for it in hold_out(len(own), 0, 0.2, 0, site)[0]]
        rows += own
    x = np.array([[*map(float, row[1:3]), *(row[3] == it for it in PLACES)] for row in rows])
    x[:, :2] = (x[:, :2] - x[train, :2].mean(axis=0)) / x[train, :2].std(axis=0)
    y = np.array([row[4] for row in rows])
    theirs = LogisticRegression(tol=1e-10, max_iter=10_000).fit(x[train], y[train])
    ours = predict(folder, dict(zip(COLUMNS, zip(*rows, strict=True), strict=True)))
    assert ours.classes == [*STATES]
    np.testing.assert_allclose(ours.probabilities, theirs.predict_proba(x), atol=1e-4)
    return theirs.score(np.delete(x, train, axis=0), np.delete(y, train))


def table(path, **columns):
    rows = zip(*columns.values(), strict=True)
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in (columns, *rows)))
    return str(path)


def train_locally(out, *files, **given):
    """`pulm train` in the simulator. `task_label=` stands for task.label."""
    given = {key.replace("_", ".", 1): value for key, value in given.items()}
    return simulate(local_experiment([*map(str, files)], given), out)


def train(sites, *arguments, prefix=lambda site: (), status=0):
    """`pulm train` at every site."""
    for site, file in enumerate(sites.files):
        own = file, "--label=state", f"--index={site}", f"--out={sites.folder}/{site}"
        sites.start(site, "train", *own, *arguments, prefix=prefix(site))
    sites.finish(*range(len(sites.files)), status=status)
