"""Finding files in a folder as their owner would: by any letter case, in natural order."""

import re
import unicodedata
from pathlib import Path

from krr_tf.formats.files.guards import reading

SOUND_SUFFIXES = (".wav", ".flac")
OTHER_SOUNDS = (".aif", ".aiff", ".caf", ".w64", ".m4a", ".mp4", ".aac", ".mp3", ".ogg", ".opus")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
HDF5_SUFFIXES = (".h5", ".hdf5")
# Of the files that make up a folder of measurements, in any format.
MEMBER_SUFFIXES = (
    *SOUND_SUFFIXES,
    *TABLE_SUFFIXES,
    *HDF5_SUFFIXES,
    *(".frd", ".sofa", ".npy", ".mat", ".json"),
)

_EXPORT = re.compile(rb"data (measured|saved) by REW|Freq\(Hz\)|// Sample interval")
_LITTER = re.compile(r"\.ds_store|\._.+|(eh)?thumbs\.db|desktop\.ini|\.directory|\.localized")


def contents(folder: Path) -> list[Path]:
    """All in `folder`, hidden or not, but for the files that a file manager leaves by itself."""
    return sorted(
        path
        for path in folder.iterdir()
        if not (_LITTER.fullmatch(path.name.lower()) and path.is_file())
    )


def files_in(folder: Path, *suffixes: str) -> list[Path]:
    """Visible files with one of `suffixes`, or all, with 2 sorted before 10."""
    with reading(folder):
        paths = [path for path in folder.iterdir() if not path.name.startswith(".")]
    chosen = [path for path in paths if not suffixes or path.suffix.lower() in suffixes]
    return sorted((path for path in chosen if not path.is_dir()), key=_natural_order)


def folded(name: str) -> str:
    """`name` without differences of case, of composed accents or of the kind of space."""
    return unicodedata.normalize("NFKC", name).casefold()


def _natural_order(path: Path) -> list[int | str]:
    parts = re.split(r"(\d+)", folded(path.name))
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def is_text(path: Path) -> bool:
    """Whether a measurement that a table names is no sound file."""
    return path.suffix.lower() in (*TABLE_SUFFIXES, ".frd")


def exports_in(folder: Path) -> list[Path]:
    """The measurements as text, as far as their names or their headers show."""

    def says_so(path: Path) -> bool:
        with reading(path), path.open("rb") as stream:
            return bool(_EXPORT.search(stream.read(4096).replace(b"\0", b"")))

    return [x for x in files_in(folder, ".frd", ".txt") if x.suffix.lower() == ".frd" or says_so(x)]
