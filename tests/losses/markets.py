"""A line of two buses whose results can be worked by hand.

At a flow of f MW the line loses f^2 / 2,000, half at each end. So at its limit of 200 it takes 210 from A
and brings 190 to B, and one more MW of flow takes 1.1 and brings 0.9.
"""

from tests.support.build import table

LOSSES = '[dispatch]\nnetwork = "dc-losses"\n'
LINE = "branch,from_bus,to_bus,x,r,limit_mw\nAB,A,B,0.1,0.05,200\n"


def line(load_mw=300, prices=(20, 50), reference="A", more=""):
    """Files of a market for February 2021. With the defaults, the line is full."""
    return {
        "market.toml": 'first_month = "2021-02"\nmonths = 1\n'
        f'[grid]\ncontingencies = "none"\nreference_bus = "{reference}"\n{LOSSES}{more}',
        "branches": LINE,
        "offers": f"resource,bus,mw,price\nGA,A,1000,{prices[0]}\nGB,B,1000,{prices[1]}\n",
        "loads": f"load,bus,mw\nL1,B,{load_mw * 0.75}\nL2,B,{load_mw * 0.25}\n",
    }


def one_hour(files):
    """The same without its dates."""
    return files | {"market.toml": files["market.toml"].split("\n", 2)[2]}


def rights(*rows, bids=False):
    return table("\n".join(["id,participant,kind,source,sink,mw" + ",price" * bids, *rows]))
