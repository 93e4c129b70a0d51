"""Every class and function that a released format can name in a pickle is still found there.

The paths were read from pickles, made by each release, of its models, results, items, errors and
whatever their members return. A path is never removed.
"""

import io
import json
import pickle
import pickletools
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
PATHS = json.loads((TESTS / "reference" / "saved-paths.json").read_text())


@pytest.mark.parametrize("version", PATHS)
def test_each_path_resolves(version):
    unpickler = pickle.Unpickler(io.BytesIO())
    for path in PATHS[version]:
        assert callable(unpickler.find_class(*path.split(":"))), path


def modules_named(saved):
    """Yield the package's modules in a pickle, and in the pickles that it holds as bytes."""
    for _, argument, _ in pickletools.genops(saved):
        if isinstance(argument, str) and argument.startswith("cirls_py"):
            yield argument
        elif isinstance(argument, bytes) and argument.startswith(pickle.PROTO + b"\x04"):
            yield from modules_named(argument)


@pytest.mark.parametrize("version", PATHS)
def test_the_list_covers_the_stored_files(version):
    listed = {path.partition(":")[0] for path in PATHS[version]}
    files = (TESTS / "saved").glob(f"{version}-*.pickle")
    named = {module for file in files for module in modules_named(file.read_bytes())}
    assert named
    assert named <= listed
