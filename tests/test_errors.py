import shlex
import sys
import tomllib

import pytest
from rig import REPOSITORY, refusal

from neuropil.errors import PACKAGES, UserError, install_command
from neuropil.parts import import_target


@pytest.fixture(scope="module")
def project():
    return tomllib.loads((REPOSITORY / "pyproject.toml").read_text("utf-8"))["project"]


def test_the_advice_installs_just_what_each_extra_does(project):
    extras = project["optional-dependencies"]
    assert set(PACKAGES) == set(extras) - {"dev"}
    for extra in PACKAGES:
        required = [each for each in project["dependencies"] if each.startswith(f"{extra}>")]
        assert shlex.split(install_command(extra)) == [
            "pip",
            "install",
            *(extras[extra] or required),
        ]


def test_a_missing_viewer_is_named_without_a_clone(tissue_file, monkeypatch):
    monkeypatch.setitem(sys.modules, "neuroglancer", None)
    message = refusal(f"view image={tissue_file}:raw segmentation={tissue_file}:labels")
    assert 'pip install "neuroglancer>=' in message


def test_several_values_without_a_sweep_are_told_of_it():
    said = refusal("train --cfg job model.recipe.loss.gamma=1,2")
    assert "add -m" in said
    assert "write 'model.recipe.loss.gamma=[1,2]'" in said


def test_a_module_in_the_working_folder_is_told_of_the_python_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UserError, match="installed"):
        import_target("lab_nearby.Focal")
    (tmp_path / "lab_nearby.py").touch()
    monkeypatch.setattr("sys.path", [])
    with pytest.raises(UserError, match="PYTHONPATH"):
        import_target("lab_nearby.Focal")
