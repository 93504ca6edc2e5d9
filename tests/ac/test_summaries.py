"""What an AC dispatch tells its user, and pays on a flowgate."""

import pytest

from tests.support.build import ftr, query, run_steps, write


def test_load_dropped_for_want_of_mvar_is_explained(tmp_path):
    files = {
        "buses": "bus,min_mvar,max_mvar\nA,0,0\nB,,",
        "branches": "branch,from_bus,to_bus,x,limit_mw\ntie,A,B,0,",
        "offers": "resource,bus,mw,price\nunit,A,100,20",
        "loads": "load,bus,mw,mvar\ntown,B,20,10",
    }
    arguments = "dispatch", write(tmp_path, files), "--network", "ac"
    assert "A MVAr is worth more than overload_price at these buses: A, B." in ftr(*arguments).err
    write(tmp_path, {"buses": "bus,min_mvar,max_mvar\nA,0,15\nB,,"})
    assert "MVAr" not in ftr(*arguments).err


@pytest.mark.parametrize(
    ("r", "tie", "links"),
    [(0, "AD,A,D,0.001,0,,", ""), (0.01, "", "DC,A,D,40")],
    ids=["no losses", "another island"],
)
def test_a_radial_line_keeps_its_whole_shadow_price_under_contingencies(tmp_path, r, tie, links):
    """DE parts offers at 10 and 70, and has so little reactance that its MVA are its MW."""
    files = {
        "market.toml": 'first_month = "2021-02"\nmonths = 1\n[dispatch]\nnetwork = "ac"',
        "branches": f"""
            branch,from_bus,to_bus,x,r,limit_mw,emergency_mw
            AB,A,B,0.1,{r},100,150
            BC,B,C,0.1,{r},100,150
            AC,A,C,0.1,{r},100,150
            DE,D,E,0.001,0,30,
            {tie}""",
        "links": f"link,from_bus,to_bus,limit_mw\n{links}",
        "offers": "resource,bus,mw,price\na,A,500,10\nc,C,500,50\ne,E,100,70",
        "loads": "load,bus,mw\nb,B,10\nc,C,200\ne,E,60",
        "holdings": "id,participant,kind,element,direction,mw\nf,P,flowgate,DE,forward,1",
    }
    run_steps(write(tmp_path, files))
    assert query(tmp_path, "FROM binding_constraints WHERE contingency IS NOT NULL").height
    assert float(query(tmp_path, "FROM settlements")["target"].item()) == pytest.approx(60 * 672, abs=0.5)
    assert ftr("audit", tmp_path).status == 0


def test_reactances_on_a_scale_that_only_suits_the_dc_model_are_pointed_out(tmp_path):
    """The default example is on a scale that suits both."""
    ftr("init", tmp_path)
    arguments = "auction", tmp_path, tmp_path / "bids/2020.csv", "--network"
    ran = ftr(*arguments, "ac")
    assert (ran.status, "per unit" in ran.err) == (0, False)
    write(tmp_path, {"branches": (tmp_path / "branches.csv").read_text().replace(",0.01,", ",1,")})
    ran = ftr(*arguments, "ac")
    assert (ran.status, "3 of 3 rated branches reach an angle of 90 degrees" in ran.err) == (1, True)
    assert ftr(*arguments, "dc").err == ""


LINE = {
    "branches": "branch,from_bus,to_bus,x,limit_mw\nAB,A,B,0.1,",
    "offers": "resource,bus,mw,price\nunit,A,100,20",
    "loads": "load,bus,mw\ntown,B,20",
}


def test_data_that_a_model_needs_and_does_not_find_is_named(tmp_path):
    arguments = "dispatch", write(tmp_path, LINE | {"buses": "bus,Qmax\nA,9\nB,"}), "--network"
    assert "No branch has a resistance" in ftr(*arguments, "dc-losses").err
    assert "a reactive source without limits" in ftr(*arguments, "ac").err
    branches = "branch,from_bus,to_bus,x,r,limit_mw\nAB,A,B,0.1,0.01,"
    write(tmp_path, {"branches": branches, "buses": "bus,max_mvar\nA,9\nB,"})
    assert "No b" not in ftr(*arguments, "ac").err


def test_inf_in_an_ac_limit_is_no_limit(tmp_path):
    def flow(limits):
        branches = f"branch,from_bus,to_bus,x,limit_mw,min_angle_deg,max_angle_deg\nAB,A,B,0.1,,{limits}"
        buses = f"bus,setpoint_pu,min_mvar,max_mvar\nA,1,,\nB,1,{limits}"
        return ftr("flow", write(tmp_path, LINE | {"branches": branches, "buses": buses}))

    unlimited = flow("-inf,inf")
    assert (unlimited.status, unlimited.out) == (0, flow(",").out)
    assert "min_mvar is inf; for no limit write -inf" in flow("inf,").err
