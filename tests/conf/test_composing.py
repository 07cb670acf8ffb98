import pytest
import yaml
from rig import refusal, run

from neuropil import api
from neuropil.cli.options import read_options
from neuropil.conf.composing import compose
from neuropil.errors import UserError


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("train data=[snemi3d,fibsem]", "data=custom"),
        ("train data=snemi3d,fibsem", "-m data=snemi3d,fibsem"),
        ("train model=[unet,ffn]", "-m model=unet,ffn"),
        ("train trainer=[ddp,default]", "Choose one"),
        ("train experiment=[snemi3d/unet,fibsem/unet]", "-m experiment="),
        ("infer engine=[local,slurm]", "Choose one"),
        ("publish engine=[local,slurm]", "Choose one"),
    ],
)
def test_a_list_for_a_group_of_one_choice_is_refused(line, remedy):
    message = refusal(line)
    assert "takes one choice" in message
    assert remedy in message


def test_lists_in_an_experiment_are_judged_alike(tmp_path, capsys):
    (path := tmp_path / "a.yaml").write_text("defaults:\n  - override /data: [snemi3d, fibsem]")
    assert "takes one choice" in refusal("train --cfg=job", experiment=path)
    path.write_text("defaults:\n  - override /logger: [wandb, csv]")
    run("train --cfg=job callbacks=[early_stopping,weight_averaging]", experiment=path)
    config = yaml.safe_load(capsys.readouterr().out)
    assert (config["logger"]["mode"], len(config["callbacks"])) == ("auto", 2)
    assert compose("train", ["sweep=[optuna,slurm]", "data=[fibsem]"]).data.root == "data"


def test_a_sweep_without_its_flag_is_refused_in_one_message(capsys):
    assert "only with -m" in refusal("train sweep=optuna")
    assert not capsys.readouterr().err


@pytest.mark.parametrize("name", ["${oc.env:HOME}.h5", "a/${oc.env:HOME}/b.h5", "a\\${b.h5"])
def test_a_name_stays_text_whether_or_not_it_exists(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PLACE", "/place")
    words = ["checkpoint=${oc.env:PLACE}", f"image={name}", f"labels=${{oc.env:PLACE}}/{name}"]
    options = read_options("tune", [*words, f"output={name}"], ["image", "labels", "output"])
    assert (options["image"], options["output"]) == (name, name)
    assert (options["checkpoint"], options["labels"]) == ("/place", f"/place/{name}")


@pytest.fixture
def config_of(monkeypatch):
    """Gives the config with which `api.train` would train."""
    monkeypatch.setattr("neuropil.training.from_python.train", dict)
    return api.train


@pytest.mark.parametrize("flag", ["--config-dir conf", "--config-dir=conf", "-cd conf"])
def test_python_takes_the_flags_of_the_command(flag, config_of, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "conf/experiment").mkdir(parents=True)
    (tmp_path / "conf/experiment/mine.yaml").write_text("# @package _global_\nseed: 77")
    config = config_of("test=true", flag.split(), experiment="mine", trainer={"max_steps": 3})
    assert (config["test"], config["seed"], config["trainer"]["max_steps"]) == (True, 77, 3)
    assert config_of(flag.split(), "--cfg", "job", experiment="mine", seed=5) == {}
    assert yaml.safe_load(capsys.readouterr().out)["seed"] == 5
    with pytest.raises(UserError, match="--config-dor"):
        config_of("--config-dor", "conf")


def test_python_keeps_names_as_text_and_still_interpolates(config_of, tmp_path, monkeypatch):
    monkeypatch.setenv("PLACE", "/place")
    (image := tmp_path / "${oc.env:PLACE}.h5").touch()
    data = {"image": f"{image}:raw", "labels": image}
    config = config_of("data=custom", data=data, run_dir="${oc.env:PLACE}/a ${seed}")
    assert (config["data"]["image"], config["data"]["labels"]) == (f"{image}:raw", str(image))
    assert config["run_dir"] == "/place/a 0"
    assert config_of(run_dir=image)["run_dir"] == str(image)
    assert config_of("data=fibsem", "data.root=${oc.env:PLACE}")["data"]["root"] == "/place"
