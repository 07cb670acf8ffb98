import json

import pytest
import yaml
from rig import REPOSITORY, TINY_PHANTOM, rand_error, refusal, run

from neuropil.artifacts.checkpoints import load_model, save_model
from neuropil.models.unet.module import AffinityUNet

pytestmark = pytest.mark.slow

ONE_STEP = f"{TINY_PHANTOM} trainer.max_steps=1"


def config(folder):
    return yaml.safe_load((folder / "config.yaml").read_text())


def scores(folder):
    return json.loads((folder / "scores.json").read_text())


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    """Each trial gets other tissue, since such small models all give one segment."""
    folder = tmp_path_factory.mktemp("sweeps") / "search"
    line = f"train -m sweep=optuna {TINY_PHANTOM} hydra.sweeper.n_trials=3 logger=wandb"
    run(f"{line} logger.mode=disabled data.tissue=range(0,999)", run_dir=folder)
    for name in ("voi", "cremi_score"):  # or else any order would be the right one
        assert len({round(scores(folder / trial)[name], 3) for trial in "012"}) == 3
    return folder


@pytest.mark.long
def test_optuna_finds_the_best_of_its_runs_which_share_a_group(searched):
    best = min((searched / trial for trial in "012"), key=lambda run: scores(run)["cremi_score"])
    found = yaml.safe_load((searched / "optimization_results.yaml").read_text())
    assert found["best_value"] == scores(best)["cremi_score"]
    assert len({config(searched / n)["model"]["recipe"]["learning_rate"] for n in "012"}) == 3
    assert {config(searched / n)["logger"]["group"] for n in "012"} == {"search"}


def test_compare_gives_a_sorted_table_and_a_plot(searched, tmp_path, capsys):
    run(f"compare {searched} criterion=voi", output=tmp_path / "a.png")
    printed = capsys.readouterr()
    assert f"Wrote {tmp_path / 'a.png'}" in printed.err
    head, _, *rows = (line.split("|")[1:-1] for line in printed.out.splitlines())
    assert [cell.strip() for cell in head[:3]] == [
        "run",
        "data.tissue",
        "model.recipe.learning_rate",
    ]
    expected = sorted(scores(searched / n)["voi"] for n in "012")
    assert [float(row[4]) for row in rows] == pytest.approx(expected, abs=1e-4)
    assert (tmp_path / "a.png").stat().st_size > 10_000
    assert "exists" in refusal(f"compare {searched}", output=tmp_path / "a.png")
    assert "no run" in refusal(f"compare {tmp_path}", output=tmp_path / "b.png")


@pytest.mark.long
def test_the_slurm_sweep_composes_and_submitit_runs_a_job(tmp_path, capsys):
    run("train sweep=slurm --cfg=hydra")
    assert "SlurmLauncher" in capsys.readouterr().out
    run(f"train -m hydra/launcher=submitit_local {ONE_STEP}", run_dir=tmp_path)
    assert scores(tmp_path / "0")["step"] == 1


def test_a_grid_takes_options_within_the_groups_that_it_sweeps(tmp_path):
    line = f"train -m {ONE_STEP} data=phantom,phantom"
    run(f"{line} data.augmentation.warp=0.25", run_dir=tmp_path / "a")
    assert [config(tmp_path / "a" / n)["data"]["augmentation"]["warp"] for n in "01"] == [0.25] * 2
    assert "warp" in refusal(f"{line} data.augmentation.wrap=0", run_dir=tmp_path / "b")


def test_a_sweep_has_no_single_config_to_show():
    assert "Leave out -m" in refusal("train -m seed=1,2 --cfg job")


def test_a_sweep_takes_the_users_own_experiments(tmp_path):
    for seed in (3, 4):
        (tmp_path / f"{seed}.yaml").write_text(f"seed: {seed}")
    run(
        f"train -m {ONE_STEP} experiment={tmp_path}/3.yaml,{tmp_path}/4.yaml",
        run_dir=tmp_path / "a",
    )
    assert [config(tmp_path / "a" / n)["seed"] for n in "01"] == [3, 4]


def test_slurm_is_refused_at_once_where_there_is_none(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "srun" in refusal("train -m sweep=slurm", run_dir=tmp_path / "a")


def test_a_sweep_that_slurm_refuses_is_explained(tmp_path, stand_in_slurm):
    stand_in_slurm("echo Invalid generic resource >&2; exit 1")
    message = refusal("train -m sweep=slurm", run_dir=tmp_path / "a")
    assert "Invalid generic resource" in message
    assert "gpus_per_node=null" in message


def test_the_wandb_sweep_file_gives_commands_that_work(tmp_path, monkeypatch):
    """As an agent would fill it in."""
    sweep = yaml.safe_load((REPOSITORY / "docs" / "wandb-sweep.yaml").read_text())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    monkeypatch.setenv("WANDB_RUN_ID", "trial")
    values = [f"{name}={each.get('min', 0)}" for name, each in sweep["parameters"].items()]
    run(f"train {' '.join(sweep['command'][3:-1] + values)} data=phantom {ONE_STEP}")
    assert sweep["metric"]["name"] in (tmp_path / "runs/sweep/trial/metrics.csv").read_text()


def test_tune_mends_a_bad_threshold_with_one_prediction(
    unet, tissue, tissue_file, tmp_path, monkeypatch
):
    model, calls, predict = load_model(unet), [], AffinityUNet.predict
    model.settings.thresholds["quantile"] = 0.0
    save_model(model, tmp_path / "bad.ckpt", {})
    monkeypatch.setattr(AffinityUNet, "predict", lambda *a: calls.append(1) or predict(*a))
    line = f"tune image={tissue_file}:raw labels={tissue_file}:labels decoders=[mean,quantile]"
    run(f"{line} quantile=0.6", checkpoint=tmp_path / "bad.ckpt", output=tmp_path / "good.ckpt")
    assert len(calls) == 1
    tuned = load_model(tmp_path / "good.ckpt")
    before, after = (rand_error(m.segment(tissue[0]).labels, tissue[1]) for m in (model, tuned))
    assert after < 0.5 * before
    assert tuned.settings.quantile == 0.6
    assert "multicut" in tuned.settings.thresholds
