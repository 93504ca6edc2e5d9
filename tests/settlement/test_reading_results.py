"""Commands on published results: for idle participants, in a moved folder, on a narrow terminal encoding."""

import os
import shutil

import pytest

from tests.settlement.markets import oren
from tests.support.build import ftr, python, query, run_steps, write


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    folder = write(tmp_path_factory.mktemp("market"), oren() | {"participants": "participant\nIdle\n"})
    run_steps(folder)
    return folder


@pytest.mark.parametrize("name", ["Idle", "T12"])
def test_a_participant_with_no_postings_has_an_empty_statement(market, name):
    ran = ftr("statement", market, name, "2021-02")
    assert ran.status == 0
    assert "Total for the month: 0.00" in ran.out


def test_an_unknown_participant_has_none(market):
    ran = ftr("statement", market, "Idel", "2021-02")
    assert ran.status == 2
    assert "'Idle'" in ran.err


@pytest.mark.parametrize(("command", "mw", "status"), [("audit", "1", 1), ("check", "many", 2)])
def test_a_command_that_finds_faults_still_mends_the_views(market, tmp_path, command, mw, status):
    copy = shutil.copytree(market, tmp_path / "copy")
    assert ftr("sql", copy, "funding").status == 0
    moved = write(copy.rename(tmp_path / "moved"), {"loads": f"load,bus,mw\nL3,3,{mw}\n"})
    assert ftr(command, moved).status == status
    assert query(moved, "SELECT month FROM funding").item() == "2021-02"


def test_a_name_that_the_terminal_cannot_show_is_escaped(market):
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    ran = python("-m", "pipelines", "sql", market, "SELECT 'Zürich' AS node", "--csv", env=environment)
    assert (ran.returncode, ran.stdout) == (0, "node\nZ\\xfcrich\n")
