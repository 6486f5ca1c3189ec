import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import torch
from filelock import FileLock

from closure.cli.train import main
from closure.errors import InputError
from closure.models.loading import load_closure, read_checkpoint
from closure.radiation.training.runs import CLOSURES, ClosureRun

SMALL = {"width": 8, "depth": 1, "steps": 4, "tuning_steps": 0, "test_runs": 1}
OVERRIDES = [f"model.{key}={value}" for key, value in SMALL.items()]

pytestmark = pytest.mark.usefixtures("small_sizes")


def metrics(out):
    return json.loads((out / "metrics.json").read_text())


def test_sweep_jobs_train_each_model_into_a_folder_of_its_own(exact_store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(["-m", f"model={','.join(CLOSURES)}", f"data={exact_store}", "out=run", *OVERRIDES])
    for name, kind in CLOSURES.items():
        out = tmp_path / f"run_model-{name}"
        assert type(load_closure(out)) is kind
        assert metrics(out)["order"] == 3
        assert 0.01 < metrics(out)["median_error_pn"] < 0.1
        assert (out / "rollouts.png").stat().st_size > 10_000


def test_a_run_folder_keeps_to_one_config(exact_store, write_store, tmp_path, capsys):
    out, run = tmp_path / "[red]run", ClosureRun(**SMALL)
    run.run(data=exact_store, out=out)
    (out / "notes.txt").write_text("mine")
    written = (out / "closure.ckpt").stat().st_mtime_ns
    capsys.readouterr()

    run.run(data=exact_store, out=out)
    assert f"Closure: {out}" in capsys.readouterr().out
    with pytest.raises(InputError, match="seed: 0 in the run, 1 now"):
        run.run(data=exact_store, out=out, seed=1)
    with pytest.raises(InputError, match=r"data .* in the run"):
        run.run(data=write_store(2), out=out)
    with FileLock(out / ".lock"), pytest.raises(InputError, match="Another process"):
        run.run(data=exact_store, out=out, overwrite=True)
    assert (out / "closure.ckpt").stat().st_mtime_ns == written

    ClosureRun(**SMALL, order=2).run(data=exact_store, out=out, overwrite=True)
    assert load_closure(out).order == 2
    assert (out / "notes.txt").read_text() == "mine"


def test_a_fitted_run_goes_on_to_be_tuned_as_if_it_had_never_stopped(exact_store, tmp_path):
    tuned, out = ClosureRun(**SMALL | {"tuning_steps": 2}), tmp_path / "in_two"
    tuned.run(data=exact_store, out=tmp_path / "at_once")
    ClosureRun(**SMALL).run(data=exact_store, out=out)
    tuned.run(data=exact_store, out=out)
    ours, whole = (read_checkpoint(f / "tune.ckpt") for f in (out, tmp_path / "at_once"))
    for name in ("model.output.weight", "best_weights"):
        assert torch.equal(ours["state_dict"][name], whole["state_dict"][name])
    curves = pd.read_csv(out / "curves.csv")
    pd.testing.assert_frame_equal(curves, pd.read_csv(tmp_path / "at_once" / "curves.csv"))
    assert curves["step"].tolist() == [1, 2, 3, 4, 1, 2]
    assert (curves["loss"] > 0).all()
    assert curves["validation_error"].dropna().index.tolist() == [3, 5]
    with pytest.raises(InputError, match="tuning_steps: 2 in the run, 0 now"):
        ClosureRun(**SMALL).run(data=exact_store, out=out)


def test_unfinished_tuning_of_format_1_starts_again_from_its_fit(exact_store, tmp_path, capsys):
    run = ClosureRun(**SMALL | {"tuning_steps": 2})
    run.run(data=exact_store, out=tmp_path)
    (tmp_path / "metrics.json").unlink()
    for file in (tmp_path / "fit.ckpt", tmp_path / "tune.ckpt"):
        content = read_checkpoint(file)
        del content["state_dict"]["_extra_state"], content["state_dict"]["model.fade"]
        torch.save(content | {"format_version": 1}, file)
    capsys.readouterr()
    run.run(data=exact_store, out=tmp_path)
    printed = capsys.readouterr().out
    assert "Fitting: resuming" in printed
    assert "Fine-tuning: step 2 of 2" in printed


@pytest.mark.parametrize("store", [{"frames": 2, "periodic": False}, {"periodic": False}])
def test_one_bounded_run_without_truth_is_enough(write_store, tmp_path, store):
    ClosureRun(**SMALL | {"tuning_steps": 1}).run(data=write_store(1, **store), out=tmp_path / "a")
    assert metrics(tmp_path / "a")["validation_runs"] == 0
    assert (metrics(tmp_path / "a")["validation_error"] is None) == ("frames" in store)
    assert load_closure(tmp_path / "a").output.weight.any()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data=null", "python generate.py out=data/rte_ensemble.zarr"),
        ("model.steps=0", "model.steps is 0"),
        ("model.stepz=1", "Unknown key model.stepz"),
        ("model.order=99", "admits N from 1 to 15"),
        ("model.kind=os.getcwd", "model.kind is 'os.getcwd'"),
        ("method=paper", "model=gradient"),
        ("seed=-1", "seed is -1"),
        ("model.source=observed", "Only model=landau"),
        ("logger=tensorbored", "use tensorboard"),
    ],
)
def test_bad_input_is_refused_before_any_work(
    exact_store, tmp_path, monkeypatch, capsys, override, message
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="1"):
        main([f"data={exact_store}", override])
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_results_of_unknown_origin_are_not_replaced(exact_store, tmp_path):
    (tmp_path / "metrics.json").write_text("{}")
    with pytest.raises(InputError, match="overwrite=true"):
        ClosureRun(**SMALL).run(data=exact_store, out=tmp_path)
    with pytest.raises(InputError, match="a file or a store"):
        ClosureRun(**SMALL).run(data=exact_store, out=exact_store)


@pytest.mark.slow
def test_the_same_command_resumes_after_each_kind_of_kill(exact_store, tmp_path):
    script = Path(__file__).parents[3] / "train.py"
    command = [sys.executable, script, f"data={exact_store}", *OVERRIDES]
    command += ["model.steps=1000", "model.tuning_steps=60"]
    subprocess.run([*command, f"out={tmp_path / 'whole'}"], check=True)

    out = tmp_path / "cut"

    def heed_ctrl_c():
        # A test run in the background would pass on its habit of ignoring it.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    def stamp(name):
        return (out / name).stat().st_mtime_ns if (out / name).exists() else None

    kills = [
        ("fit", signal.SIGKILL, -9),
        ("fit", signal.SIGINT, 130),
        ("tune", signal.SIGTERM, 143),
    ]
    for stage, kill, status in kills:
        before = stamp(f"{stage}.ckpt")
        with subprocess.Popen([*command, f"out={out}"], preexec_fn=heed_ctrl_c) as process:
            while stamp(f"{stage}.ckpt") == before and process.poll() is None:
                time.sleep(0.01)
            process.send_signal(kill)
        assert process.returncode == status
    subprocess.run([*command, f"out={out}"], check=True)
    resumed, whole = (load_closure(tmp_path / name).state_dict() for name in ("cut", "whole"))
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)
