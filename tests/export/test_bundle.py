import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from export import ExportError, open_runtime, read_bundle, write_bundle


@pytest.fixture
def bundle_path(tmp_path):
    from edge_rul.models.loading import locate

    return shutil.copytree(locate("starter"), tmp_path / "bundle")


@pytest.mark.parametrize("name", ["manifest.json", "model.onnx", "vectors.npz"])
@pytest.mark.parametrize("damage", ["cut", "changed", "gone"])
def test_damage_is_named(bundle_path, name, damage):
    path = bundle_path / name
    content = path.read_bytes()
    path.write_bytes(content[:100] if damage == "cut" else content.replace(b"8", b"9", 1) + b" ")
    if damage == "gone":
        path.unlink()
    with pytest.raises(ExportError, match=name):
        read_bundle(bundle_path)


def test_a_newer_bundle_asks_for_an_upgrade(bundle_path):
    manifest = json.loads((bundle_path / "manifest.json").read_text())
    (bundle_path / "manifest.json").write_text(json.dumps({**manifest, "format_version": 99}))
    with pytest.raises(ExportError, match="Upgrade"):
        read_bundle(bundle_path)


def test_only_an_older_bundle_is_replaced(bundle_path):
    bundle = replace(read_bundle(bundle_path), application={"new": 1})
    write_bundle(bundle, bundle_path)
    assert read_bundle(bundle_path).application == {"new": 1}
    (bundle_path / "notes.txt").write_text("mine")
    with pytest.raises(ExportError, match="left alone"):
        write_bundle(bundle, bundle_path)
    assert (bundle_path / "notes.txt").read_text() == "mine"


def test_a_failed_write_keeps_the_old_bundle(bundle_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    old = read_bundle(bundle_path)
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(ExportError, match="No space"):
        write_bundle(replace(old, application={}), bundle_path)
    assert read_bundle(bundle_path).application == old.application
    assert [path.name for path in bundle_path.parent.iterdir()] == ["bundle"]


@pytest.mark.parametrize("error", [0.1, np.nan])
def test_a_runtime_must_reproduce_the_test_vectors(bundle_path, error):
    bundle = read_bundle(bundle_path)
    with pytest.raises(ExportError, match="test vectors"):
        open_runtime(replace(bundle, test_outputs=bundle.test_outputs + error), "onnx")
