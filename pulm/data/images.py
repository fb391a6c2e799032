"""Image files in a folder for each class, with or without `train` and `test` folders above."""

import io
from pathlib import PurePosixPath

import numpy as np

from pulm.arrays import Vector
from pulm.data.folders import Folder
from pulm.data.samples import Samples, Source, check_size, counted
from pulm.decoding import reading, tidy
from pulm.errors import InputError

SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
TRAIN = ("train", "training")
TEST = ("test", "testing", "val", "valid", "validation")


def image_files(folder: Folder) -> list[PurePosixPath]:
    return [file for file in folder.files if file.suffix.lower() in SUFFIXES]


def stacked(
    folder: Folder, files: list[PurePosixPath], size: int | None, grey: bool = False
) -> Vector:
    """Read the images into one array. If any has colour, the grey ones get three channels too."""
    first = _pixels(folder, files[0], size, grey)
    check_size(len(files) * first.size, folder.path, "Set task.image_size, or use fewer images.")
    images = []
    for file in files:
        images.append(_pixels(folder, file, size, grey))
        if images[-1].shape[1:] != first.shape[1:]:
            raise InputError(
                f"{folder.path / file} has {images[-1].shape[2]}×{images[-1].shape[1]} pixels, but "
                f"others have {first.shape[2]}×{first.shape[1]}. Set task.image_size."
            )
    features = np.empty((len(images), max(map(len, images)), *first.shape[1:]), np.uint8)
    for row, image in enumerate(images):
        features[row] = image
    return features


def read_images(folder: Folder, size: int | None) -> Source:
    train, test = by_class(folder, image_files(folder))
    chosen = train | test
    features = stacked(folder, [*chosen], size)
    notes = [f"{folder.path.name}: {counted(len(chosen), 'image')}, in a folder for each class."]
    if others := len(folder.files) - len(chosen):
        notes.append(f"Skipped {counted(others, 'file')}: no images, or outside train and test.")
    labels = np.array(list(chosen.values()), object)
    return Source(folder.path, Samples(features, labels), len(test), format="images", notes=notes)


Labelled = dict[PurePosixPath, str]


def by_class(folder: Folder, files: list[PurePosixPath]) -> tuple[Labelled, Labelled]:
    """Return the training and the test files, each with the name of its class's folder."""
    depth = 0  # The number of folders that an archive wraps around all its files.
    while all(len(f.parts) > depth + 2 and f.parts[depth] == files[0].parts[depth] for f in files):
        depth += 1

    def labelled(files: list[PurePosixPath], depth: int) -> Labelled:
        for file in files:
            if len(file.parts) < depth + 2:
                raise InputError(f"{folder.path / file} is in no class's folder. Move it into one.")
        return {file: tidy(file.parts[depth]) for file in files}

    def under(names: tuple[str, ...]) -> list[PurePosixPath]:
        parts = ([file for file in files if file.parts[depth].lower() == name] for name in names)
        return next(filter(None, parts), [])

    # A class may be called "train" too, and then its images lie directly in it.
    if not any(len(file.parts) > depth + 2 for file in under(TRAIN)):
        return labelled(files, depth), {}
    return labelled(under(TRAIN), depth + 1), labelled(under(TEST), depth + 1)


def _pixels(folder: Folder, file: PurePosixPath, size: int | None, grey: bool) -> Vector:
    """Return the image as bytes in the order channel, row, column, with one channel or three."""
    from PIL import Image, ImageOps

    with reading(folder.path / file, "an image"):
        image = ImageOps.exif_transpose(Image.open(io.BytesIO(folder.read(file))))
        if image.mode.startswith("I"):  # Pillow would clip 16 bits instead of scaling them.
            image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
        image = image.convert("L" if grey or image.mode in ("1", "L", "LA") else "RGB")
        if size is not None:
            image = ImageOps.fit(image, (size, size))
        return np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)
