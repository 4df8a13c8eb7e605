"""Commands replace only what they wrote and nobody has changed."""

import errno
import os
import shutil
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio

import bayes_issa as bi
from bayes_issa.cli.commands import demo as demo_command
from bayes_issa.cli.commands import run
from bayes_issa.cli.commands.init.draft import written_path
from bayes_issa.cli.output.results import Result
from bayes_issa.core.folder import Folder
from bayes_issa.experiments.runner import open_run
from tests.cli.small_study import contents, write_study

pytestmark = pytest.mark.usefixtures("empty_reports")
RSA = '[rsa]\nformula = "elev"\n'


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


@pytest.fixture
def go(tmp_path, out, command):
    return lambda *tables, **keys: command(
        "run", write_study(tmp_path, *tables, **keys), "--out", out
    )


@pytest.fixture
def released(out):
    """All sixteen results as release 0.1.0 wrote them, with their times and no record."""
    with tarfile.open(Path(__file__).with_name("results_0.1.0.tar.xz")) as archive:
        archive.extractall(out, filter="data")
    assert len(contents(out).keys() & set(Result)) == len(contents(out)) == 16


def during_the_fit(monkeypatch, action):
    fit = bi.Model.fit
    monkeypatch.setattr(bi.Model, "fit", lambda *given, **keys: (action(), fit(*given, **keys))[1])


def append(path, text="mine\n"):
    with path.open("a") as file:
        file.write(text)


def test_a_users_files_are_refused_by_name_or_left_alone(go, out, monkeypatch):
    in_the_way, others = ("summary.csv", "ud.tif", "report.html"), ("rsa.csv", "ud.nc")
    for name in *in_the_way, *others:
        append(out / name)
    before = contents(out)
    with monkeypatch.context() as patch:
        patch.delattr(bi.Model, "fit")
        status, _, said = go(mapped=True)
    assert (status, contents(out)) == (1, before)
    assert "'summary.csv', 'ud.tif', 'report.html', which" in said

    for name in in_the_way:
        (out / name).unlink()
    status, printed, _ = go(mapped=True)
    assert status == 0
    assert [(out / name).read_text() for name in others] == ["mine\n"] * 2
    assert "not of this run: rsa.csv, ud.nc\n" in printed
    assert "with care: fit.nc, ud.tif, ud_deciles.tif, ud_isopleths.gpkg\n" in printed


def test_edited_results_stay_and_outdated_ones_go_with_their_overviews(go, out):
    go(RSA, mapped=True)
    for name in "rsa.csv", "movement.csv", "ud.tif.ovr", "ud.tif.aux.xml", "ud_isopleths.gpkg-wal":
        append(out / name)
    assert "'movement.csv', which" in go()[2]
    (out / "movement.csv").unlink()
    status, printed, _ = go("[report]\ncoordinates = true\n")
    assert status == 0
    assert "earlier run: ud.tif, ud_deciles.tif, ud_isopleths.csv, home_ranges.csv\n" in printed
    assert "with care: fit.nc, report.html, report_parts.json\n" in printed
    assert sorted(path.name for path in out.glob("[ur][ds]*")) == [
        "rsa.csv",
        "ud_isopleths.gpkg",
        "ud_isopleths.gpkg-wal",
    ]


def test_a_file_that_appears_during_the_fit_stays_and_so_do_the_results(go, out, monkeypatch):
    during_the_fit(monkeypatch, lambda: append(out / "summary.csv"))
    status, _, said = go()
    assert (status, (out / "summary.csv").read_text()) == (1, "mine\n")
    assert f"kept in '{out / 'new_results'}'" in said
    assert len(contents(out / "new_results")) == 5


def test_results_without_a_record_are_set_aside_with_their_edits(released, go, out):
    for name in "rsa.csv", "report.html", "ud.tif.aux.xml":
        append(out / name)
    (out / "report_parts.json").unlink()
    before = contents(out)
    status, _, said = go()
    assert (status, len(contents(out)), contents(out / "earlier_results")) == (0, 5, before)
    assert f"now in '{out / 'earlier_results'}'" in said
    assert "[results-set-aside]" not in go()[2]


def test_a_users_files_among_results_without_a_record_stay(released, go, out, tmp_path):
    write_study(tmp_path)
    (out / "summary.csv").write_text((out / "summary.csv").read_text().replace("elev", "Elev"))
    (out / "rsa.csv").write_text("animal,beta\na,1\n")
    (out / "report.html").write_text("<!DOCTYPE html><html><title>Mine</title></html>")
    shutil.copy(tmp_path / "elev.tif", out / "ud_scenario.tif")
    before = contents(out)
    assert "replace 'summary.csv', 'report.html', 'rsa.csv', which" in go(RSA, mapped=True)[2]
    assert contents(out) == before
    for name in "summary.csv", "report.html":
        (out / name).unlink()
    assert "not of this run: rsa.csv, ud_scenario.tif\n" in go()[1]


def test_report_says_why_it_leaves_out_the_pictures_of_the_first_release(released, out, command):
    page = (out / "report.html").read_bytes()
    status, _, said = command("report", out / "fit.nc")
    assert (status, "Using" in said, "give the model file" in said) == (0, False, True)
    assert contents(out / "earlier_results") == {"report.html": page}


def test_a_fit_that_a_user_saved_is_theirs(released, go, out):
    shutil.copy(Path(__file__).parents[1] / "files" / "fit_1.nc", out / "fit.nc")
    assert "'fit.nc'" in go()[2]


@pytest.mark.slow
def test_ud_and_report_replace_only_their_own(go, out, tmp_path, command):
    go(mapped=True)
    inputs = out / "fit.nc", tmp_path / "model.toml"
    shutil.copy(tmp_path / "elev.tif", out / "a.tif")
    append(out / "a.html")
    for name, target in ("ud", out / "a.tif"), ("report", out / "a.html"):
        assert f"'{target.name}', which" in command(name, *inputs, "--out", target)[2]
        target.unlink()
        assert [command(name, *inputs, "--out", target)[0] for _ in "12"] == [0, 0]
        append(target)
        assert command(name, *inputs, "--out", target)[0] == 1
    append(out / "ud.tif.ovr")
    assert command("ud", *inputs, "--out", out / "ud.tif")[0] == 0
    assert not (out / "ud.tif.ovr").exists()
    assert command("ud", *inputs, "--out", out / "ud.nc")[0] == 0
    assert command("report", out / "fit.nc")[0] == 0
    assert "not of this run: ud.nc\n" in go(mapped=True)[1]


def test_ud_destroys_no_map_that_has_no_record(released, out, tmp_path, command):
    model = write_study(tmp_path, '[scenario]\nelev = "elev.tif"\n', mapped=True)
    model.write_text(model.read_text() + "bounds = [500000, 5700000, 508000, 5708000]")
    before = contents(out)
    assert command("ud", out / "fit.nc", model, "--out", out / "ud.tif")[0] == 0
    changed = {name for name, data in contents(out).items() if data != before[name]}
    assert changed == {"ud.tif", "ud_scenario.tif", "ud_change.tif"}
    assert contents(out / "earlier_results") == {name: before[name] for name in changed}
    mine = shutil.copy(out / "ud.tif", tmp_path / "mine.tif")
    assert "'mine.tif', which" in command("ud", out / "fit.nc", model, "--out", mine)[2]


def test_the_demo_keeps_an_edited_input(out, command, monkeypatch):
    monkeypatch.setattr(demo_command, "run", lambda *_, **__: None)
    monkeypatch.setattr(demo_command, "_herd", lambda *_: pd.DataFrame({"x": [1]}))
    assert command("demo", "--out", out)[0] == 0
    shutil.rmtree(out / ".bayes-issa")
    assert command("demo", "--out", out)[0] == 0
    append(out / "tracks.csv")
    assert "'tracks.csv', which" in command("demo", "--out", out)[2]


def test_init_keeps_a_file_that_appears_while_it_works(tmp_path, command, monkeypatch):
    write_study(tmp_path)
    target = tmp_path / "new.toml"
    monkeypatch.setattr("bayes_issa.cli.commands.init.command._check", lambda *_: append(target))
    status, _, said = command("init", tmp_path / "tracks.csv", "--crs", 32611, "--out", target)
    assert (status, target.read_text(), "exists already" in said) == (1, "mine\n", True)


@pytest.mark.parametrize("name", ["paper", "estimability", "pooling"])
def test_an_experiment_refuses_a_users_file_before_its_work(out, command, name):
    for own in "estimates.csv", "timing.csv":
        append(out / own)
    status, _, said = command("experiment", name, "--out", out)
    assert (status, "did not write" in said, len(contents(out))) == (1, True, 2)


def test_an_experiment_replaces_its_own_tables_until_they_are_edited(out):
    def start():
        with open_run(out, "toy", seed=1, results=["a.csv"], executor=object()) as started:
            started.write_table("a", pd.DataFrame({"x": [1]}))

    start()
    start()
    append(out / "a.csv")
    with pytest.raises(bi.BayesIssaError, match=r"'a\.csv', which"):
        start()


def test_of_two_runs_at_once_one_is_refused(go, out, monkeypatch):
    def other_run():
        monkeypatch.setattr(bi.Model, "fit", None)
        others.append(go())

    others = []
    during_the_fit(monkeypatch, other_run)
    assert go()[0] == 0
    [(status, printed, said)] = others
    assert (status, printed, "Another command is writing" in said) == (1, "", True)


def test_a_run_that_ended_while_another_read_its_input_is_not_replaced(go, out):
    slower = Folder(out, list(Result))
    go()
    with pytest.raises(bi.BayesIssaError, match="has just done so"), slower.claimed([]):
        pass


def test_maps_of_other_names_can_be_written_at_once(out):
    folders = {name: Folder(out, [name]) for name in ("a.tif", "b.tif")}
    with folders["a.tif"].claimed(["a.tif"]), folders["b.tif"].claimed(["b.tif"]):
        for name, folder in folders.items():
            folder.replace({name: append})
    assert contents(out).keys() == folders.keys()


@pytest.mark.slow
def test_a_result_that_excel_has_open(go, out, monkeypatch):
    def as_on_windows(source, target):
        if is_open and out / "movement.csv" in (source, target):
            raise PermissionError(13, "It is being used by another process", str(source))
        replace(source, target)

    go()
    before, replace, is_open = contents(out), os.replace, []
    monkeypatch.setattr(os, "replace", as_on_windows)
    during_the_fit(monkeypatch, lambda: is_open.append(True))
    status, _, said = go(mapped=True)
    assert (status, f"kept in '{out / 'new_results'}'" in said) == (1, True)
    assert before.items() <= contents(out).items()
    assert {"ud.tif", "report.html"} < contents(out / "new_results").keys()

    monkeypatch.setattr(bi.Model, "fit", None)
    assert f"Could not write '{out / 'movement.csv'}'" in go()[2]
    is_open.clear()
    assert go(mapped=True)[0] == 0
    assert contents(out)["ud.tif"] == contents(out / "new_results")["ud.tif"]


def write_text(out, text):
    with (folder := Folder(out, ["a.tif"])).claimed(["a.tif"]):
        folder.replace({"a.tif": lambda path: path.write_text(text)})


def test_a_read_only_result_is_refused_and_a_read_only_overview_blocks_nothing(out, monkeypatch):
    def as_on_windows(path, *, dir_fd=None):
        if not os.stat(path, dir_fd=dir_fd).st_mode & 0o200:
            raise PermissionError(13, "Access is denied", path)
        unlink(path, dir_fd=dir_fd)

    unlink = os.unlink
    monkeypatch.setattr(os, "unlink", as_on_windows)
    write_text(out, "first")
    (out / "a.tif").chmod(0o444)
    with pytest.raises(bi.BayesIssaError, match=r"'a\.tif', which someone has made read-only"):
        write_text(out, "second")
    (out / "a.tif").chmod(0o644)
    (out / "a.tif.ovr").touch(0o444)
    for text in "third", "fourth":
        write_text(out, text)
    assert contents(out) == {"a.tif": b"fourth"}


def test_results_are_written_while_a_scanner_stops_folders_being_renamed(out, monkeypatch):
    def refuse(source, _):
        raise PermissionError(13, "Access is denied", source)

    monkeypatch.setattr(os, "rename", refuse)
    write_text(out, "new")
    assert contents(out) == {"a.tif": b"new"}


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP])
def test_on_a_disk_without_locks_only_one_of_two_commands_succeeds(out, monkeypatch, code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("filelock.FileLock.acquire", refuse)
    with (slower := Folder(out, ["a.tif"])).claimed(["a.tif"]):
        write_text(out, "quicker")
        with pytest.raises(bi.BayesIssaError, match="Another command"):
            slower.replace({"a.tif": append})
    assert contents(out) == {"a.tif": b"quicker"}
    assert contents(out / "new_results") == {"a.tif": b"mine\n"}


def test_the_coefficients_of_coordinates_hold_positions(tmp_path, out, command):
    model = write_study(tmp_path)
    model.write_text(model.read_text().replace('"sl_"', '"x2_ + I(x2_**2)"'))
    printed = command("run", model, "--out", out)[1]
    assert "with care: summary.csv, fit.nc, report.html, report_parts.json\n" in printed


def test_a_folder_that_windows_refuses_is_tried_once(go, monkeypatch):
    def refuse(path, *_):
        tried.append(path)
        raise PermissionError(13, "Access is denied")

    tried = []
    monkeypatch.setattr(os, "mkdir", refuse)
    monkeypatch.delattr(tempfile, "mkdtemp")
    assert ("Access is denied" in go()[2], len(tried)) == (True, 1)


def test_results_come_from_no_folder_with_owner_only_rights(go, out, monkeypatch):
    def noted(path, mode=0o777):
        modes.append(mode if out in Path(path).parents else 0o777)
        mkdir(path, mode)

    modes, mkdir = [], os.mkdir
    monkeypatch.setattr(os, "mkdir", noted)
    assert (go()[0], set(modes)) == (0, {0o777})


def test_a_mapped_drive_keeps_its_letter(tmp_path, monkeypatch):
    def other_drive(*_):
        raise ValueError

    with monkeypatch.context() as patch:
        patch.setattr(Path, "resolve", lambda path: Path("//server/share", path.name))
        patch.setattr(os.path, "relpath", other_drive)
        written = written_path(tmp_path / "dem.tif", Path("model.toml"))
    assert written == (tmp_path / "dem.tif").as_posix()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_at_the_geopackage(go, out, monkeypatch):
    write, full = Path.write_bytes, Path("/dev/full")
    monkeypatch.setattr(
        Path,
        "write_bytes",
        lambda path, data: write(full if path.suffix == ".gpkg" else path, data),
    )
    status, _, said = go(mapped=True)
    assert status == 1
    assert f"Could not write '{out / 'ud_isopleths.gpkg'}': No space left" in said
    assert list(contents(out)) == ["unfinished_fit.nc"]


def test_no_memory_is_a_plain_message(go, monkeypatch):
    monkeypatch.setattr(run, "load_strata", lambda *_: np.empty(2**60, np.uint8))
    status, _, said = go()
    assert (status, "ran out of memory" in said) == (1, True)


def test_write_geotiff_leaves_no_overview_of_the_old_map(tmp_path):
    write_study(tmp_path)
    land, path = {"elev": tmp_path / "elev.tif"}, tmp_path / "ud.tif"
    walk = bi.Process({"elev": 0.1}, step_length=bi.Gamma(2, 300), turning=bi.VonMises(0))
    ud = walk.ud(land, resolution=200)
    bi.write_geotiff(ud, path)
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open(path, "r+") as raster:
        raster.build_overviews([4])
    with rasterio.open(path) as raster:
        old = raster.read(1, out_shape=(10, 10))
        raster.stats()
    assert len(list(tmp_path.glob("ud.tif.*"))) == 2
    bi.write_geotiff(ud.assign(mean=-ud["mean"]), path)
    with rasterio.open(path) as raster:
        assert raster.read(1, out_shape=(10, 10)).max() < 0 < old.min()
    assert not list(tmp_path.glob("ud.tif.*"))
