import itertools
from dataclasses import dataclass, field
from pathlib import Path

import pytest

from closure.errors import InputError
from closure.outputs.files import read_metrics, write_json
from closure.outputs.folder import Results, output_folder

RESULTS = Results("toy run", ("*.ckpt", "fields"))


class Killed(BaseException):
    pass


def work(out, seed, overwrite=False, stop_at=None):
    """Three steps with a checkpoint each; returns those that it took."""
    taken = []
    with output_folder(out, RESULTS, {"seed": seed}, overwrite) as output:
        for step in range(3):
            if step == stop_at:
                raise Killed
            if not (file := output.path / f"{seed}-{step}.ckpt").exists():
                file.touch()
                taken.append(step)
        if not output.finished:
            (output.path / "fields").mkdir()
            (output.path / "fields" / "p").write_text(str(seed))
            write_json(output.path / "metrics.json", {"seed": seed})
    return taken


def names(out):
    return {entry.name for entry in out.iterdir()} - {".lock"}


def test_resumes_repeats_and_refuses_another_config(tmp_path):
    with pytest.raises(Killed):
        work(tmp_path, 0, stop_at=1)
    assert work(tmp_path, 0) == [1, 2]
    assert work(tmp_path, 0) == []
    with pytest.raises(InputError, match="seed: 0 in the run, 1 now"):
        work(tmp_path, 1)
    assert work(tmp_path, 0, overwrite=True) == [0, 1, 2]


@pytest.mark.parametrize("again", [True, False])
def test_a_killed_overwrite_keeps_the_old_results_and_resumes(tmp_path, again):
    work(tmp_path, 0)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(Killed):
        work(tmp_path, 1, overwrite=True, stop_at=2)
    assert work(tmp_path, 0) == []
    assert work(tmp_path, 1, overwrite=again) == [2]
    own = {"1-0.ckpt", "1-1.ckpt", "1-2.ckpt", "fields", "config.json", "metrics.json"}
    assert names(tmp_path) == own | {"notes.txt"}


def test_a_kill_at_any_move_of_a_replacement_loses_nothing(tmp_path, monkeypatch):
    for point in itertools.count():
        out, moves = tmp_path / str(point), itertools.count()
        work(out, 0)

        def dying(move, point=point, moves=moves):
            def moved(path, target):
                result = move(path, target)
                if path.suffix != ".partial" and next(moves) == point:
                    raise Killed
                return result

            return moved

        try:
            with monkeypatch.context() as patch:
                for name in ("rename", "replace"):
                    patch.setattr(Path, name, dying(getattr(Path, name)))
                work(out, 1, overwrite=True)
            break
        except Killed:
            if (out / "metrics.json").exists():
                assert (out / "fields/p").read_text() == str(read_metrics(out)["seed"])
        assert work(out, 1) == []
        assert (len(names(out)), read_metrics(out)) == (6, {"seed": 1})
    assert point == 14


def test_a_second_writer_and_another_kind_are_refused(tmp_path):
    with output_folder(tmp_path, Results("benchmark"), {}):
        pass
    with pytest.raises(InputError, match="holds a benchmark, not a toy run"):
        work(tmp_path, 0, overwrite=True)
    with output_folder(tmp_path / "a", RESULTS, {}), pytest.raises(InputError, match="Another"):
        work(tmp_path / "a", 0, overwrite=True)


@pytest.mark.parametrize("out", ["s3://bucket/a", Path("gs://b/a"), "simplecache::s3://b/a"])
def test_a_url_is_refused(tmp_path, monkeypatch, out):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="is a URL"):
        work(out, 0)
    assert not names(tmp_path)


@dataclass(frozen=True)
class Model:
    width: int = 4
    recovery: str = field(default="auto", metadata={"released": "cascade"})


@pytest.mark.parametrize(("recovery", "same"), [("auto", True), ("cascade", True), ("new", False)])
def test_a_key_that_an_old_run_lacks_is_the_same_at_its_default(tmp_path, recovery, same):
    write_json(tmp_path / "config.json", {"model": {"width": 8}})
    changes = Results("closure run").changes(tmp_path, {"model": Model(8, recovery)})
    assert changes == ([] if same else ["model.recovery: absent in the run, new now"])


def test_a_refused_first_attempt_does_not_block_the_corrected_one(tmp_path):
    with pytest.raises(InputError, match="bad"), output_folder(tmp_path, RESULTS, {"seed": -1}):
        raise InputError("bad seed")
    assert work(tmp_path, 0) == [0, 1, 2]
