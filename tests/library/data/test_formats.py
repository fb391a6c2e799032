import gzip
import io
import shutil
import tarfile

import numpy as np
import pytest
from PIL import Image

from pulm.errors import InputError
from pulm.experiment import load_experiment
from pulm.loading.shards import load_shards

PIXELS = np.random.default_rng(0).integers(0, 256, (6, 3, 32, 32), np.uint8)
LABELS = np.array([0, 0, 1, 1, 0, 1], np.uint8)


def read(path, **settings):
    settings = {"data": path, "test_fraction": 0} | settings
    settings = {f"task.{key}": value for key, value in settings.items()}
    return load_shards(load_experiment(None, {"nodes": 1} | settings), [0])


def write_idx(folder, pixels=PIXELS[:, 0]):
    for part, rows in (("train", slice(4)), ("t10k", slice(4, 6))):
        for name, array in (("images-idx3", pixels[rows]), ("labels-idx1", LABELS[rows])):
            head = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
            (folder / f"{part}-{name}-ubyte.gz").write_bytes(gzip.compress(head + array.tobytes()))
    return folder


def write_cifar(folder):
    records = np.column_stack([LABELS, PIXELS.reshape(6, -1)])
    for name, part in zip(
        ["data_batch_1", "data_batch_2", "test_batch"], np.split(records, 3), strict=True
    ):
        part.tofile(folder / f"{name}.bin")
    return folder


def write_images(folder):
    for row, (image, label) in enumerate(zip(PIXELS, LABELS, strict=True)):
        path = folder / "set" / ("train" if row < 4 else "test") / str(label) / f"{row}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image.transpose(1, 2, 0)).save(path)
    (folder / "set/train/0/._0.png").write_text("left by macOS")
    return folder


def write_npz(folder):
    x = PIXELS.transpose(0, 2, 3, 1)
    np.savez(folder / "d.npz", x_train=x[:4], y_train=LABELS[:4], x_test=x[4:], y_test=LABELS[4:])
    return folder / "d.npz"


@pytest.mark.parametrize("archive", [None, "zip", "gztar"])
@pytest.mark.parametrize("write", [write_idx, write_cifar, write_images, write_npz])
def test_images_arrive_pixel_for_pixel_with_their_own_test_set(tmp_path, write, archive):
    (tmp_path / "data").mkdir()
    path = write(tmp_path / "data")
    if archive and path.is_dir():
        path = shutil.make_archive(tmp_path / "packed", archive, path)
    shards = read(path, test_fraction=0.5)
    pixels = PIXELS[:, :1] if write is write_idx else PIXELS
    train, test = shards.train[0], shards.test[None]
    assert np.array_equal(train.features, pixels[:4])
    assert train.labels.tolist() == [0, 0, 1, 1]
    assert np.array_equal(test.features[np.argsort(test.labels)], pixels[4:])
    scaled = shards.scaling.apply(train.features, np.float32)
    assert np.allclose(scaled.mean(axis=(0, 2, 3)), 0, atol=1e-5)
    assert np.allclose(scaled.std(axis=(0, 2, 3)), 1, atol=1e-5)


def test_with_one_pair_of_idx_files_a_share_is_held_out(tmp_path):
    for file in write_idx(tmp_path).glob("t10k*"):
        file.unlink()
    shards = read(tmp_path, test_fraction=0.25)
    assert (len(shards.train[0]), len(shards.test[None])) == (3, 1)


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (write_idx, "train-images-idx3-ubyte.gz"),
        (write_cifar, "data_batch_2.bin"),
        (write_images, "set/train/1/2.png"),
        (write_npz, "d.npz"),
    ],
)
def test_a_file_cut_short_is_named(tmp_path, write, name):
    path = write(tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:1000])
    with pytest.raises(InputError, match=name):
        read(path)


def test_images_of_different_sizes_need_a_size(tmp_path):
    Image.new("L", (50, 40), 7).save(write_images(tmp_path) / "set/train/1/wide.png")
    with pytest.raises(InputError, match=r"wide.png has 50×40.*task.image_size"):
        read(tmp_path)
    features = read(tmp_path, image_size=16).train[0].features
    assert features.shape == (5, 3, 16, 16)
    assert (features[-1] == 7).all()


def test_an_archive_with_paths_that_escape_writes_nothing(tmp_path):
    (tmp_path / "in").mkdir()
    with tarfile.open(tmp_path / "in/bad.tar", "w") as tar:
        for name in ("../out.txt", f"{tmp_path}/absolute.txt", "fine.txt"):
            member = tarfile.TarInfo(name)
            member.size = 2
            tar.addfile(member, io.BytesIO(b"hi"))
    with pytest.raises(InputError, match="but no IDX files"):
        read(tmp_path / "in/bad.tar")
    assert {path.name for path in tmp_path.rglob("*")} == {"in", "bad.tar"}


def test_the_har_folder_gives_one_class_against_the_rest(tmp_path):
    for part, labels in (("train", "5\n1\n2\n"), ("test", "1\n")):
        folder = tmp_path / "UCI HAR Dataset" / part
        folder.mkdir(parents=True)
        (folder / f"X_{part}.txt").write_text("  2.5717778e-001 -2.0e-002\n" * labels.count("\n"))
        (folder / f"y_{part}.txt").write_text(labels)
    assert read(tmp_path).classes == [1, 2, 5]
    shards = read(tmp_path, positive=1)
    assert shards.train[0].features[0].tolist() == [0.25717778, -0.02]
    assert (shards.train[0].labels.tolist(), shards.test[None].labels.tolist()) == ([0, 1, 0], [1])
    with pytest.raises(InputError, match="one of 1, 2, 5"):
        read(tmp_path, positive=7)


def test_a_matrix_has_its_label_last_or_where_it_is_said_to_be(tmp_path):
    np.save(tmp_path / "m.npy", np.array([[3, 0.5, 0], [4, 1.5, 1]], ">f8"))
    assert read(tmp_path / "m.npy").train[0].features.tolist() == [[3, 0.5], [4, 1.5]]
    assert read(tmp_path / "m.npy", label=0).classes == [3, 4]


def test_pickled_and_unnamed_arrays_are_refused(tmp_path):
    np.save(tmp_path / "o.npy", np.array([[{}, 1]], object))
    with pytest.raises(InputError, match="type object"):
        read(tmp_path / "o.npy")
    np.savez(tmp_path / "n.npz", left=[1], right=[2])
    with pytest.raises(InputError, match=r"left, right. Name them x and y"):
        read(tmp_path / "n.npz")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_libsvm_rows_are_filled_with_zeros(tmp_path, encoding):
    (tmp_path / "s").write_text("+1 1:0.5 3:-2 # a\r\n\r\n-1\r\n-1 qid:4 2:7\r\n", encoding)
    shards = read(tmp_path / "s")
    assert shards.train[0].features.tolist() == [[0.5, 0, -2], [0, 0, 0], [0, 7, 0]]
    assert shards.train[0].labels.tolist() == [1, 0, 0]


def test_libsvm_is_recognised_from_a_very_long_first_line(tmp_path):
    row = " ".join(f"{index}:1" for index in range(10_000, 20_000))
    for pad in range(8):
        (tmp_path / "s").write_text(f"{' ' * pad}1 {row}\n2 1:1\n")
        assert read(tmp_path / "s").shape == (19_999,)


def test_libsvm_counted_from_zero_loses_no_feature(tmp_path):
    (tmp_path / "s").write_text("1 0:5 1:6\n2 1:7\n")
    assert read(tmp_path / "s").train[0].features.tolist() == [[6, 5], [7, 0]]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("-1 2:", "line 2"),
        ("-1 2:1 2:3", "line 2"),
        ("-1 2:nan", "line 2"),
        ("1,2 1:1", "line 2"),
        ("-1 9000000000:1", "the limit"),
    ],
)
def test_a_bad_libsvm_line_is_refused(tmp_path, line, cause):
    (tmp_path / "s").write_text(f"+1 1:0.5\n{line}\n")
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "s")


def test_a_missing_file_or_a_misspelt_name_is_explained(tmp_path):
    with pytest.raises(InputError, match=r"gone.csv: No such file"):
        read(tmp_path / "gone.csv")
    with pytest.raises(InputError, match=r'Did you mean task.data = "cifar10"'):
        read("CIFAR-10")


@pytest.mark.parametrize(("setting", "value"), [("shape", [5]), ("dimension", 5)])
def test_a_wrong_shape_names_the_setting_that_gave_it(tmp_path, setting, value):
    with pytest.raises(InputError, match=f"Remove task.{setting}"):
        read(write_npz(tmp_path), **{setting: value})
